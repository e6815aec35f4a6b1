//! Advisory locks, and the table of them that each file has.

use serde::{Deserialize, Serialize};

use crate::Handle;
use crate::format::{MountId, Stored};

/// Locks of different spaces never meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockSpace {
    /// Those of `fcntl`. Any close by their owner drops them.
    Range,
    /// Those of `flock`.
    File,
}

/// What an owner wants of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockKind {
    /// Nothing any more.
    Unlocked,
    /// That nobody has it exclusively.
    Shared,
    /// That nobody else has it.
    Exclusive,
}

/// A lock, or a request for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    /// Which sort.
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
    /// One on every byte that the file can ever have.
    pub fn new(space: LockSpace, owner: u64, kind: LockKind) -> Self {
        Self { space, owner, first: 0, last: u64::MAX, kind, pid: 0 }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.space == other.space && self.first <= other.last && other.first <= self.last
    }
}

/// A row of a file's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Held {
    pub mount: MountId,
    /// Through which it was taken, and with which it ends.
    pub handle: Handle,
    pub lock: Lock,
}

impl Stored for Vec<Held> {
    const WHAT: &str = "a file's table of locks";

    fn is_sound(&self) -> bool {
        self.iter().all(|held| held.lock.first <= held.lock.last)
    }
}

impl Held {
    fn has_owner_of(&self, other: &Self) -> bool {
        (self.mount, self.lock.owner, self.lock.space)
            == (other.mount, other.lock.owner, other.lock.space)
    }

    pub fn blocks(&self, wanted: &Self) -> bool {
        let kinds = [self.lock.kind, wanted.lock.kind];
        !self.has_owner_of(wanted)
            && self.lock.overlaps(&wanted.lock)
            && kinds.contains(&LockKind::Exclusive)
            && !kinds.contains(&LockKind::Unlocked)
    }

    /// Whether granting `wanted` gives up some of this lock.
    pub fn is_weakened_by(&self, wanted: &Self) -> bool {
        self.has_owner_of(wanted)
            && self.lock.overlaps(&wanted.lock)
            && wanted.lock.kind < self.lock.kind
    }

    fn within(mut self, first: u64, last: u64) -> Self {
        (self.lock.first, self.lock.last) = (first, last);
        self
    }
}

/// The rows once `wanted` has replaced what its owner held of that range.
pub(crate) fn granted(rows: &[Held], mut wanted: Held) -> Vec<Held> {
    let Lock { first, last, .. } = wanted.lock;
    let mut next = Vec::new();
    for row in rows {
        let touches =
            row.lock.first <= last.saturating_add(1) && first <= row.lock.last.saturating_add(1);
        if !row.has_owner_of(&wanted) || !touches {
            next.push(*row);
        } else if (row.lock.kind, row.handle) == (wanted.lock.kind, wanted.handle) {
            let Lock { first, last, .. } = wanted.lock;
            wanted = wanted.within(first.min(row.lock.first), last.max(row.lock.last));
        } else {
            if row.lock.first < first {
                next.push(row.within(row.lock.first, row.lock.last.min(first - 1)));
            }
            if row.lock.last > last {
                next.push(row.within(row.lock.first.max(last + 1), row.lock.last));
            }
        }
    }
    if wanted.lock.kind != LockKind::Unlocked {
        next.push(wanted);
    }
    next.sort_by_key(|row| row.lock);
    next
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const KINDS: [LockKind; 3] = [LockKind::Unlocked, LockKind::Shared, LockKind::Exclusive];

    proptest! {
        #[test]
        fn rows_agree_with_a_kind_for_each_byte(
            requests in prop::collection::vec((0..2usize, 0..3usize, 0..16usize, 0..16usize), 1..30),
        ) {
            let (mut rows, mut bytes) = (Vec::new(), [[LockKind::Unlocked; 16]; 2]);
            for (owner, kind, a, b) in requests {
                let lock = Lock::new(LockSpace::Range, owner as u64, KINDS[kind]);
                let wanted = Held { mount: MountId(1), handle: Handle(1), lock };
                rows = granted(&rows, wanted.within(a.min(b) as u64, a.max(b) as u64));
                bytes[owner][a.min(b)..=a.max(b)].fill(KINDS[kind]);

                let mut expected = Vec::new();
                for (owner, kinds) in bytes.iter().enumerate() {
                    let mut first = 0;
                    for run in kinds.chunk_by(PartialEq::eq) {
                        if run[0] != LockKind::Unlocked {
                            expected.push((owner as u64, first, first + run.len() as u64 - 1, run[0]));
                        }
                        first += run.len() as u64;
                    }
                }
                let shape = |row: &Held| (row.lock.owner, row.lock.first, row.lock.last, row.lock.kind);
                prop_assert_eq!(rows.iter().map(shape).collect::<Vec<_>>(), expected);
            }
        }
    }
}
