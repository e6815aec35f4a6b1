//! Taking and dropping locks, by compare-and-swap of the file's table.
//!
//! The session's own rows are the truth about this mount's locks. When a swap of the table fails
//! with an unknown outcome, the table is written again in the background. The rows of a mount whose
//! lease is gone are removed by whoever they are in the way of, and if that mount is alive after
//! all, its next commit finds the table changed and fails.
//!
//! A lock whose writes can't be committed when it is given up *lingers*: it stays in the table until
//! they are, so the next holder finds them.
//!
//! On an eventual volume two mounts could both win the swap, so there is no table, and a lock
//! excludes only the users of its own mount.

use std::sync::Weak;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};
use weftfs_kvstore::{Batch, Version};

use super::Guard;
use super::reservation::{self, HANDOVER, Reservation};
use crate::error::Result;
use crate::format::encode;
use crate::format::keys::Part;
use crate::local::Local;
use crate::lock::{Held, granted};
use crate::records::{Attempts, Versioned};
use crate::{Error, Generation, Handle, Lock, LockKind, LockSpace};

const MAX_ROWS: usize = 4096;
const MEND_PAUSE: Duration = Duration::from_secs(1);
const MAX_PATIENCE: Duration = Duration::from_secs(1);
/// `close` returns before the release that drops its `flock` is sent, so a lock of another mount
/// gets this long to go, even from a caller that won't wait.
const RELEASE_LAG: Duration = Duration::from_millis(15);

#[derive(Default)]
pub(super) struct Locks {
    pub own: Vec<Held>,
    /// Those of other mounts, as of `version`.
    foreign: Vec<Held>,
    /// Of the table as last read or written.
    pub version: Option<Version>,
    pub reservation: Reservation,
}

enum Answer {
    Granted,
    HeldHere,
    HeldElsewhere,
    Reserved,
}

impl Local {
    pub async fn test_lock(&self, handle: Handle, lock: Lock) -> Result<Option<Lock>> {
        let (file, wanted) = (self.file(handle)?, Held { mount: self.id, handle, lock });
        let start = Instant::now();
        loop {
            let mut state = file.session.lock().await;
            let reread = self.reread(&mut state).await;
            self.or_fence(&mut state, reread)?;
            if let Some(row) = state.locks.own.iter().find(|row| row.blocks(&wanted)) {
                return Ok(Some(row.lock));
            }
            let mut foreign = state.locks.foreign.clone();
            match self.live_blocker(&mut foreign, &wanted).await? {
                Some(row) if row.is_reservation() && start.elapsed() < HANDOVER => {
                    self.want(&mut state, foreign).await?;
                }
                blocker => return Ok(blocker.map(|row| Lock { pid: 0, ..row.lock })),
            }
            drop(state);
            sleep(self.pause_since(start)).await;
        }
    }

    fn pause_since(&self, start: Instant) -> Duration {
        start.elapsed() / 4 + Duration::from_micros(self.unique() % 2000)
    }

    pub async fn set_lock(
        &self,
        handle: Handle,
        lock: Lock,
        patience: Duration,
    ) -> Result<Generation> {
        if lock.first > lock.last {
            return Err(Error::BadRange);
        }
        let (file, wanted) = (self.file(handle)?, Held { mount: self.id, handle, lock });
        let (start, patience) = (Instant::now(), patience.min(MAX_PATIENCE));
        loop {
            let unlocked = file.session.unlocked.notified();
            let mut state = file.session.lock().await;
            if lock.kind == LockKind::Unlocked {
                let rest = granted(&state.locks.own, wanted);
                return self.keep_locks(&mut state, rest).await.map(|()| state.generation);
            }
            file.check_fence(&state)?;
            if state.locks.own.iter().any(|row| row.is_weakened_by(&wanted))
                || !state.lingering_locks().is_empty()
            {
                self.commit(&mut state).await?;
            }
            let answer = self.take(&mut state, wanted).await;
            let (limit, pause) = match self.or_fence(&mut state, answer)? {
                Answer::Granted => return Ok(state.generation),
                Answer::HeldHere => (patience, patience),
                Answer::HeldElsewhere => (patience.max(RELEASE_LAG), self.pause_since(start)),
                Answer::Reserved => (HANDOVER, self.pause_since(start)),
            };
            if lock.space == LockSpace::File {
                // As on Linux, a conversion that must wait lets go first, or two could deadlock.
                let holder = (lock.space, lock.owner);
                self.drop_locks(&mut state, |it| (it.lock.space, it.lock.owner) == holder).await?;
            }
            drop(state);
            if start.elapsed() >= limit {
                return Err(Error::WouldBlock);
            }
            let _ = timeout_at((Instant::now() + pause).min(start + limit), unlocked).await;
        }
    }

