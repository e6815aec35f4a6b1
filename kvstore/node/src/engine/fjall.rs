//! The default engine: an LSM tree, whose blocks and journal carry checksums.

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use fjall::{
    AbstractTree, Database, Keyspace, KeyspaceCreateOptions, LsmError, PersistMode, Readable,
};
use weftfs_kv_core::NodeError;

use super::fjall_journal::check_journals;
use super::{Change, Engine, KeyRange, Pairs, failure};
use crate::memory::ENGINE_BYTES;

const MEMTABLE_BYTES: u64 = 8 << 20;
const CACHE_BYTES: u64 = 24 << 20;
const _: () = assert!(
    CACHE_BYTES + (1 + MAX_SEALED_MEMTABLES as u64) * MEMTABLE_BYTES <= ENGINE_BYTES as u64
);
const JOURNAL_BYTES: u64 = 64 << 20;
/// fjall's first thread only flushes, and spins while a queued compaction has no free thread.
const WORKERS: usize = 3;
/// fjall stalls a writer at four sealed memtables or thirty L0 runs, and never wakes it if the flush or
/// compaction fails. So writers wait in `await_room` at these lower limits, where they see a failure.
const MAX_SEALED_MEMTABLES: usize = 2;
const MAX_FIRST_LEVEL_RUNS: usize = 24;
const HALT_PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct FjallEngine {
    database: Database,
    keyspace: Keyspace,
    /// Whether the tables are damaged. Set when a background thread is first found to have failed.
    is_damaged: OnceLock<bool>,
}

fn failed(error: fjall::Error) -> NodeError {
    match &error {
        fjall::Error::Poisoned | fjall::Error::Locked => NodeError::Engine(error.to_string()),
        fjall::Error::Io(cause) | fjall::Error::Storage(LsmError::Io(cause)) => {
            failure(&error, Some(cause))
        }
        _ => failure(&error, None),
    }
}

impl FjallEngine {
    pub fn open(path: &Path, synced: Option<u64>) -> Result<Self, NodeError> {
        if path.exists() {
            check_journals(path, synced)?;
        }
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .manual_journal_persist(true)
            .worker_threads(WORKERS)
            .open()
            .map_err(failed)?;
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .manual_journal_persist(true)
        };
        let keyspace = database.keyspace("node", options).map_err(failed)?;
        Ok(Self { database, keyspace, is_damaged: OnceLock::new() })
    }

    /// fjall doesn't say why a background thread failed. If a compaction met damage, it would fail
    /// again after every restart, so the tables are read to find out.
    fn write_failed(&self, error: fjall::Error) -> NodeError {
        let meets_damage = || {
            let error = self.scan(Vec::new()..vec![u8::MAX]).find_map(Result::err);
            matches!(error, Some(NodeError::Damaged(_)))
        };
        if matches!(error, fjall::Error::Poisoned) && *self.is_damaged.get_or_init(meets_damage) {
            return NodeError::Damaged("a table of the record engine".to_owned());
        }
        failed(error)
    }

    fn await_room(&self) -> fjall::Result<()> {
        while self.keyspace.sealed_memtable_count() >= MAX_SEALED_MEMTABLES
            || self.keyspace.tree.l0_run_count() >= MAX_FIRST_LEVEL_RUNS
        {
            // This returns an error if a background thread has failed.
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(HALT_PAUSE);
        }
        Ok(())
    }
}

impl Engine for FjallEngine {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        Ok(self.keyspace.get(key).map_err(failed)?.map(|value| value.to_vec()))
    }

    fn scan(&self, range: KeyRange) -> Pairs {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        Box::new(self.database.snapshot().range(&self.keyspace, range).map(|guard| {
            guard.into_inner().map(|(key, value)| (key.to_vec(), value.to_vec())).map_err(failed)
        }))
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        let mut batch = self.database.batch();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.keyspace, key, value),
                None => batch.remove(&self.keyspace, key),
            }
        }
        self.await_room().and_then(|()| batch.commit()).map_err(|error| self.write_failed(error))
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.database.persist(PersistMode::SyncData).map_err(|error| self.write_failed(error))
    }
}
