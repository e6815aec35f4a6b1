//! The log file that all Raft groups of a node share.
//!
//! All waiting writes share one frame and one sync, and no frame is written until the previous one is synced.
//! So only the last frame can be torn, and a bad frame before a good one is damage. A damaged last frame or a
//! truncated file is detected by the log's [`Mark`]. A node with any such damage must not serve, because it
//! might go back on a vote or an acknowledgement.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use weftfs_kv_core::NodeError;
use weftfs_kv_core::encoding::{decode, encode};
use weftfs_kv_core::error::At;
use weftfs_kv_core::map::ClusterMap;

use super::journal::{Found, Journal, Magic};
use crate::engine::Engine;
use crate::marks::Mark;
use crate::raft::{LogRecord, LogWrite, Recovered};

const MAGIC: &Magic = b"weftLOG1";
const NAME: &str = "raft.log";

pub(crate) struct RaftLog {
    journal: Journal,
    /// How many frames the node has ever written, in this file and in those that it replaced.
    frames: u64,
    mark: Option<Arc<Mark>>,
}

impl RaftLog {
    /// The cluster map in the log of this data folder, if the log can be read.
    pub fn map_in(folder: &Path) -> Option<ClusterMap> {
        Self::open(folder).ok()?.1.map().cloned()
    }

    pub fn create(folder: &Path, records: &[LogRecord]) -> Result<(), NodeError> {
        let path = folder.join(NAME);
        Journal::create(&path, MAGIC, Some(&encode(&records))).map(drop).at(&path)
    }

    pub fn open(folder: &Path) -> Result<(Self, Recovered), NodeError> {
        let path = folder.join(NAME);
        let mut journal = match Journal::open(&path, MAGIC) {
            Err(NodeError::Io { source, .. }) if source.kind() == ErrorKind::NotFound => {
                return Err(NodeError::LostWrites(format!("{path:?} is missing")));
            }
            opened => opened?,
        };
        let mut frames = 0u64;
        let mut recovered = Recovered::default();
        journal.recover(0, |found| {
            let (at, records) = match found {
                Found::Frame(at, body) => (at, decode::<Vec<LogRecord>>(body)),
                Found::Damage(at) => (at, None),
            };
            let records =
                records.ok_or_else(|| NodeError::Damaged(format!("{path:?} at byte {at}")))?;
            if let Some(LogRecord::EarlierFrames(earlier)) = records.first() {
                frames = *earlier;
            }
            frames = frames.saturating_add(1);
            records.into_iter().try_for_each(|record| recovered.replay(record))
        })?;
        Ok((Self { journal, frames, mark: None }, recovered))
    }

    /// Checks the log against `mark`, and raises the mark after each later commit.
    pub fn with_mark(self, mark: Arc<Mark>) -> Result<Self, NodeError> {
        mark.check("the Raft log", self.frames)?;
        mark.raise(self.frames);
        Ok(Self { mark: Some(mark), ..self })
    }

    /// Makes `writes` durable with one sync.
    pub fn commit(
        &mut self,
        mut writes: Vec<LogWrite>,
        engine: &dyn Engine,
    ) -> Result<(), NodeError> {
        if writes.iter().any(|write| write.sync_engine) {
            engine.sync()?;
        }
        let checkpoint = writes.iter().rposition(|write| write.checkpoint);
        let live = writes.drain(checkpoint.unwrap_or(0)..);
        let earlier = checkpoint.map(|_| LogRecord::EarlierFrames(self.frames));
        let records: Vec<_> = earlier.into_iter().chain(live.flat_map(|it| it.records)).collect();
        let (frame, journal) = (encode(&records), &mut self.journal);
        let written = if checkpoint.is_some() {
            Journal::create(journal.path(), MAGIC, Some(&frame)).map(|new| *journal = new)
        } else {
            let synced_len = journal.len();
            let written = journal.append(&[&frame]).and_then(|_| journal.sync());
            // After a failed sync the page cache may hold a frame that the disk never gets.
            written.inspect_err(|_| drop(journal.cut(synced_len)))
        };
        written.at(journal.path())?;
        self.frames = self.frames.saturating_add(1);
        self.mark.iter().for_each(|mark| mark.raise(self.frames));
        Ok(())
    }
}
