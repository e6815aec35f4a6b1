//! The file `marks`, which records how much a node has synced, apart from the files that might lose it.
//!
//! ```text
//! 0      the Raft log's mark    crc:u32 len:u32 count               little-endian, then postcard
//! 512    the engine's mark      crc:u32 len:u32 count
//! 1024   two slots of 32 KiB    crc:u32 len:u32 number progress
//!        the last 64 bytes      crc:u32 len:u32 both marks          of each slot; zeros until its first save
//! ```
//!
//! A **mark** counts the synced writes of a log. It is written after each sync but is not synced itself,
//! which would double the cost of a commit. So it is never too high, it is exact after a process crash, and
//! after a power loss it is at most as old as the last save of the
//! [progress](weftfs_kv_core::wire::progress). Saves alternate between the two slots, so that a torn save
//! leaves the previous one intact. Each save also copies both marks, because a power loss may tear a mark
//! itself, and a node without one would accept whatever that same loss left of its logs.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use weftfs_kv_core::NodeError;
use weftfs_kv_core::encoding::{decode, encode};
use weftfs_kv_core::error::At;
use weftfs_kv_core::platform::files::write_whole;
use weftfs_kv_core::platform::{File, Opening, disk};

use crate::progress::ProgressLog;

const NAME: &str = "marks";
const LOG_AT: usize = 0;
const ENGINE_AT: usize = 512;
const SLOTS_AT: [usize; 2] = [1024, 1024 + SLOT_BYTES];
const SLOT_BYTES: usize = 32 << 10;
const COPIES_IN_SLOT: usize = SLOT_BYTES - 64;
const FILE_BYTES: usize = SLOTS_AT[1] + SLOT_BYTES;

fn with_checksum(value: &impl Serialize) -> Vec<u8> {
    let body = encode(value);
    let covered = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
    [&crc32fast::hash(&covered).to_le_bytes()[..], &covered].concat()
}

fn verified<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (crc, rest) = bytes.split_first_chunk()?;
    let covered = rest.get(..4 + u32::from_le_bytes(*rest.first_chunk()?) as usize)?;
    decode(&covered[4..]).filter(|_| crc32fast::hash(covered) == u32::from_le_bytes(*crc))
}

/// The count of one log's synced writes.
pub(crate) struct Mark {
    file: Arc<dyn File>,
    at: usize,
    count: Mutex<Option<u64>>,
}

impl Mark {
    /// `None` if the count is unknown: the folder comes from release 0.1.0, or all its copies are damaged.
    pub fn get(&self) -> Option<u64> {
        *self.count.lock()
    }

    /// Notes that `count` writes are synced. A mark that can't be written is merely too low.
    pub fn raise(&self, count: u64) {
        let mut noted = self.count.lock();
        if *noted < Some(count)
            && self.file.write_all_at(&[&with_checksum(&count)], self.at as u64).is_ok()
        {
            *noted = Some(count);
        }
    }

    /// Fails if `what`, which holds `found` writes, has lost any that were synced.
    pub fn check(&self, what: &str, found: u64) -> Result<(), NodeError> {
        match self.get().filter(|synced| found < *synced) {
            Some(synced) => {
                Err(NodeError::LostWrites(format!("{what} has {found} of {synced} synced writes")))
            }
            None => Ok(()),
        }
    }
}

pub(crate) struct Marks {
    path: PathBuf,
    file: Arc<dyn File>,
    pub log: Arc<Mark>,
    pub engine: Arc<Mark>,
    /// The number of the last save.
    saves: AtomicU64,
}

impl Marks {
    /// Replaces the file. Both marks start at `count`, where zero accepts whatever the logs hold.
    pub fn create(
        folder: &Path,
        count: Option<u64>,
        progress: &ProgressLog,
    ) -> Result<(), NodeError> {
        let mut bytes = vec![0; FILE_BYTES];
        let mark = count.map_or(Vec::new(), |count| with_checksum(&count));
        for (at, part) in
            [(LOG_AT, &mark), (ENGINE_AT, &mark), (SLOTS_AT[0], &with_checksum(&(0, progress)))]
        {
            bytes[at..][..part.len()].copy_from_slice(part);
        }
        let path = folder.join(NAME);
        write_whole(&path, &bytes).at(&path)
    }

