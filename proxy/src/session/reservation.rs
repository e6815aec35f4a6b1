//! Locking without commits, for a mount that alone locks a file many times a second.
//!
//! Such a mount reserves the file: it has the table say that it holds everything, and grants locks
//! by itself. It still reads the table for each, which a lease makes free. Another mount marks those
//! rows as wanted, and waits. The true rows are written then, or once locking has paused.
//!
//! To all else the rows are locks like any others. So they end with their mount's lease, and a
//! commit under them depends on the table's version.

use std::sync::Weak;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use weftfs_kvstore::Batch;

use super::Guard;
use crate::error::Result;
use crate::format::MountId;
use crate::local::Local;
use crate::lock::Held;
use crate::records::Attempts;
use crate::{Handle, Ino, Lock, LockKind, LockSpace};

/// No open file has it.
const RESERVED: Handle = Handle(0);
/// In the place of a process.
const WANTED: u32 = 1;
/// A file is reserved after this many locks with no longer pause between them. It takes four times as
/// many after each time that another mount has wanted it.
const STREAK: u32 = 8;
const PAUSE: Duration = Duration::from_millis(50);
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

    /// Takes in this mount's rows of a table that has just been read.
    pub fn note_rows(&mut self, rows: &[Held]) {
        let first = rows.first().filter(|row| row.is_reservation());
        self.is_held &= first.is_some();
        self.is_wanted = first.is_some_and(|row| row.lock.pid == WANTED);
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

    fn is_idle(&self) -> bool {
        self.last_lock.is_none_or(|at| at.elapsed() >= PAUSE)
    }
}

impl Held {
    pub(super) fn is_reservation(&self) -> bool {
        self.handle == RESERVED
    }
}

pub(super) fn rows(mount: MountId) -> Vec<Held> {
    let row =
        |space| Held { mount, handle: RESERVED, lock: Lock::new(space, 0, LockKind::Exclusive) };
    vec![row(LockSpace::Range), row(LockSpace::File)]
}

impl Local {
    /// After the swap that put its rows.
    pub(super) fn hold_reservation(&self, state: &mut Guard<'_>) {
        state.locks.reservation.is_held = true;
        tokio::spawn(end_when_due(self.me.clone(), state.session.ino));
    }

    /// Asks for the end of the reservation that `foreign` is. A conflict means that the table is read again anyway.
    pub(super) async fn want(&self, state: &mut Guard<'_>, mut foreign: Vec<Held>) -> Result<()> {
        if foreign.iter().any(|row| row.lock.pid != WANTED) {
            foreign.iter_mut().for_each(|row| row.lock.pid = WANTED);
            let mut attempts = Attempts::new(self);
            self.swap_table(state, &mut attempts, Batch::default(), &[], foreign).await?;
        }
        Ok(())
    }
}

async fn end_when_due(local: Weak<Local>, ino: Ino) {
    loop {
        sleep(PAUSE).await;
        let Some(local) = local.upgrade() else { return };
        let Some(session) = local.sessions.find(ino) else { return };
        let mut state = session.lock().await;
        let reservation = &state.locks.reservation;
        if !reservation.is_held {
            return;
        }
        if reservation.is_idle() || reservation.is_wanted {
            // A table that can't be written now is left stale, and is written later.
            let _ = local.write_table(&mut state).await;
            return;
        }
    }
}
