//! Gathers the writes of the Raft groups, and passes them on as one.
//!
//! Every command rewrites its group's position and its client's state, and most rewrite a record that
//! the last one did, so few of those reach the engine. What a crash loses here is in the Raft log.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Change, Engine, KeyRange, Pairs};
use crate::NodeError;

/// Passing this much on takes about a millisecond.
const GATHERED_BYTES: usize = 128 << 10;
/// What a change counts for beyond its bytes.
const CHANGE_BYTES: usize = 256;

#[derive(Default)]
struct Gathered {
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    bytes: usize,
}

/// Nothing else may write the keys that are written through it.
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

    /// After a failure they are still gathered, so that no later sync succeeds without them.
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
