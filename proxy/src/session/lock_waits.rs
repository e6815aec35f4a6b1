//! Waiting for a lock in the order of arrival.
//!
//! A call may not last long, as a collection of garbage waits for all that are running. So a *wait*
//! is a series of calls, its *steps*, and keeps its place in the file's queue between them.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::handles::OpenFile;
use super::locking::{Answer, Locker, MAX_WAIT};
use super::queue::Place;
use super::slice::Claim;
use super::waiting::Holders;
use crate::error::Result;
use crate::format::{Held, Ticket};
use crate::{Error, Generation, Handle, Lock, LockKind};

/// A wait whose caller takes no further step for this long is over.
const ABANDONED: Duration = Duration::from_secs(1);
/// How long a step spends on the list of long waits before it goes on without.
const LONG_WAITS_TIMEOUT: Duration = Duration::from_secs(1);

/// A mount's waits, by handle and the caller's number. Their queues bound how many there are.
pub(super) type Waits = Mutex<HashMap<(Handle, u64), Arc<Wait>>>;

pub(super) struct Wait {
    place: Place,
    /// Its place in the list of long waits, once it is checked for deadlocks.
    long_place: Mutex<Option<Place>>,
    steps: AtomicU64,
    /// Its depth when its last step began. While that falls, it is not checked for deadlocks.
    depth: AtomicUsize,
    is_ended: watch::Sender<bool>,
}

impl Locker {
    pub async fn wait_lock(
        &self,
        handle: Handle,
        lock: Lock,
        waiter: u64,
        finds_deadlocks: bool,
    ) -> Result<Generation> {
        if lock.kind == LockKind::Unlocked || lock.first > lock.last {
            return self.set_lock(handle, lock, Duration::ZERO).await;
        }
        let (file, wanted) =
            (self.table.file(handle)?, Held { mount: self.metadata.mount, handle, lock });
        let wait = self.resume(&file, wanted, waiter)?;
        let steps = wait.steps.fetch_add(1, Ordering::Relaxed) + 1;
        let outcome = self.step(&file, &wait, finds_deadlocks).await;
        if outcome != Err(Error::WouldBlock) || *wait.is_ended.borrow() {
            self.forget((handle, waiter), &wait);
            self.leave(wait, outcome.is_ok()).await;
            return outcome;
        }
        let (locker, wait) = (self.me.clone(), Arc::downgrade(&wait));
        tokio::spawn(async move {
            sleep(ABANDONED).await;
            if let Some((locker, wait)) = locker.upgrade().zip(wait.upgrade())
                && wait.steps.load(Ordering::Relaxed) == steps
            {
                locker.forget((handle, waiter), &wait);
            }
        });
        outcome
    }

    pub async fn end_lock_wait(&self, handle: Handle, waiter: u64) -> Result<()> {
        let wait = self.waits.lock().remove(&(handle, waiter));
        if let Some(wait) = wait {
            wait.is_ended.send_replace(true);
            self.leave(wait, false).await;
        }
        Ok(())
    }

    /// The wait that an earlier step began, or a new one at the end of the queue.
    fn resume(&self, file: &OpenFile, wanted: Held, waiter: u64) -> Result<Arc<Wait>> {
        let (mut waits, id) = (self.waits.lock(), (wanted.handle, waiter));
        if let Some(wait) = waits.get(&id).filter(|wait| wait.place.ticket.wanted == wanted) {
            return Ok(wait.clone());
        }
        let (number, ino) = (self.metadata.committer.unique(), file.session.ino);
        let place = self.flusher.lock_queue(ino).enter(Ticket { number, ino, wanted })?;
        let (long_place, steps, is_ended) = Default::default();
        let wait = Arc::new(Wait { place, long_place, steps, depth: usize::MAX.into(), is_ended });
        waits.insert(id, wait.clone());
        Ok(wait)
    }

    fn forget(&self, id: (Handle, u64), wait: &Arc<Wait>) {
        let mut waits = self.waits.lock();
        if waits.get(&id).is_some_and(|it| Arc::ptr_eq(it, wait)) {
            waits.remove(&id);
        }
    }

    /// Other mounts must not take the owner for blocked once it runs again.
    async fn leave(&self, wait: Arc<Wait>, is_served: bool) {
        let was_long = wait.long_place.lock().take().is_some();
        if let Some(wait) = Arc::into_inner(wait).filter(|_| is_served) {
            wait.place.note_served();
        }
        if was_long {
            self.long_waits.published(LONG_WAITS_TIMEOUT).await;
        }
    }

    async fn step(
        &self,
        file: &OpenFile,
        wait: &Wait,
        finds_deadlocks: bool,
    ) -> Result<Generation> {
        let (place, deadline) = (&wait.place, Instant::now() + MAX_WAIT);
        let mut is_first_try = true;
        loop {
            let mut unlocked = pin!(file.session.unlocked.notified());
            let mut state = file.session.lock().await;
            let answer = self.try_lock(file, &mut state, place.ticket.wanted, Some(place)).await?;
            let foreign = match &answer {
                Answer::Granted => return Ok(state.generation),
                Answer::Queued(foreign) => foreign,
                _ => &state.locks.foreign,
            };
            let locks = [&state.locks.own[..], foreign].concat();
            let holders = Holders { locks, version: state.locks.version };
            drop(state);
            if std::mem::take(&mut is_first_try) {
                place.queue.restate(&place.ticket);
                let depth = place.standing(&holders.locks).depth;
                let has_advanced = depth < wait.depth.swap(depth, Ordering::Relaxed);
                if finds_deadlocks && !has_advanced && Box::pin(self.is_stuck(wait)).await {
                    return Err(Error::Deadlock);
                }
            }
            let mut is_ended = wait.is_ended.subscribe();
            let woken = async {
                tokio::select! {
                    biased;
                    () = &mut unlocked => {}
                    _ = is_ended.wait_for(|it| *it) => {}
                }
            };
            Box::pin(place.wait(&self.metadata, Some(holders), woken, deadline)).await?;
            if *wait.is_ended.borrow() || Instant::now() >= deadline {
                return Err(Error::WouldBlock);
            }
        }
    }

    /// Whether the wait closes a cycle. If that can't be found out now, the next step tries again.
    async fn is_stuck(&self, wait: &Wait) -> bool {
        let ticket = wait.place.ticket;
        {
            let mut long_place = wait.long_place.lock();
            if long_place.is_none() {
                *long_place = self.long_waits.join(ticket, Claim::Once).ok();
            }
        }
        self.long_waits.publish();
        let search = async {
            self.long_waits.published(LONG_WAITS_TIMEOUT).await;
            self.closes_cycle(&ticket).await
        };
        timeout(LONG_WAITS_TIMEOUT, search).await == Ok(Ok(true))
    }
}
