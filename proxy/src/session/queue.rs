//! Queues of waiters, and the records that show them to other mounts.
//!
//! Each waiter has a *ticket*. A mount's own list of its tickets is the truth, and a background task
//! *publishes* that list, by compare-and-swap of the queue's record. No call fails if that does.
//!
//! A queue is only advice about who should try next. Whoever ignores it, as older mounts do, or
//! misreads it, is still held to the versions of the lock table and the iblock.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use weftfs_kv_client::{Batch, Key, Outcome, Record, RecordStore, Version};

use super::order::newly_near;
use super::slice::{Claim, Served};
use crate::Error;
use crate::error::Result;
use crate::format::{MountId, Ticket, decode, encode, keys};
use crate::metadata::{Metadata, get};

/// A record has no more tickets than this. Any others wait behind those, unpublished.
const MAX_STORED: usize = 1024;
const MAX_OWN: usize = 16 << 10;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF_MS: u64 = 8;
/// Tickets that were read longer ago than this have probably been served.
const FRESH: Duration = Duration::from_millis(50);

type Open = Arc<Mutex<HashMap<Key, Weak<Queue>>>>;

/// The queues that a mount has in use. A queue outlives its session until its tickets are withdrawn.
pub(super) struct Queues {
    metadata: Arc<Metadata>,
    open: Open,
}

impl Queues {
    pub fn new(metadata: Arc<Metadata>) -> Self {
        Self { metadata, open: Open::default() }
    }

    /// The queue whose record is at `key`. Unless it `is_shared`, it never uses that record.
    pub fn at(&self, key: Key, is_shared: bool) -> Arc<Queue> {
        let mut open = self.open.lock();
        open.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let queue = Arc::new(Queue {
                key: key.clone(),
                is_shared,
                changed: Notify::new(),
                served: Mutex::default(),
                mount: self.metadata.mount,
                metadata: Arc::downgrade(&self.metadata),
                open: self.open.clone(),
                known: Mutex::default(),
            });
            open.insert(key, Arc::downgrade(&queue));
            queue
        })
    }
}

pub(super) struct Queue {
    pub key: Key,
    pub is_shared: bool,
    /// Notified when this mount withdraws a ticket, and when it has tried to publish.
    pub changed: Notify,
    /// Locked before `known`, as it may drop a place.
    pub served: Mutex<Option<Served>>,
    mount: MountId,
    metadata: Weak<Metadata>,
    open: Open,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// The record as last read or written, with its version and the time of that.
    stored: Vec<Ticket>,
    version: Option<Version>,
    seen: Option<Instant>,
    /// This mount's tickets, oldest first. The first `public` of them are to be in the record.
    own: Vec<Ticket>,
    public: usize,
    /// Other mounts' tickets that are to be taken out of the record.
    evicted: Vec<Ticket>,
    swaps: Swaps,
    is_publishing: bool,
}

/// How often this mount has written a queue's record. It tells whether a read has been overtaken.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Swaps(u64);

impl Known {
    /// The stored tickets that are still wanted, and then those of `own` that are not among them.
    fn merged(&self, mount: MountId, own: &[Ticket]) -> Vec<Ticket> {
        let live: HashMap<_, _> = self.own.iter().map(|it| (it.number, it)).collect();
        let stored: HashSet<_> = self.stored.iter().map(|it| it.number).collect();
        let wanted = self.stored.iter().filter_map(|ticket| match ticket.wanted.mount == mount {
            true => live.get(&ticket.number).copied(),
            false => (!self.evicted.contains(ticket)).then_some(ticket),
        });
        wanted.chain(own.iter().filter(|own| !stored.contains(&own.number))).copied().collect()
    }

    /// What the record should be, if it is not that already.
    fn next(&self, mount: MountId) -> Option<Vec<Ticket>> {
        let mut next = self.merged(mount, &self.own[..self.public]);
        next.truncate(MAX_STORED);
        // A record without tickets is one that can't be decoded.
        (next != self.stored || (next.is_empty() && self.version.is_some())).then_some(next)
    }

    fn adopt(&mut self, tickets: Vec<Ticket>, version: Option<Version>) {
        if version.is_none() || version >= self.version {
            self.evicted.retain(|ticket| tickets.contains(ticket));
            (self.stored, self.version, self.seen) = (tickets, version, Some(Instant::now()));
        }
    }
}

impl Queue {
    /// All tickets as far as this mount knows, in the order in which they are served.
    pub fn tickets(&self) -> Vec<Ticket> {
        let known = self.known.lock();
        known.merged(self.mount, &known.own)
    }

    pub fn version(&self) -> Option<Version> {
        self.known.lock().version
    }

    pub fn is_stored(&self, ticket: &Ticket) -> bool {
        self.known.lock().stored.contains(ticket)
    }

    /// Whether other mounts had tickets a moment ago.
    pub fn is_crowded(&self) -> bool {
        let known = self.known.lock();
        known.seen.is_some_and(|seen| seen.elapsed() < FRESH)
            && known.stored.iter().any(|ticket| ticket.wanted.mount != self.mount)
    }

    /// To be called before the read whose result goes to [`Self::note`].
    pub fn swaps(&self) -> Swaps {
        self.known.lock().swaps
    }

    /// Takes in a read of the record. One that can't be decoded counts as empty, and is replaced.
    pub fn note(self: &Arc<Self>, before: Swaps, record: Option<Record>) {
        let mut known = self.known.lock();
        if self.is_shared && (record.is_some() || known.swaps == before) {
            let tickets = record.as_ref().and_then(|it| decode(&it.value).ok());
            known.adopt(tickets.unwrap_or_default(), record.map(|it| it.version));
            self.publish_changes(&mut known);
        }
    }

