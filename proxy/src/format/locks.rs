//! A file's lock table: one record, with an entry for each range that an owner holds. A queue
//! is another record, with a ticket for each waiter.

use serde::{Deserialize, Serialize};

use super::{MountId, Stored};
use crate::{Handle, Ino, Lock, LockKind};

/// An entry of a file's table.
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

/// A waiter's entry in a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    /// Random, and new for each wait.
    pub number: u64,
    pub ino: Ino,
    /// A waiter for a commit asks for all of the file.
    pub wanted: Held,
}

impl Stored for Vec<Ticket> {
    const WHAT: &str = "a queue of waiters";
}

impl Held {
    pub fn has_owner_of(&self, other: &Self) -> bool {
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

/// The entries once `wanted` has replaced what its owner held of that range.
pub(crate) fn granted(entries: &[Held], mut wanted: Held) -> Vec<Held> {
    let Lock { first, last, .. } = wanted.lock;
    let mut next = Vec::new();
    for entry in entries {
        let touches = entry.lock.first <= last.saturating_add(1)
            && first <= entry.lock.last.saturating_add(1);
        if !entry.has_owner_of(&wanted) || !touches {
            next.push(*entry);
        } else if (entry.lock.kind, entry.handle) == (wanted.lock.kind, wanted.handle) {
            let Lock { first, last, .. } = wanted.lock;
            wanted = wanted.within(first.min(entry.lock.first), last.max(entry.lock.last));
        } else {
            if entry.lock.first < first {
                next.push(entry.within(entry.lock.first, entry.lock.last.min(first - 1)));
            }
            if entry.lock.last > last {
                next.push(entry.within(entry.lock.first.max(last + 1), entry.lock.last));
            }
        }
    }
    if wanted.lock.kind != LockKind::Unlocked {
        next.push(wanted);
    }
    next.sort_by_key(|entry| entry.lock);
    next
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::LockSpace;

    const KINDS: [LockKind; 3] = [LockKind::Unlocked, LockKind::Shared, LockKind::Exclusive];

    proptest! {
        #[test]
        fn rows_agree_with_a_kind_for_each_byte(
            requests in prop::collection::vec((0..2usize, 0..3usize, 0..16usize, 0..16usize), 1..30),
        ) {
            let (mut entries, mut bytes) = (Vec::new(), [[LockKind::Unlocked; 16]; 2]);
            for (owner, kind, a, b) in requests {
                let lock = Lock::new(LockSpace::Range, owner as u64, KINDS[kind]);
                let wanted = Held { mount: MountId(1), handle: Handle(1), lock };
                entries = granted(&entries, wanted.within(a.min(b) as u64, a.max(b) as u64));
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
                let shape = |entry: &Held| (entry.lock.owner, entry.lock.first, entry.lock.last, entry.lock.kind);
                prop_assert_eq!(entries.iter().map(shape).collect::<Vec<_>>(), expected);
            }
        }
    }
}
