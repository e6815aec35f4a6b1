//! A [`Batch`] as it travels to a node and is stored in a Raft log.
//!
//! A **changeset** has checks and steps. A step writes a record, sends an announcement to the volume's
//! feed, or changes which earlier values the partition keeps. The three kinds share one list because
//! their order is part of the stored format. Only the client adds history steps, so a caller's
//! [`Mutation`] has no such variant.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::history::HistoryChange;
use crate::store::within;
use crate::{
    Batch, Condition, Error, Key, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, Mutation,
    Version,
};

/// The wire form of a [`Condition`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Check {
    Unchanged(Key, Option<Version>),
    NoneWithPrefix(Key),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Put(Key, Bytes),
    Delete(Key),
    Add(Key, i64),
    Discard(Key, Version),
    /// Only the key's partition matters.
    Announce(Key, Bytes),
    History(Key, HistoryChange),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changeset {
    pub checks: Vec<Check>,
    pub steps: Vec<Step>,
}

impl Check {
    pub fn key(&self) -> &Key {
        let (Self::Unchanged(key, _) | Self::NoneWithPrefix(key)) = self;
        key
    }
}

impl Step {
    pub fn key(&self) -> &Key {
        let (Self::Put(key, _)
        | Self::Delete(key)
        | Self::Add(key, _)
        | Self::Discard(key, _)
        | Self::Announce(key, _)
        | Self::History(key, _)) = self;
        key
    }

    /// The key's name and the value that the step leaves, unless that depends on the old value.
    pub fn outcome(&self) -> Option<(&Bytes, Option<&Bytes>)> {
        match self {
            Self::Put(key, value) => Some((&key.name, Some(value))),
            Self::Delete(key) => Some((&key.name, None)),
            Self::Add(..) | Self::Discard(..) | Self::Announce(..) | Self::History(..) => None,
        }
    }
}

impl Changeset {
    /// The keys of the steps, then those of the checks.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.steps.iter().map(Step::key).chain(self.checks.iter().map(Check::key))
    }

    /// The changes to what the partition keeps of earlier values.
    pub fn history_changes(&self) -> impl Iterator<Item = HistoryChange> {
        self.steps.iter().filter_map(|step| match step {
            Step::History(_, change) => Some(*change),
            _ => None,
        })
    }

    pub fn takes_snapshot(&self) -> bool {
        self.history_changes().any(|change| change == HistoryChange::Snapshot)
    }

    pub fn check_limits(&self) -> Result<(), Error> {
        const ITEM_OVERHEAD_BYTES: usize = 16;
        let mut total = 0;
        for key in self.keys() {
            within("a key", key.name.len(), MAX_KEY_BYTES)?;
            total += key.name.len() + ITEM_OVERHEAD_BYTES;
        }
        for step in &self.steps {
            if let Step::Put(_, value) | Step::Announce(_, value) = step {
                within("a value", value.len(), MAX_VALUE_BYTES)?;
                total += value.len();
            }
        }
        within("a batch", total, MAX_BATCH_BYTES)
    }
}

impl From<Batch> for Changeset {
    fn from(Batch { conditions, mutations }: Batch) -> Self {
        let check = |condition| match condition {
            Condition::Unchanged(key, version) => Check::Unchanged(key, version),
            Condition::NoneWithPrefix(key) => Check::NoneWithPrefix(key),
        };
        let step = |mutation| match mutation {
            Mutation::Put(key, value) => Step::Put(key, value),
            Mutation::Delete(key) => Step::Delete(key),
            Mutation::Add(key, amount) => Step::Add(key, amount),
            Mutation::Discard(key, version) => Step::Discard(key, version),
            Mutation::Announce(key, bytes) => Step::Announce(key, bytes),
        };
        Self {
            checks: conditions.into_iter().map(check).collect(),
            steps: mutations.into_iter().map(step).collect(),
        }
    }
}
