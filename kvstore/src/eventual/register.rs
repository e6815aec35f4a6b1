//! One record as replicas hold it: a version vector, with a sibling under each of its entries.
//!
//! A replica's entry is the stamp of the last write of this key that it coordinated. A write that
//! replaces a value empties that value's slot and leaves the stamp, so a merge can tell a value that
//! was replaced from one that was never seen. A register with only empty slots is a tombstone.

use std::cmp::Reverse;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{MAX_VALUE_BYTES, NodeId, Record, Version};

/// Leaves room to count on from any stamp.
pub(super) const MAX_STAMP: u64 = 1 << 62;
const MAX_VOID: usize = 8;
/// About what a slot takes beside its value.
const SLOT_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Value {
    Bytes(Bytes),
    /// All that was added to a counter through this replica.
    Count(i64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Slot {
    pub node: NodeId,
    pub stamp: u64,
    /// The client's name for the try that wrote it.
    pub attempt: u64,
    pub value: Option<Value>,
}

impl Slot {
    pub fn has_bytes(&self) -> bool {
        matches!(self.value, Some(Value::Bytes(_)))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Register {
    /// In order of node.
    pub(super) slots: Vec<Slot>,
    /// Tries that got no answer and were made again. Should one turn up, its value is dropped. The
    /// latest few are kept, each with the stamp of the write that replaced it.
    void: Vec<(u64, u64)>,
}

impl Register {
    /// The concurrent values, the last writer's first. A counter is one, and none at zero.
    pub fn siblings(&self) -> Vec<Record> {
        let (mut records, mut sum, mut counted_at) = (Vec::new(), 0i64, 0);
        for slot in &self.slots {
            match &slot.value {
                Some(Value::Bytes(value)) => {
                    records.push(Record { version: Version(slot.stamp), value: value.clone() });
                }
                Some(Value::Count(count)) => {
                    (sum, counted_at) = (sum.wrapping_add(*count), counted_at.max(slot.stamp));
                }
                None => {}
            }
        }
        if sum != 0 {
            let value = Bytes::copy_from_slice(&sum.to_le_bytes());
            records.push(Record { version: Version(counted_at), value });
        }
        records.sort_by_key(|record| Reverse(record.version));
        records
    }

    pub fn last_written(&self) -> Option<Record> {
        self.siblings().into_iter().next()
    }

    pub fn merge(&mut self, other: &Self) {
        for theirs in &other.slots {
            let rank = |slot: &Slot| (slot.stamp, slot.value.is_none(), slot.attempt);
            if self.slot(theirs.node).is_none_or(|ours| rank(ours) < rank(theirs)) {
                self.set(theirs.clone());
            }
        }
        self.annul(other.void.iter().copied());
    }

    pub fn size_bytes(&self) -> usize {
        let held = |slot: &Slot| match &slot.value {
            Some(Value::Bytes(value)) => value.len(),
            _ => 0,
        };
        self.slots.iter().map(|slot| SLOT_BYTES + held(slot)).sum::<usize>() + 16 * self.void.len()
    }

    /// Whether one from outside can be merged and stored.
    pub(super) fn is_sound(&self, last_node: NodeId) -> bool {
        let is_sound = |slot: &Slot| {
            let is_large =
                matches!(&slot.value, Some(Value::Bytes(value)) if value.len() > MAX_VALUE_BYTES);
            slot.node <= last_node && slot.stamp < MAX_STAMP && !is_large
        };
        self.slots.is_sorted_by(|a, b| a.node < b.node)
            && self.slots.iter().all(is_sound)
            && self.void.len() <= MAX_VOID
    }

    pub(super) fn is_tombstone(&self) -> bool {
        self.slots.iter().all(|slot| slot.value.is_none())
    }

    pub(super) fn newest(&self) -> u64 {
        self.slots.iter().map(|slot| slot.stamp).max().unwrap_or(0)
    }

    pub(super) fn slot(&self, node: NodeId) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.node == node)
    }

    pub(super) fn set(&mut self, slot: Slot) {
        match self.slots.binary_search_by_key(&slot.node, |it| it.node) {
            Ok(at) => self.slots[at] = slot,
            Err(at) => self.slots.insert(at, slot),
        }
    }

    pub(super) fn empty(&mut self, is_replaced: impl Fn(&Slot) -> bool) {
        self.slots.iter_mut().filter(|slot| is_replaced(slot)).for_each(|slot| slot.value = None);
    }

    pub(super) fn annul(&mut self, tries: impl Iterator<Item = (u64, u64)>) {
        self.void.extend(tries);
        let void: Vec<_> = self.void.iter().map(|(_, attempt)| *attempt).collect();
        // A count also holds earlier additions, so it stays.
        self.empty(|slot| slot.has_bytes() && void.contains(&slot.attempt));
        self.void.sort_unstable_by_key(|it| Reverse(*it));
        self.void.dedup();
        self.void.truncate(MAX_VOID);
    }

    pub(super) fn is_void(&self, attempt: u64) -> bool {
        self.void.iter().any(|(_, void)| *void == attempt)
    }

    /// Without the bytes of other writes than that of `stamp`, so no larger than that write.
    pub(super) fn news_of(mut self, stamp: u64) -> Self {
        self.slots.retain(|slot| slot.stamp == stamp || !slot.has_bytes());
        self
    }

    /// Equal for equal siblings. A tombstone has none, so one that is purged makes no difference.
    pub fn digest(&self, name: &[u8]) -> Option<u128> {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(name.len() as u64).to_le_bytes()).update(name);
        for slot in self.slots.iter().filter(|slot| slot.value.is_some()) {
            hasher.update(&slot.node.0.to_le_bytes()).update(&slot.stamp.to_le_bytes());
        }
        let digest = hasher.finalize().as_bytes().first_chunk().copied().map(u128::from_le_bytes);
        digest.filter(|_| !self.is_tombstone())
    }
}
