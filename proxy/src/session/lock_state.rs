//! What a session knows of its file's lock table.

use weftfs_kv_client::Version;

use super::Guard;
use super::reservation::Reservation;
use super::table::Table;
use crate::Error;
use crate::error::Result;
use crate::format::{Held, MountId, Versioned};

#[derive(Default)]
pub(super) struct Locks {
    pub own: Vec<Held>,
    /// The locks of other mounts, as of `version`.
    pub foreign: Vec<Held>,
    /// The version of the table as last read or written.
    pub version: Option<Version>,
    pub reservation: Reservation,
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
