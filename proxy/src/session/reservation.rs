//! Locking without commits, for a mount that alone locks a file many times a second.
//!
//! Such a mount reserves the file: it has the table say that it holds everything, and grants locks
//! by itself. It still reads the table for each, which a lease makes free. Another mount marks those
//! entries as wanted, and waits. The true entries are written then, or once locking has paused.
//!
//! To all else the entries are locks like any others. So they end with their mount's lease, and a
//! commit under them depends on the table's version.

use std::time::Duration;

use tokio::time::Instant;

use crate::format::{Held, MountId};
use crate::{Handle, Lock, LockKind, LockSpace};

/// The handle that marks a reservation. No open file has it.
const RESERVED: Handle = Handle(0);
/// Stored in a reservation's `pid` field to say that another mount is waiting.
pub(super) const WANTED: u32 = 1;
/// A file is reserved after this many locks with no longer pause between them. It takes four times as
/// many after each time that another mount has wanted it.
const STREAK: u32 = 8;
pub(super) const PAUSE: Duration = Duration::from_millis(50);
const MAX_DOUBLINGS: u32 = 10;
/// How long a caller that won't wait for a lock waits for a reservation to end.
pub(super) const HANDOVER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Reservation {
    /// Set only by a swap that succeeded, and cleared before the next is tried, whose outcome may stay unknown.
    pub is_held: bool,
    is_wanted: bool,
    last_lock: Option<Instant>,
    streak: u32,
    doublings: u32,
}

impl Reservation {
    /// Counts a lock, and returns whether there are many.
    pub fn note_lock(&mut self) -> bool {
        self.streak = if self.is_idle() { 1 } else { self.streak.saturating_add(1) };
        self.last_lock = Some(Instant::now());
        self.streak >= STREAK << self.doublings
    }

    /// Takes in this mount's entries of a table that has just been read.
    pub fn note_entries(&mut self, entries: &[Held]) {
        let first = entries.first().filter(|entry| entry.is_reservation());
        self.is_held &= first.is_some();
        self.is_wanted = first.is_some_and(|entry| entry.lock.pid == WANTED);
    }

    /// Whether locks are granted without a swap.
    pub fn grants(&self) -> bool {
        self.is_held && !self.is_wanted
    }

    pub fn end(&mut self) {
        if std::mem::take(&mut self.is_held) {
            self.streak = 0;
            self.doublings = (self.doublings + 2 * u32::from(self.is_wanted)).min(MAX_DOUBLINGS);
        }
        self.is_wanted = false;
    }

    /// Whether the true entries should be written again.
    pub fn is_due_to_end(&self) -> bool {
        self.is_idle() || self.is_wanted
    }

    fn is_idle(&self) -> bool {
        self.last_lock.is_none_or(|at| at.elapsed() >= PAUSE)
    }
}

impl Held {
    pub(super) fn is_reservation(&self) -> bool {
        self.handle == RESERVED
    }
}

pub(super) fn entries(mount: MountId) -> Vec<Held> {
    let entry =
        |space| Held { mount, handle: RESERVED, lock: Lock::new(space, 0, LockKind::Exclusive) };
    vec![entry(LockSpace::Range), entry(LockSpace::File)]
}
