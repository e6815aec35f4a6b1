//! The steps that a node's storage is put through, and a model of what it holds after each.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// One storage operation. All except [`Step::Write`] are durable when they return.
#[derive(Clone, Debug)]
pub enum Step {
    /// Closes the storage and opens it again.
    Restart,
    /// Commits the [`changes`] with this number through a Raft group.
    Commit(u32),
    /// Like `Commit`, but also rewrites the Raft log.
    Checkpoint(u32),
    /// Writes the [`changes`] with this number and size directly to the engine.
    Write(u32, usize),
    Sync,
    /// Stores the [`piece`] with each of these numbers.
    Put(Range<u32>),
    Delete(Range<u32>),
    /// Moves all pieces to a new segment, and removes the others.
    Compact,
    /// Sets a register's element to the [`noise`] with this tag and size.
    Element(&'static str, u32, usize),
    Forget(&'static str),
}

pub const COMMIT_BYTES: usize = 700;

pub fn noise(seed: u32, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed.into()).fill_bytes(&mut bytes);
    bytes.into()
}

pub fn piece(number: u32) -> Bytes {
    noise(number, [90, 5000, 13_000][number as usize % 3])
}

/// A batch with one key of its own, two keys that other batches overwrite, and a deletion.
pub fn changes(number: u32, len: usize) -> [(Bytes, Option<Bytes>); 4] {
    let shared = |offset| Bytes::from(format!("shared {}", (number + offset) % 4));
    [
        (format!("own {number}").into(), Some(noise(number, 9))),
        (shared(0), Some(noise(number, len))),
        (shared(1), Some(noise(!number, len))),
        (shared(2), None),
    ]
}

/// Maps each key to its value's hash, which is short enough to print.
pub type Table = BTreeMap<Bytes, blake3::Hash>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub records: Table,
    pub pairs: Table,
    pub pieces: BTreeSet<u32>,
    pub elements: Table,
}

fn change(table: &mut Table, changes: impl IntoIterator<Item = (Bytes, Option<Bytes>)>) {
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(key, blake3::hash(&value)),
            None => table.remove(&key),
        };
    }
}

impl Contents {
    pub fn after(mut self, step: &Step) -> Self {
        match step.clone() {
            Step::Commit(number) | Step::Checkpoint(number) => {
                change(&mut self.records, changes(number, COMMIT_BYTES))
            }
            Step::Write(number, len) => change(&mut self.pairs, changes(number, len)),
            Step::Put(numbers) => self.pieces.extend(numbers),
            Step::Delete(numbers) => self.pieces.retain(|it| !numbers.contains(it)),
            Step::Element(name, tag, len) => {
                change(&mut self.elements, [(name.into(), Some(noise(tag, len)))])
            }
            Step::Forget(name) => change(&mut self.elements, [(name.into(), None)]),
            Step::Restart | Step::Sync | Step::Compact => {}
        }
        self
    }
}

pub struct Script {
    pub steps: Vec<Step>,
    /// The expected contents before each step, and after the last.
    states: Vec<Contents>,
}

impl Script {
    pub fn new(steps: Vec<Step>) -> Self {
        let mut states = vec![Contents::default()];
        steps.iter().for_each(|step| states.push(states[states.len() - 1].clone().after(step)));
        Self { steps, states }
    }

    /// Checks that `found` is a legal state when `done` steps have returned and the next may have begun.
    pub fn allows(&self, done: usize, found: &Contents) -> Result<(), String> {
        let begun = self.steps.len().min(done + 1);
        let (old, new) = (&self.states[done], &self.states[begun]);
        let synced = self.steps[..done].iter().rposition(|step| matches!(step, Step::Sync));
        let since_sync = &self.states[synced.unwrap_or(0)..=begun];
        let broken = if ![&old.records, &new.records].contains(&&found.records) {
            "the records of the Raft group"
        } else if !since_sync.iter().any(|it| it.pairs == found.pairs) {
            "the engine's batches"
        } else if !found.pieces.is_superset(&(&old.pieces & &new.pieces))
            || !found.pieces.is_subset(&(&old.pieces | &new.pieces))
        {
            "the pieces"
        } else if ![&old.elements, &new.elements].contains(&&found.elements) {
            "the elements"
        } else {
            return Ok(());
        };
        Err(format!("{broken} are not as acknowledged: {found:?}, after {old:?}"))
    }
}
