//! A record engine that keeps the engines' promise and no more: writes are atomic, and a crash drops
//! the unsynced ones from some point on. The real engines have threads, and tests of their own.
//!
//! Its files are a journal of all its batches, and rot does to that what it does to fjall's and sled's.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use rand::random_range;
use rand::seq::IteratorRandom;
use weftfs_kvstore::NodeError;
use weftfs_kvstore::platform::OrderedMap;

use super::Host;
use super::disk::{Use, call, host_of};

/// The name of the folder that the engine stands for.
pub(super) const FOLDER: &str = "fjall";

type Changes = Vec<(Vec<u8>, Option<Vec<u8>>)>;

/// What rot has done to the journal. It shows when the engine is next opened.
#[derive(Clone, Copy, Debug)]
pub(super) enum Rot {
    /// The journal seems to end at this batch.
    Cut(usize),
    Skipped(usize),
    /// The batch is replayed after all the others.
    Late(usize),
    Unopenable,
}

#[derive(Clone, Default)]
pub(super) struct Tables {
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    journal: Vec<Changes>,
    synced: usize,
    rot: Option<Rot>,
    /// Keys in a block that fails its checksum.
    unreadable: BTreeSet<Vec<u8>>,
}

fn apply(pairs: &mut BTreeMap<Vec<u8>, Vec<u8>>, changes: &Changes) {
    for (key, value) in changes {
        match value {
            Some(value) => pairs.insert(key.clone(), value.clone()),
            None => pairs.remove(key),
        };
    }
}

fn damaged() -> NodeError {
    NodeError::Damaged("the simulated engine".to_owned())
}

impl Tables {
    pub fn crash(&mut self) {
        let kept = random_range(0..=self.journal.len() - self.synced) * random_range(0..=1usize);
        self.journal.truncate(self.synced + kept);
    }

    /// Damages a synced batch or a key, and says how.
    pub fn rot(&mut self) -> Option<String> {
        let batch = (0..self.synced).choose(&mut rand::rng())?;
        let cut = Rot::Cut(batch);
        let kinds = [cut, cut, Rot::Skipped(batch), Rot::Late(batch), Rot::Unopenable];
        let Some(rot) = kinds.get(random_range(0..=kinds.len())) else {
            let key = self.pairs.keys().choose(&mut rand::rng())?;
            self.unreadable.insert(key.clone());
            return Some(format!("the key {}", key.escape_ascii()));
        };
        Some(format!("{:?} of {} batches", self.rot.get_or_insert(*rot), self.synced))
    }

    fn replay(&mut self) -> Result<(), NodeError> {
        match self.rot {
            Some(Rot::Unopenable) => return Err(damaged()),
            Some(Rot::Cut(batch)) => self.journal.truncate(batch),
            Some(Rot::Skipped(batch)) => drop(self.journal.remove(batch)),
            Some(Rot::Late(batch)) => self.journal[batch..].rotate_left(1),
            None => {}
        }
        (self.rot, self.synced) = (None, self.synced.min(self.journal.len()));
        self.pairs.clear();
        self.journal.iter().for_each(|changes| apply(&mut self.pairs, changes));
        Ok(())
    }

    fn read(&self, key: &[u8], value: &[u8]) -> Result<Vec<u8>, NodeError> {
        if self.unreadable.contains(key) { Err(damaged()) } else { Ok(value.to_vec()) }
    }
}

pub(super) struct Engine(Host);

impl Engine {
    pub fn open(path: &Path) -> Result<Self, NodeError> {
        let engine = Self(host_of(path));
        engine.call(Use::Read, Tables::replay)?.map(|()| engine)
    }

    fn call<T>(&self, usage: Use, work: impl FnOnce(&mut Tables) -> T) -> Result<T, NodeError> {
        call(self.0, usage, |disk| Ok(work(&mut disk.tables)))
            .map_err(|error| NodeError::Engine(error.to_string()))
    }
}

impl OrderedMap for Engine {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        self.call(Use::Read, |it| it.pairs.get(key).map(|value| it.read(key, value)).transpose())?
    }

    fn page(
        &self,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, NodeError> {
        self.call(Use::Read, |tables| {
            let pairs = tables.pairs.range(range).take(limit);
            pairs.map(|(key, value)| Ok((key.clone(), tables.read(key, value)?))).collect()
        })?
    }

    fn write(&self, changes: Changes) -> Result<(), NodeError> {
        let len = changes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
        self.call(Use::Change(len.sum()), |tables| {
            apply(&mut tables.pairs, &changes);
            tables.journal.push(changes);
        })
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.call(Use::Sync, |tables| tables.synced = tables.journal.len())
    }
}
