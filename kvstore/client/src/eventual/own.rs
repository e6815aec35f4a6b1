//! A client's writes to one partition that some replica may still lack, kept for read-your-writes.
//!
//! The latest are kept whole, to be sent to a new home. Of older ones only the stamps are kept, and a replica
//! can become the home only if it has received those writes from their coordinators.

use std::collections::{BTreeMap, VecDeque};

use weftfs_kv_core::NodeId;
use weftfs_kv_core::wire::eventual::{Named, Received};

const KEPT_BYTES: usize = 1 << 20;

struct Write {
    number: u64,
    coordinator: NodeId,
    stamp: u64,
    registers: Vec<Named>,
    size_bytes: usize,
    holders: Vec<NodeId>,
}

#[derive(Default)]
pub(super) struct OwnWrites {
    last_number: u64,
    kept: VecDeque<Write>,
    kept_bytes: usize,
    /// For each coordinator: the last stamp that was evicted, and the replicas that have all up to it.
    dropped: BTreeMap<NodeId, (u64, Vec<NodeId>)>,
}

impl OwnWrites {
    /// Records a write. Every replica has the writes that `coordinator` stamped up to `stable`.
    pub fn add(&mut self, coordinator: NodeId, stamp: u64, registers: Vec<Named>, stable: u64) {
        self.last_number += 1;
        let size_bytes = registers.iter().map(|(name, it)| name.len() + it.size_bytes()).sum();
        let (number, holders) = (self.last_number, vec![coordinator]);
        self.kept.push_back(Write { number, coordinator, stamp, registers, size_bytes, holders });
        self.kept.retain(|write| write.coordinator != coordinator || write.stamp > stable);
        self.dropped.retain(|node, (stamp, _)| *node != coordinator || *stamp > stable);
        self.kept_bytes = self.kept.iter().map(|write| write.size_bytes).sum();
        while self.kept_bytes > KEPT_BYTES
            && self.kept.len() > 1
            && let Some(write) = self.kept.pop_front()
        {
            self.kept_bytes -= write.size_bytes;
            let (stamp, holders) =
                self.dropped.entry(write.coordinator).or_insert((0, write.holders.clone()));
            *stamp = write.stamp.max(*stamp);
            holders.retain(|node| write.holders.contains(node));
        }
    }

    /// The number of the latest write, and the registers to send to `node`. `None` if it has every write.
    pub fn lacking(&self, node: NodeId) -> Option<(u64, Vec<Named>)> {
        let mut lacked = self.kept.iter().filter(|write| !write.holders.contains(&node)).peekable();
        (lacked.peek().is_some() || !self.has_dropped(node))
            .then(|| (self.last_number, lacked.flat_map(|it| it.registers.clone()).collect()))
    }

    /// Records that `node` has merged the kept writes up to number `last`. Returns whether it also has the
    /// evicted ones.
    pub fn brought(&mut self, node: NodeId, last: u64, received: &Received) -> bool {
        let taken = self.kept.iter_mut().filter(|write| write.number <= last);
        let had =
            self.dropped.iter_mut().filter(|(from, (stamp, _))| received.get(from) >= Some(stamp));
        for holders in taken.map(|write| &mut write.holders).chain(had.map(|(_, (_, it))| it)) {
            if !holders.contains(&node) {
                holders.push(node);
            }
        }
        self.has_dropped(node)
    }

    fn has_dropped(&self, node: NodeId) -> bool {
        self.dropped.values().all(|(_, holders)| holders.contains(&node))
    }
}
