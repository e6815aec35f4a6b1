//! Refilling a memory replica, which is empty after each start.
//!
//! It may have acknowledged writes that it no longer has, so its answers would break R+W>N. It answers for a
//! key only once a reader has refilled that key from a quorum of others, read since this start. It answers
//! for all keys once its Merkle root has matched that of each other replica on disk.

use std::collections::BTreeSet;

use bytes::Bytes;
use weftfs_kv_core::NodeId;
use weftfs_kv_core::wire::eventual::{Answer, Named, Operation};
use weftfs_kv_core::wire::raft::Query;

/// The most keys that are refilled one by one. Further keys wait until the trees match.
const MAX_KEYS: usize = 1 << 16;

pub(super) struct Refill {
    /// Tells this run of the node from earlier ones. It is the time of the first refused read.
    run_id: Option<u64>,
    keys: BTreeSet<Bytes>,
    unmatched: BTreeSet<NodeId>,
}

impl Refill {
    pub fn from(durable: BTreeSet<NodeId>) -> Self {
        Self { run_id: None, keys: BTreeSet::new(), unmatched: durable }
    }

    /// The refusal for a read of keys that are not refilled yet, or `None` if the operation may go ahead.
    pub fn refuse(&mut self, operation: &Operation, now_micros: u64) -> Option<Answer> {
        let is_vouched = match operation {
            Operation::Read(Query::Get(names)) => names.iter().all(|it| self.keys.contains(it)),
            Operation::Read(_) => false,
            Operation::Digest(name) => self.keys.contains(name),
            _ => true,
        };
        (!is_vouched).then(|| Answer::Refilling(*self.run_id.get_or_insert(now_micros)))
    }

    pub fn vouch(&mut self, run_id: u64, registers: Vec<Named>) {
        if self.run_id == Some(run_id) && self.keys.len() < MAX_KEYS {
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
