//! One record as replicas hold it: a version vector, with a sibling under each of its entries.
//!
//! A replica's entry is the stamp of the last write of this key that it coordinated. A write that
//! replaces a value empties that value's slot and leaves the stamp, so a merge can tell a value that
//! was replaced from one that was never seen. A register with only empty slots is a tombstone.

use std::cmp::Reverse;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{MAX_VALUE_BYTES, NodeId, Record, Version};

/// Stamps stay below this, so that incrementing one never overflows.
pub const MAX_STAMP: u64 = 1 << 62;
const MAX_VOID: usize = 8;
/// The approximate size of a dot without its value.
const DOT_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Value {
    Bytes(Bytes),
    /// The sum of all additions to a counter through this replica.
    Count(i64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dot {
    pub node: NodeId,
    pub stamp: u64,
    /// The client's id for the attempt that wrote the value.
    pub attempt: u64,
    pub value: Option<Value>,
}

impl Dot {
    pub fn has_bytes(&self) -> bool {
        matches!(self.value, Some(Value::Bytes(_)))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MvRegister {
    /// The entries of the version vector, sorted by node.
    pub dots: Vec<Dot>,
    /// Attempts that got no answer and were retried. If one arrives late, its value is dropped. The latest few
    /// are kept, each as the stamp of the write that replaced it and its attempt id.
    void: Vec<(u64, u64)>,
}

impl MvRegister {
    /// The concurrent values, the newest first. A counter is one sibling, or none at zero.
    pub fn siblings(&self) -> Vec<Record> {
        let (mut records, mut sum, mut counted_at) = (Vec::new(), 0i64, 0);
        for dot in &self.dots {
            match &dot.value {
                Some(Value::Bytes(value)) => {
                    records.push(Record { version: Version(dot.stamp), value: value.clone() });
                }
                Some(Value::Count(count)) => {
                    (sum, counted_at) = (sum.wrapping_add(*count), counted_at.max(dot.stamp));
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
        for theirs in &other.dots {
            let rank = |dot: &Dot| (dot.stamp, dot.value.is_none(), dot.attempt);
            if self.dot(theirs.node).is_none_or(|ours| rank(ours) < rank(theirs)) {
                self.set(theirs.clone());
            }
        }
        self.annul(other.void.iter().copied());
    }

    pub fn size_bytes(&self) -> usize {
        let held = |dot: &Dot| match &dot.value {
            Some(Value::Bytes(value)) => value.len(),
            _ => 0,
        };
        self.dots.iter().map(|dot| DOT_BYTES + held(dot)).sum::<usize>() + 16 * self.void.len()
    }

    /// Whether a register received from the network is safe to merge and store.
    pub fn is_sound(&self, last_node: NodeId) -> bool {
        let is_sound = |dot: &Dot| {
            let is_large =
                matches!(&dot.value, Some(Value::Bytes(value)) if value.len() > MAX_VALUE_BYTES);
            dot.node <= last_node && dot.stamp < MAX_STAMP && !is_large
        };
        self.dots.is_sorted_by(|a, b| a.node < b.node)
            && self.dots.iter().all(is_sound)
            && self.void.len() <= MAX_VOID
    }

    pub fn is_tombstone(&self) -> bool {
        self.dots.iter().all(|dot| dot.value.is_none())
    }

    pub fn newest(&self) -> u64 {
        self.dots.iter().map(|dot| dot.stamp).max().unwrap_or(0)
    }

    pub fn dot(&self, node: NodeId) -> Option<&Dot> {
        self.dots.iter().find(|dot| dot.node == node)
    }

    pub fn set(&mut self, dot: Dot) {
        match self.dots.binary_search_by_key(&dot.node, |it| it.node) {
            Ok(at) => self.dots[at] = dot,
            Err(at) => self.dots.insert(at, dot),
        }
    }

    pub fn empty(&mut self, is_replaced: impl Fn(&Dot) -> bool) {
        self.dots.iter_mut().filter(|dot| is_replaced(dot)).for_each(|dot| dot.value = None);
    }

    pub fn annul(&mut self, tries: impl Iterator<Item = (u64, u64)>) {
        self.void.extend(tries);
        let void: Vec<_> = self.void.iter().map(|(_, attempt)| *attempt).collect();
        // A count is not voided, because it also includes earlier additions.
        self.empty(|dot| dot.has_bytes() && void.contains(&dot.attempt));
        self.void.sort_unstable_by_key(|it| Reverse(*it));
        self.void.dedup();
        self.void.truncate(MAX_VOID);
    }

    pub fn is_void(&self, attempt: u64) -> bool {
        self.void.iter().any(|(_, void)| *void == attempt)
    }

    /// Drops the dots that hold bytes of other writes, so the result is no larger than the write at `stamp`.
    pub fn news_of(mut self, stamp: u64) -> Self {
        self.dots.retain(|dot| dot.stamp == stamp || !dot.has_bytes());
        self
    }

    /// A hash of the name and the live dots. `None` for a tombstone, so purging one changes no Merkle tree.
    pub fn digest(&self, name: &[u8]) -> Option<u128> {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(name.len() as u64).to_le_bytes()).update(name);
        for dot in self.dots.iter().filter(|dot| dot.value.is_some()) {
            hasher.update(&dot.node.0.to_le_bytes()).update(&dot.stamp.to_le_bytes());
        }
        let digest = hasher.finalize().as_bytes().first_chunk().copied().map(u128::from_le_bytes);
        digest.filter(|_| !self.is_tombstone())
    }
}
