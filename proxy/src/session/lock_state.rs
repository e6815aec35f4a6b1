//! What a session knows of its file's lock table.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use weftfs_kv_client::Version;

use super::Guard;
use super::queue::Queue;
use super::reservation::Reservation;
use super::table::Table;
use crate::error::Result;
use crate::format::{Held, MountId, Versioned};
use crate::{Error, Handle};

/// How long after a `close` the release of its handle may be on its way. The kernel holds a release
/// back until the file's read-ahead has ended.
const RELEASE_AFTER_CLOSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Locks {
    pub own: Vec<Held>,
    /// The locks of other mounts, as of `version`.
    pub foreign: Vec<Held>,
    /// The version of the table as last read or written.
    pub version: Option<Version>,
    pub reservation: Reservation,
    /// The file's queues for locks and for commits, kept so that what is known of them lasts.
    pub queues: Option<[Arc<Queue>; 2]>,
    /// The handles that kept a lock through a recent `close`, each with when its release is overdue.
    closed: Vec<(Handle, Instant)>,
}

impl Locks {
    /// Notes a `close`, which may be the handle's last or that of a mere duplicate.
    pub fn note_close(&mut self, handle: Handle) {
        let now = Instant::now();
        self.closed.retain(|(other, overdue)| *other != handle && now < *overdue);
        if self.own.iter().any(|entry| entry.handle == handle) {
            self.closed.push((handle, now + RELEASE_AFTER_CLOSE));
        }
    }

    /// For how much longer releases may take away all of this mount's locks that block `wanted`.
    pub fn release_lag(&self, wanted: &Held) -> Duration {
        let lag = |entry: &Held| {
            let closed = self.closed.iter().find(|(handle, _)| *handle == entry.handle);
            closed.map_or(Duration::ZERO, |(_, overdue)| overdue.duration_since(Instant::now()))
        };
        self.own.iter().filter(|entry| entry.blocks(wanted)).map(lag).min().unwrap_or_default()
    }
}

/// Takes in a table that has just been read. Fails if this mount's locks were broken.
pub(super) fn adopt_locks(
    sessions: &Table,
    mount: MountId,
    state: &mut Guard<'_>,
    table: Option<Versioned<Vec<Held>>>,
) -> Result<()> {
    state.locks.version = table.as_ref().map(|table| table.version);
    let entries = table.map(|table| table.value).unwrap_or_default().into_iter();
    let (listed, foreign): (Vec<_>, Vec<_>) = entries.partition(|entry| entry.mount == mount);
    let is_broken = |own: &Held| listed.is_empty() || foreign.iter().any(|it| it.blocks(own));
    let is_lost = (listed != state.locks.own && state.locks.own.iter().any(is_broken))
        || state.lingering_locks().iter().any(is_broken);
    let locks = &mut state.locks;
    locks.foreign = foreign;
    locks.reservation.note_entries(&listed);
    if is_lost {
        locks.own.clear();
        state.session.unlocked.notify_waiters();
    }
    if listed != state.locks.own && !state.locks.reservation.is_held {
        sessions.mark_stale(state);
    }
    if is_lost { Err(Error::LockLost) } else { Ok(()) }
}