    async fn take(&self, state: &mut Guard<'_>, wanted: Held) -> Result<Answer> {
        if state.locks.own.iter().any(|row| row.blocks(&wanted)) {
            return Ok(Answer::HeldHere);
        }
        let (session, mut attempts) = (state.session, Attempts::new(self));
        let is_busy = state.locks.reservation.note_lock();
        loop {
            // The first try hopes that neither the table nor the iblock has changed.
            let hopeful = attempts.is_first()
                && !self.has_own_locks(state.session.ino)
                && !state.locks.reservation.is_held
                && !state.locks.foreign.iter().any(|row| row.blocks(&wanted));
            if !hopeful {
                self.reread(state).await?;
            }
            let (own, mut foreign) =
                (granted(&state.locks.own, wanted), state.locks.foreign.clone());
            match self.live_blocker(&mut foreign, &wanted).await? {
                Some(row) if row.is_reservation() => {
                    return self.want(state, foreign).await.map(|()| Answer::Reserved);
                }
                Some(_) => return Ok(Answer::HeldElsewhere),
                None => {}
            }
            if own.len() + foreign.len() > MAX_ROWS {
                return Err(Error::TooManyLocks);
            }
            let mut latest = session.latest().ok_or(Error::Stale)?;
            if !state.locks.reservation.grants() {
                let mut batch = Batch::default();
                if hopeful {
                    batch.expect(Part::Iblock.of(session.ino), Some(latest.version));
                }
                // On a sequential volume it is the swap that brings a mount up to date.
                let reserves =
                    is_busy && hopeful && foreign.is_empty() && !self.options.is_sequential;
                let rows = if reserves { &reservation::rows(self.id) } else { &own };
                if !self.swap_table(state, &mut attempts, batch, rows, foreign).await? {
                    continue;
                }
                if reserves {
                    self.hold_reservation(state);
                } else if !hopeful {
                    // Until the caller is told that it has the lock, the table is ahead of `own`.
                    self.mark_stale(state);
                    latest = self.iblock(session.ino).await?;
                }
            }
            self.catch_up(state, latest).await?;
            state.locks.own = own;
            session.unlocked.notify_waiters();
            self.settle(state);
            return Ok(Answer::Granted);
        }
    }

    /// A lock of a live mount that is in the way. Dead mounts' rows are taken out of `foreign`.
    async fn live_blocker(&self, foreign: &mut Vec<Held>, wanted: &Held) -> Result<Option<Held>> {
        while let Some(&blocker) = foreign.iter().find(|row| row.blocks(wanted)) {
            if self.has_lease(blocker.mount).await? {
                return Ok(Some(blocker));
            }
            foreign.retain(|row| row.mount != blocker.mount);
        }
        Ok(None)
    }

    pub(super) async fn drop_locks(
        &self,
        state: &mut Guard<'_>,
        ends: impl Fn(&Held) -> bool,
    ) -> Result<()> {
        let rest = state.locks.own.iter().filter(|row| !ends(row)).copied().collect();
        self.keep_locks(state, rest).await
    }

    /// Commits, and gives up all but `rest`, even if the commit fails.
    async fn keep_locks(&self, state: &mut Guard<'_>, rest: Vec<Held>) -> Result<()> {
        if rest == state.locks.own {
            return Ok(());
        }
        if rest.len() > MAX_ROWS.max(state.locks.own.len()) {
            return Err(Error::TooManyLocks);
        }
        let (committed, own) = (self.commit(state).await, state.locks.own.clone());
        match (&committed, &mut state.pending) {
            // Other mounts can't be kept waiting until there is space.
            (Err(error), Some(_)) if error.is_lack_of_space() => self.give_up(state, error),
            (_, Some(pending)) if pending.lingering.is_empty() => pending.lingering = own,
            _ => {}
        }
        if committed != Err(Error::LockLost) {
            state.locks.own = rest;
        }
        state.session.unlocked.notify_waiters();
        if state.locks.reservation.grants() {
            return committed;
        }
        self.mark_stale(state);
        committed?;
        self.write_table(state).await
    }

