//! The engine of a memory node, which starts empty every time.

use std::collections::BTreeMap;

use parking_lot::RwLock;
use weftfs_kv_core::NodeError;
use weftfs_kv_core::platform::{OrderedMap, Pair};

use super::{Change, KeyRange};

/// The approximate overhead of the tree and the allocator for one pair.
const PAIR_BYTES: usize = 96;

#[derive(Default)]
struct Held {
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    size_bytes: usize,
}

pub(super) struct Memory {
    held: RwLock<Held>,
    budget_bytes: usize,
}

impl Memory {
    pub fn new(budget_bytes: usize) -> Self {
        Self { held: RwLock::default(), budget_bytes }
    }

    /// An engine whose budget is a quarter of the machine's memory.
    pub fn for_this_machine() -> Self {
        let machine = rustix::system::sysinfo();
        Self::new((machine.totalram as usize / 4).saturating_mul(machine.mem_unit as usize))
    }
}

impl OrderedMap for Memory {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        Ok(self.held.read().pairs.get(key).cloned())
    }

    fn page(&self, range: KeyRange, limit: usize) -> Result<Vec<Pair>, NodeError> {
        let held = self.held.read();
        Ok(held.pairs.range(range).take(limit).map(|(k, v)| (k.clone(), v.clone())).collect())
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        let mut held = self.held.write();
        if held.size_bytes > self.budget_bytes {
            return Err(NodeError::MemoryFull(self.budget_bytes));
        }
        for (key, value) in changes {
            let key_bytes = key.len();
            let size = |value: &Vec<u8>| PAIR_BYTES + key_bytes + value.len();
            held.size_bytes += value.as_ref().map_or(0, size);
            let old = match value {
                Some(value) => held.pairs.insert(key, value),
                None => held.pairs.remove(&key),
            };
            held.size_bytes -= old.as_ref().map_or(0, size);
        }
        Ok(())
    }

    fn sync(&self) -> Result<(), NodeError> {
        Ok(())
    }
}
