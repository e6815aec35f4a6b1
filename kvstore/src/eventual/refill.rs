//! A replica in memory that has started empty.
//!
//! It may have acknowledged writes that it no longer has, so its word would break R+W>N. It answers
//! for a key only once a reader has refilled it, from a quorum of others that was read during this
//! life. It answers for all keys once its tree has been equal to that of each other replica on disk.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::{Answer, Named, Operation};
use crate::NodeId;
use crate::records::Query;

/// Past this, keys wait for the trees to agree.
const MAX_KEYS: usize = 1 << 16;

pub(super) struct Refill {
    /// Differs from start to start: the time of the first request.
    life: Option<u64>,
    keys: BTreeSet<Bytes>,
    unmatched: BTreeSet<NodeId>,
}

impl Refill {
    pub fn from(durable: BTreeSet<NodeId>) -> Self {
        Self { life: None, keys: BTreeSet::new(), unmatched: durable }
    }

    /// The answer to a read that this replica can't vouch for.
    pub fn refuse(&mut self, operation: &Operation, now_micros: u64) -> Option<Answer> {
        let is_vouched = match operation {
            Operation::Read(Query::Get(names)) => names.iter().all(|it| self.keys.contains(it)),
            Operation::Read(_) => false,
            Operation::Digest(name) => self.keys.contains(name),
            _ => true,
        };
        (!is_vouched).then(|| Answer::Refilling(*self.life.get_or_insert(now_micros)))
    }

    pub fn vouch(&mut self, life: u64, registers: Vec<Named>) {
        if self.life == Some(life) && self.keys.len() < MAX_KEYS {
            self.keys.extend(registers.into_iter().map(|(name, _)| name));
        }
    }

    /// Stops waiting for replicas that have left, and returns whether that completes the refill.
    pub fn keep_only(&mut self, is_replica: impl Fn(NodeId) -> bool) -> bool {
        self.unmatched.retain(|node| is_replica(*node));
        self.unmatched.is_empty()
    }

    /// Notes that the tree is equal to `node`'s, and returns whether that completes the refill.
    pub fn matches(&mut self, node: NodeId) -> bool {
        self.unmatched.remove(&node);
        self.unmatched.is_empty()
    }
}
