//! The log file that all Raft groups of a node share.
//!
//! All that is waiting goes into one frame and one sync, and no frame is written until the one
//! before it is synced. So only the last can be torn, and a bad frame before a good one is damage.
//! A node with such damage refuses to start: it might break a vote or a promise that it gave.

use std::path::Path;

use super::journal::{Found, Journal, Magic};
use crate::NodeError;
use crate::encoding::{decode, encode};
use crate::engine::Engine;
use crate::error::At;
use crate::records::{LogRecord, LogWrite, Recovered};

const MAGIC: &Magic = b"weftLOG1";
const NAME: &str = "raft.log";

pub(crate) struct RaftLog(Journal);

impl RaftLog {
    pub fn create(folder: &Path, records: &[LogRecord]) -> Result<Self, NodeError> {
        Self::replace(&folder.join(NAME), records)
    }

    fn replace(path: &Path, records: &[LogRecord]) -> Result<Self, NodeError> {
        let mut journal = Journal::create(path, MAGIC, Some(&encode(&records))).at(path)?;
        // With a frame after it, damage to the first can't be taken for a torn tail.
        journal.append(&[&encode(&vec![LogRecord::Idle])]).and_then(|_| journal.sync()).at(path)?;
        Ok(Self(journal))
    }

    pub fn open(folder: &Path) -> Result<(Self, Recovered), NodeError> {
        let path = folder.join(NAME);
        let mut journal = Journal::open(&path, MAGIC)?;
        let mut recovered = Recovered::default();
        journal.recover(0, |found| {
            let (at, records) = match found {
                Found::Frame(at, body) => (at, decode::<Vec<LogRecord>>(body)),
                Found::Damage(at) => (at, None),
            };
            let records =
                records.ok_or_else(|| NodeError::Damaged(format!("{path:?} at byte {at}")))?;
            records.into_iter().try_for_each(|record| recovered.replay(record))
        })?;
        Ok((Self(journal), recovered))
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
        let records: Vec<LogRecord> = live.flat_map(|write| write.records).collect();
        if checkpoint.is_some() {
            *self = Self::replace(self.0.path(), &records)?;
            return Ok(());
        }
        let synced_len = self.0.len();
        let written = self.0.append(&[&encode(&records)]).and_then(|_| self.0.sync());
        // After a failed sync the page cache may hold a frame that the disk never gets.
        written.inspect_err(|_| drop(self.0.cut(synced_len))).at(self.0.path())
    }
}