    pub fn open(folder: &Path) -> Result<(Self, ProgressLog), NodeError> {
        let path = folder.join(NAME);
        let damaged = || NodeError::Damaged(format!("{path:?}"));
        let read = || -> io::Result<_> {
            let file: Arc<dyn File> = disk().open(&path, Opening::Update)?.into();
            file.settle()?;
            Ok((file.read_new(FILE_BYTES, 0)?, file))
        };
        let (bytes, file) = match read() {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
                ) =>
            {
                return Err(damaged());
            }
            read => read.at(&path)?,
        };
        let slots = SLOTS_AT.iter().filter_map(|at| verified::<(u64, ProgressLog)>(&bytes[*at..]));
        let (saves, progress) = slots.max_by_key(|(number, _)| *number).ok_or_else(damaged)?;
        let copies = SLOTS_AT.map(|at| verified::<[Option<u64>; 2]>(&bytes[at + COPIES_IN_SLOT..]));
        let [log, engine] = [(0, LOG_AT), (1, ENGINE_AT)].map(|(which, at)| {
            let copied = copies.iter().flatten().filter_map(|copy| copy[which]).max();
            Mark { file: file.clone(), at, count: verified(&bytes[at..]).max(copied).into() }.into()
        });
        Ok((Self { path, file, log, engine, saves: saves.into() }, progress))
    }

    /// Makes `progress` durable, and both marks with it. Only one thread may do this at a time.
    pub fn save(&self, progress: &ProgressLog) -> Result<(), NodeError> {
        let number = self.saves.load(Ordering::Relaxed).wrapping_add(1);
        let (bytes, at) = (with_checksum(&(number, progress)), SLOTS_AT[number as usize % 2]);
        // A slot is sized for the maximum number of runs and nodes, so this should never happen.
        if bytes.len() > COPIES_IN_SLOT {
            return Err(io::ErrorKind::FileTooLarge.into()).at(&self.path);
        }
        let copies = with_checksum(&[self.log.get(), self.engine.get()]);
        self.file
            .write_all_at(&[&bytes], at as u64)
            .and_then(|()| self.file.write_all_at(&[&copies], (at + COPIES_IN_SLOT) as u64))
            .and_then(|()| self.file.sync())
            .at(&self.path)?;
        self.saves.store(number, Ordering::Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use hex::encode as hex;

    use super::*;

    #[test]
    fn damage_to_the_file_never_raises_a_mark_or_invents_progress() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut logs) = (folder.path().join(NAME), [(); 2].map(|()| ProgressLog::default()));
        logs[1].begin_run(5);
        Marks::create(folder.path(), None, &logs[0]).unwrap();
        let (marks, _) = Marks::open(folder.path()).unwrap();
        assert_eq!([marks.log.get(), marks.engine.get()], [None; 2]);
        [7, 3].into_iter().for_each(|count| marks.log.raise(count));
        marks.save(&logs[1]).unwrap();
        let whole = fs::read(&path).unwrap();
        assert_eq!(hex(&whole[4..9]), "0100000007");

        let in_slots = SLOTS_AT.into_iter().flat_map(|at| [at, at + COPIES_IN_SLOT]);
        for at in (0..9).chain(in_slots.flat_map(|at| at..at + 12)) {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x80;
            fs::write(&path, bytes).unwrap();
            let (marks, progress) = Marks::open(folder.path()).unwrap();
            assert_eq!(marks.log.get(), Some(7));
            assert_eq!(progress, logs[usize::from(!(SLOTS_AT[1]..SLOTS_AT[1] + 12).contains(&at))]);
        }
        fs::write(&path, &whole[..2000]).unwrap();
        assert!(matches!(Marks::open(folder.path()), Err(NodeError::Damaged(_))));
    }

    #[test]
    fn a_torn_mark_still_exposes_a_log_that_is_shorter_than_at_the_last_save() {
        let (folder, progress) = (tempfile::tempdir().unwrap(), ProgressLog::default());
        Marks::create(folder.path(), Some(0), &progress).unwrap();
        let (marks, _) = Marks::open(folder.path()).unwrap();
        for count in [400, 900] {
            marks.log.raise(count + 1);
            marks.engine.raise(count);
            marks.save(&progress).unwrap();
        }
        for at in [LOG_AT, ENGINE_AT] {
            marks.file.write_all_at(&[&with_checksum(&950)[..3]], at as u64).unwrap();
        }
        let (marks, _) = Marks::open(folder.path()).unwrap();
        assert_eq!([marks.log.get(), marks.engine.get()], [Some(901), Some(900)]);
        assert!(matches!(marks.engine.check("it", 481), Err(NodeError::LostWrites(_))));
    }
}