    pub(super) async fn write_table(&self, state: &mut Guard<'_>) -> Result<()> {
        self.mark_stale(state);
        if !state.lingering_locks().is_empty() {
            self.commit(state).await?;
        }
        let mut attempts = Attempts::new(self);
        loop {
            let (own, foreign) = (state.locks.own.clone(), state.locks.foreign.clone());
            if self.swap_table(state, &mut attempts, Batch::default(), &own, foreign).await? {
                self.settle(state);
                return Ok(());
            }
            let reread = self.reread(state).await;
            self.or_fence(state, reread)?;
        }
    }

    /// False after a conflict.
    pub(super) async fn swap_table(
        &self,
        state: &mut Guard<'_>,
        attempts: &mut Attempts<'_>,
        mut batch: Batch,
        own: &[Held],
        foreign: Vec<Held>,
    ) -> Result<bool> {
        if self.has_own_locks(state.session.ino) {
            return Ok(true);
        }
        state.locks.reservation.end();
        let (key, rows) = (Part::Locks.of(state.session.ino), [own, &foreign].concat());
        batch.expect(key.clone(), state.locks.version);
        if rows.is_empty() {
            batch.delete(key);
        } else {
            batch.put(key, encode(&rows));
        }
        let version = attempts.commit(batch, &[]).await.inspect_err(|_| self.mark_stale(state))?;
        if version.is_some() {
            state.locks.version = version.filter(|_| !rows.is_empty());
            state.locks.foreign = foreign;
        }
        Ok(version.is_some())
    }

    /// Takes in a table that has just been read. Fails if this mount's locks were broken.
    pub(super) fn adopt_locks(
        &self,
        state: &mut Guard<'_>,
        table: Option<Versioned<Vec<Held>>>,
    ) -> Result<()> {
        state.locks.version = table.as_ref().map(|table| table.version);
        let rows = table.map(|table| table.value).unwrap_or_default().into_iter();
        let (listed, foreign): (Vec<_>, Vec<_>) = rows.partition(|row| row.mount == self.id);
        let is_broken = |own: &Held| listed.is_empty() || foreign.iter().any(|it| it.blocks(own));
        let is_lost = (listed != state.locks.own && state.locks.own.iter().any(is_broken))
            || state.lingering_locks().iter().any(is_broken);
        let locks = &mut state.locks;
        locks.foreign = foreign;
        locks.reservation.note_rows(&listed);
        if is_lost {
            locks.own.clear();
            state.session.unlocked.notify_waiters();
        }
        if listed != state.locks.own && !state.locks.reservation.is_held {
            self.mark_stale(state);
        }
        if is_lost { Err(Error::LockLost) } else { Ok(()) }
    }

    /// Writes made under a lock that is lost must never be committed.
    fn or_fence<T>(&self, state: &mut Guard<'_>, outcome: Result<T>) -> Result<T> {
        if matches!(outcome, Err(Error::LockLost)) { self.or_fail(state, outcome) } else { outcome }
    }

    /// The table may have other rows for this mount than `own`.
    pub(super) fn mark_stale(&self, state: &Guard<'_>) {
        if !self.has_own_locks(state.session.ino) {
            let hold = self.hold(state.session.ino);
            self.sessions.stale.lock().insert(hold.ino, hold);
        }
    }

    fn settle(&self, state: &Guard<'_>) {
        self.sessions.stale.lock().remove(&state.session.ino);
    }
}

/// Writes stale tables again, for as long as the proxy lives.
pub(crate) async fn mend_tables(local: Weak<Local>) {
    loop {
        sleep(MEND_PAUSE).await;
        let Some(local) = local.upgrade() else { return };
        let stale: Vec<_> = local.sessions.stale.lock().keys().copied().collect();
        for session in stale.into_iter().filter_map(|ino| local.sessions.find(ino)) {
            let mut state = session.lock().await;
            if !state.lingering_locks().is_empty() {
                continue;
            }
            let is_stale = local.sessions.stale.lock().contains_key(&session.ino);
            if is_stale && local.write_table(&mut state).await == Err(Error::Stale) {
                local.settle(&state);
            }
        }
    }
}
