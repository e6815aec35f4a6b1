//! What becomes of a draft when its upload or commit fails.
//!
//! The call fails, and the draft is kept and tried again. It is dropped only if no later try could
//! succeed, and the loss is then reported: by the file's handles, or with none left by `sync`.

use super::Guard;
use super::timer::next_try;
use crate::Error;
use crate::error::Result;
use crate::local::Local;

impl Error {
    /// Whether it passes by itself, once the cluster can be reached or is less busy.
    pub(super) fn is_transient(&self) -> bool {
        matches!(self, Self::Cluster(_) | Self::Contended)
    }

    pub(super) fn is_lack_of_space(&self) -> bool {
        matches!(self, Self::Full(_) | Self::Quota(_))
    }
}

impl Local {
    /// Any failure of a session's writes goes through here.
    pub(super) fn or_fail<T>(&self, state: &mut Guard<'_>, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| {
            let ino = state.session.ino;
            state.failures.note_try(error);
            // Space may never come. A draft waits for it only while a program can still ask for its
            // commit, and while it keeps no lock from other mounts.
            let may_wait = || self.sessions.has_writer(ino) && state.lingering_locks().is_empty();
            let may_pass = error.is_transient() || (error.is_lack_of_space() && may_wait());
            match state.pending.as_mut().filter(|pending| pending.is_accepted && may_pass) {
                Some(pending) => {
                    if pending.due.is_some() {
                        pending.due = pending.due.max(Some(next_try(pending.failures)));
                        pending.failures = pending.failures.saturating_add(1);
                    }
                    let hold = self.hold(ino);
                    self.sessions.kept.lock().insert(ino, hold);
                }
                None => self.give_up(state, error),
            }
            if state.locks.reservation.is_held {
                // The commit may still arrive, and only a swap of the table keeps it from the next lock's holder.
                state.locks.reservation.end();
                self.mark_stale(state);
            }
        })
    }

    /// Drops the draft, and sees to it that somebody hears of the loss.
    pub(super) fn give_up(&self, state: &mut Guard<'_>, error: &Error) {
        let (ino, pending) = (state.session.ino, self.end_draft(state));
        state.session.uploads.abandon();
        if pending.is_some() || *error == Error::LockLost {
            state.generation = crate::Generation(self.unique());
        }
        let lost = pending.filter(|pending| pending.is_accepted);
        if lost.is_some() || *error == Error::LockLost {
            state.failures.note_loss(error);
        }
        if let Some(pending) = lost {
            tracing::warn!("dropped the uncommitted writes to inode {ino}: {error}");
            if !pending.has_failed_close && !self.sessions.has_writer(ino) {
                *self.sessions.lost.lock() = Some(error.clone());
            }
        }
    }
}
