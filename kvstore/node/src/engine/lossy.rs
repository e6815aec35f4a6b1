//! An engine in memory that can lose what was not synced, as a crash would.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use weftfs_kv_core::NodeError;

use super::{Change, Engine, KeyRange, Pairs};

#[derive(Default)]
pub(crate) struct LossyEngine {
    live: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    synced: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
}

impl LossyEngine {
    pub fn crash(&self) {
        *self.live.lock() = self.synced.lock().clone();
    }
}

impl Engine for LossyEngine {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        Ok(self.live.lock().get(key).cloned())
    }

    fn scan(&self, range: KeyRange) -> Pairs {
        let live = self.live.lock();
        let inside = live.range(range.start..).take_while(|(key, _)| **key < range.end);
        let pairs: Vec<_> = inside.map(|(key, value)| Ok((key.clone(), value.clone()))).collect();
        Box::new(pairs.into_iter())
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        let mut live = self.live.lock();
        for (key, value) in changes {
            match value {
                Some(value) => live.insert(key, value),
                None => live.remove(&key),
            };
        }
        Ok(())
    }

    fn sync(&self) -> Result<(), NodeError> {
        let live = self.live.lock().clone();
        *self.synced.lock() = live;
        Ok(())
    }
}
