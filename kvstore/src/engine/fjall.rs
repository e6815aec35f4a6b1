//! The default engine: an LSM tree, whose blocks and journal carry checksums.

use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::fjall_journal::cut_torn_batch;
use super::{Change, Engine, KeyRange, Pairs};
use crate::NodeError;
use crate::error::At;

const CACHE_BYTES: u64 = 24 << 20;
const MEMTABLE_BYTES: u64 = 8 << 20;
const JOURNAL_BYTES: u64 = 64 << 20;
/// The first only flushes, and spins while a compaction is queued that no other worker is free for.
const WORKERS: usize = 3;

pub(crate) struct FjallEngine {
    database: Database,
    keyspace: Keyspace,
}

fn failed(error: fjall::Error) -> NodeError {
    NodeError::Engine(error.to_string())
}

impl FjallEngine {
    pub fn open(path: &Path) -> Result<Self, NodeError> {
        if path.exists() {
            cut_torn_batch(path).at(path)?;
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
        Ok(Self { database, keyspace })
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
        batch.commit().map_err(failed)
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.database.persist(PersistMode::SyncData).map_err(failed)
    }
}