    pub async fn read(self: &Arc<Self>, store: &dyn RecordStore) -> Result<()> {
        if self.is_shared {
            let before = self.swaps();
            let [record] = get(store, [self.key.clone()]).await?;
            self.note(before, record);
        }
        Ok(())
    }

    /// Puts a ticket at the end of the queue. Other mounts don't see it until [`Self::publish`].
    pub fn join(self: &Arc<Self>, ticket: Ticket, claim: Claim) -> Result<Place> {
        let mut known = self.known.lock();
        if known.own.len() >= MAX_OWN {
            return Err(Error::TooManyLocks);
        }
        known.own.push(ticket);
        let (since, ahead) = (Instant::now(), Mutex::default());
        Ok(Place { queue: self.clone(), ticket, claim, since, ahead })
    }

    /// Replaces this mount's ticket of the same number, as a place that is kept may pass to another handle.
    pub fn restate(self: &Arc<Self>, ticket: &Ticket) {
        let mut known = self.known.lock();
        let own = known.own.iter_mut().find(|it| it.number == ticket.number);
        if let Some(own) = own.filter(|own| **own != *ticket) {
            *own = *ticket;
            self.publish_changes(&mut known);
        }
    }

    /// Begins to show other mounts all tickets that this one has now.
    pub fn publish(self: &Arc<Self>) {
        let mut known = self.known.lock();
        if known.public < known.own.len() {
            known.public = known.own.len();
            self.publish_changes(&mut known);
        }
    }

    /// Takes out another mount's tickets. If that mount is alive, it puts them back at the end.
    pub fn evict(self: &Arc<Self>, mount: MountId) {
        let mut known = self.known.lock();
        let is_new = |it: &&Ticket| it.wanted.mount == mount && !known.evicted.contains(it);
        let tickets: Vec<_> = known.stored.iter().filter(is_new).copied().collect();
        known.evicted.extend(tickets);
        self.publish_changes(&mut known);
    }

    /// Waits up to `limit` for the record to be as this mount wants it.
    pub async fn published(&self, limit: Duration) {
        let ended = async {
            loop {
                let changed = self.changed.notified();
                if !self.known.lock().is_publishing {
                    return;
                }
                changed.await;
            }
        };
        let _ = timeout(limit, ended).await;
    }

    fn publish_changes(self: &Arc<Self>, known: &mut Known) {
        if self.is_shared
            && !known.is_publishing
            && known.next(self.mount).is_some()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            known.is_publishing = true;
            runtime.spawn(self.clone().keep_publishing());
        }
    }

    /// Runs until the record is as this mount wants it, or the mount has ended.
    async fn keep_publishing(self: Arc<Self>) {
        let (mut conflicts, mut has_failed, mut must_read) = (0, false, false);
        while let Some(metadata) = self.metadata.upgrade() {
            let store = if has_failed { &metadata.background } else { &metadata.records };
            let round = async {
                if must_read {
                    self.read(&*metadata.background).await?;
                }
                self.swap(&**store).await
            };
            let (outcome, jitter) = (round.await, metadata.committer.unique());
            drop(metadata);
            self.changed.notify_waiters();
            must_read = !matches!(outcome, Ok(Some(Outcome::Applied(_))));
            match outcome {
                Ok(None) => return,
                Ok(Some(Outcome::Applied(_))) => conflicts = 0,
                Ok(Some(Outcome::Conflict)) => {
                    conflicts += 1;
                    if conflicts > 2 {
                        sleep(Duration::from_millis(jitter % LONGEST_BACKOFF_MS)).await;
                    }
                }
                Err(error) => {
                    tracing::debug!("cannot write a queue of waiters yet: {error}");
                    has_failed = true;
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    /// Tries once to replace the record. `None` means that there is no need, and ends the publishing.
    async fn swap(&self, store: &dyn RecordStore) -> Result<Option<Outcome>> {
        let mut batch = Batch::default();
        let next = {
            let mut known = self.known.lock();
            let Some(next) = known.next(self.mount) else {
                known.is_publishing = false;
                return Ok(None);
            };
            batch.expect(self.key.clone(), known.version);
            if next.is_empty() {
                batch.delete(self.key.clone());
            } else {
                batch.put(self.key.clone(), encode(&next));
            }
            // The waiters in the list of long waits sleep in their own files' queues.
            if self.key != keys::long_waits() {
                for ticket in newly_near(&known.stored, &next) {
                    batch.delete(keys::bell(ticket.ino, ticket.number));
                }
            }
            next
        };
        let outcome = store.commit(batch).await?;
        if let Outcome::Applied(version) = outcome {
            let (mut known, version) = (self.known.lock(), (!next.is_empty()).then_some(version));
            known.swaps.0 += 1;
            known.adopt(next, version);
        }
        Ok(Some(outcome))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let mut open = self.open.lock();
        if open.get(&self.key).is_some_and(|queue| queue.strong_count() == 0) {
            open.remove(&self.key);
        }
    }
}

/// A waiter's place in a queue. Dropping it withdraws the ticket.
pub(super) struct Place {
    pub queue: Arc<Queue>,
    pub ticket: Ticket,
    pub claim: Claim,
    pub since: Instant,
    /// The ticket of another mount that this one is letting go first, and since when.
    pub ahead: Mutex<Option<(Ticket, Instant)>>,
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut known = self.queue.known.lock();
        if let Some(at) = known.own.iter().position(|own| own.number == self.ticket.number) {
            known.own.remove(at);
            known.public -= usize::from(at < known.public);
        }
        self.queue.publish_changes(&mut known);
        drop(known);
        self.queue.changed.notify_waiters();
    }
}
