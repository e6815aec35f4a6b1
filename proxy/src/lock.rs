//! Advisory locks as a caller sees them.

use serde::{Deserialize, Serialize};

/// Locks of different spaces never meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockSpace {
    /// The locks of `fcntl`. Any close by their owner drops them.
    Range,
    /// The locks of `flock`.
    File,
}

/// What an owner wants of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockKind {
    /// No lock: this gives the range up.
    Unlocked,
    /// A read lock, which other owners may hold too.
    Shared,
    /// A write lock, which excludes all other owners.
    Exclusive,
}

/// A lock, or a request for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    /// Whether it is an `fcntl` or a `flock` lock.
    pub space: LockSpace,
    /// Tells holders apart within a mount.
    pub owner: u64,
    /// The first byte.
    pub first: u64,
    /// The last byte.
    pub last: u64,
    /// How it is held.
    pub kind: LockKind,
    /// The holder's process, for reports. It is zero for a lock of another mount.
    pub pid: u32,
}

impl Lock {
    /// A lock on every byte that the file can ever have.
    pub fn new(space: LockSpace, owner: u64, kind: LockKind) -> Self {
        Self { space, owner, first: 0, last: u64::MAX, kind, pid: 0 }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.space == other.space && self.first <= other.last && other.first <= self.last
    }
}
