//! A record engine that keeps the engines' promise and no more: writes are atomic, and a crash drops
//! the unsynced ones from some point on. The real engines have threads, and tests of their own.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;

use rand::random_range;
use weftfs_kvstore::NodeError;
use weftfs_kvstore::platform::OrderedMap;

use super::Host;
use super::disk::{Use, call, host_of};

type Changes = Vec<(Vec<u8>, Option<Vec<u8>>)>;

#[derive(Default)]
pub(super) struct Tables {
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// What undoes each unsynced write.
    undo: Vec<Changes>,
}

impl Tables {
    /// Returns what undoes it.
    fn apply(&mut self, changes: Changes) -> Changes {
        let change = |(key, value): (Vec<u8>, _)| match value {
            Some(value) => (key.clone(), self.pairs.insert(key, value)),
            None => (key.clone(), self.pairs.remove(&key)),
        };
        changes.into_iter().map(change).collect()
    }

    pub fn crash(&mut self) {
        let undo = std::mem::take(&mut self.undo);
        let kept = random_range(0..=undo.len()) * random_range(0..=1usize);
        undo.into_iter().skip(kept).rev().for_each(|changes| drop(self.apply(changes)));
    }
}

pub(super) struct Engine(Host);

impl Engine {
    pub fn open(path: &Path) -> io::Result<Self> {
        call(host_of(path), Use::Read, |_| Ok(Self(host_of(path))))
    }

    fn call<T>(&self, usage: Use, work: impl FnOnce(&mut Tables) -> T) -> Result<T, NodeError> {
        call(self.0, usage, |disk| Ok(work(&mut disk.tables)))
            .map_err(|error| NodeError::Engine(error.to_string()))
    }
}

impl OrderedMap for Engine {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        self.call(Use::Read, |tables| tables.pairs.get(key).cloned())
    }

    fn page(
        &self,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, NodeError> {
        self.call(Use::Read, |tables| {
            tables.pairs.range(range).take(limit).map(|(k, v)| (k.clone(), v.clone())).collect()
        })
    }

    fn write(&self, changes: Changes) -> Result<(), NodeError> {
        let len = changes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
        self.call(Use::Change(len.sum()), |tables| {
            let undo = tables.apply(changes);
            tables.undo.push(undo);
        })
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.call(Use::Sync, |tables| tables.undo.clear())
    }
}
