//! A write buffer in front of the engine, which merges the Raft groups' writes into one batch.
//!
//! Every command rewrites its group's position and its client's state, and most rewrite the same record as
//! the previous one, so few of those writes reach the engine. After a crash the Raft log replays the buffer.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use weftfs_kv_core::NodeError;

use super::{Change, Engine, KeyRange, Pairs};

/// The buffer is flushed above this size, which takes about a millisecond to write.
const GATHERED_BYTES: usize = 128 << 10;
/// The overhead that is charged for each change, on top of its value.
const CHANGE_BYTES: usize = 256;

#[derive(Default)]
struct Gathered {
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    bytes: usize,
}

/// A buffered engine. Keys that are written through it must not be written in any other way.
pub(crate) struct Gathering {
    engine: Arc<dyn Engine>,
    gathered: Mutex<Gathered>,
}

impl Gathering {
    pub fn new(engine: Arc<dyn Engine>) -> Self {
        Self { engine, gathered: Mutex::default() }
    }

    pub fn pass_on(&self) -> Result<(), NodeError> {
        self.pass(&mut self.gathered.lock())
    }

    /// Flushes the buffer. After a failure the changes stay in it, so no later sync succeeds without them.
    fn pass(&self, gathered: &mut Gathered) -> Result<(), NodeError> {
        if !gathered.changes.is_empty() {
            self.engine.write(gathered.changes.clone().into_iter().collect())?;
            *gathered = Gathered::default();
        }
        Ok(())
    }
}

impl Engine for Gathering {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        let gathered = self.gathered.lock().changes.get(key).cloned();
        gathered.map_or_else(|| self.engine.get(key), Ok)
    }

    fn scan(&self, range: KeyRange) -> Pairs {
        let mut gathered = self.gathered.lock();
        if !range.is_empty()
            && gathered.changes.range(range.clone()).next().is_some()
            && let Err(error) = self.pass(&mut gathered)
        {
            return Box::new([Err(error)].into_iter());
        }
        self.engine.scan(range)
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        let weight = |value: &Option<Vec<u8>>| CHANGE_BYTES + value.as_ref().map_or(0, Vec::len);
        let mut gathered = self.gathered.lock();
        for (key, value) in changes {
            gathered.bytes += weight(&value);
            gathered.bytes -= gathered.changes.insert(key, value).as_ref().map_or(0, weight);
        }
        if gathered.bytes > GATHERED_BYTES { self.pass(&mut gathered) } else { Ok(()) }
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.pass_on()?;
        self.engine.sync()
    }
}
