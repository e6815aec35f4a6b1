//! Waiting in a queue until one's ticket is ready.
//!
//! A waiter behind a lock or a ticket of its own mount is woken by that mount. One that is near the
//! front reads the queue and the lock table again and again. One further back sleeps until its
//! *bell* is rung: it takes a read lease on a key that is never stored, and the mount that brings it
//! near the front deletes that key, which revokes the lease. A mount without leases instead sleeps
//! for half of the time that the tickets before it are expected to take.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use weftfs_kv_client::Version;

use super::order::{NEAR, Standing};
use super::queue::Place;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Held, Ticket, keys, parse};
use crate::metadata::{Metadata, get};

/// A ticket that is ready for this long, and is not served, is taken to be a dead mount's.
pub(super) const READY_TIMEOUT: Duration = Duration::from_millis(500);
/// A wait that involves no other mount is published only once it has lasted this long.
const PRIVATE_WAIT: Duration = Duration::from_millis(50);
const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
/// The longest pause between two reads, for each step of a waiter's depth.
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// How often a sleeping waiter looks at the lease on its bell, which takes no message.
const BELL_PAUSE: Duration = Duration::from_millis(4);

/// The locks that a waiter knows to be held.
pub(super) struct Holders {
    /// This mount's, and then those of other mounts as of `version` of the table.
    pub locks: Vec<Held>,
    pub version: Option<Version>,
}

/// How fast the queue has moved for one waiter.
struct Pace {
    depth: usize,
    moved: Instant,
}

impl Pace {
    /// When a waiter that has just found itself at `depth` reads again.
    fn next_read(&mut self, depth: usize) -> Instant {
        let (now, served) = (Instant::now(), self.depth.saturating_sub(depth) as u32);
        let each = (now - self.moved) / served.max(1);
        if depth != self.depth {
            (self.depth, self.moved) = (depth, now);
        }
        let steps = depth.max(1) as u32;
        now + SHORTEST_PAUSE + (each * (2 * steps - 1) / 4).min(LONGEST_PAUSE * steps)
    }
}

impl Place {
    pub fn standing(&self, held: &[Held]) -> Standing {
        Standing::of(&self.ticket, &self.queue.tickets(), held)
    }

    /// Returns when it is worth trying again: the ticket is ready, `woken` has ended, or it is `deadline`.
    /// A waiter for a lock gives its `holders`.
    pub async fn wait(
        &self,
        metadata: &Metadata,
        mut holders: Option<Holders>,
        woken: impl Future<Output = ()>,
        deadline: Instant,
    ) -> Result<()> {
        let (queue, bell) = (&self.queue, keys::bell(self.ticket.ino, self.ticket.number));
        let (mut woken, mut next_read) = (pin!(woken), None);
        let mut pace = Pace { depth: 0, moved: Instant::now() };
        loop {
            let changed = queue.changed.notified();
            let standing = self.standing(holders.as_ref().map_or(&[][..], |it| &it.locks[..]));
            if standing.is_ready() || Instant::now() >= deadline {
                return Ok(());
            }
            let limit = deadline.min(self.publish_when_due(&standing).unwrap_or(deadline));
            let reads = queue.is_shared && !standing.waits_here;
            let overdue = self.evict_when_due(standing.ahead.filter(|_| reads));
            let limit = limit.min(overdue.unwrap_or(limit));
            let is_far = standing.depth > NEAR && queue.is_stored(&self.ticket);
            let has_bell = is_far && metadata.cache.is_leased(&bell);
            let read_at = *next_read.get_or_insert_with(|| pace.next_read(standing.depth));
            let pause = async {
                if !reads {
                    sleep_until(limit).await;
                } else if !has_bell {
                    sleep_until(read_at.min(limit)).await;
                } else {
                    while metadata.cache.is_leased(&bell) && Instant::now() < limit {
                        sleep(BELL_PAUSE).await;
                    }
                }
            };
            tokio::select! {
                biased;
                () = &mut woken => return Ok(()),
                () = pause => {}
                () = changed => continue,
            }
            if !reads {
                continue;
            }
            // The lease comes before the read, so that no ring is missed.
            if is_far && !has_bell && metadata.cache.is_enabled() {
                get(&*metadata.records, [bell.clone()]).await?;
            }
            next_read = None;
            match &mut holders {
                None => queue.read(&*metadata.background).await?,
                Some(holders) => {
                    if self.read_with_table(metadata, holders).await? {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Publishes the ticket, or says when to do that.
    fn publish_when_due(&self, standing: &Standing) -> Option<Instant> {
        let mut causes = standing.holder.iter().chain(standing.ahead.iter().map(|it| &it.wanted));
        let due = self.since + PRIVATE_WAIT;
        if causes.all(|it| it.mount == self.ticket.wanted.mount)
            && !self.queue.is_crowded()
            && Instant::now() < due
        {
            return Some(due);
        }
        self.queue.publish();
        None
    }

    /// Evicts the mount of `ahead` if that ticket has been ready for too long, or says when to look again.
    fn evict_when_due(&self, ahead: Option<Ticket>) -> Option<Instant> {
        let (mut noted, now) = (self.ahead.lock(), Instant::now());
        let ahead = ahead.filter(|it| it.wanted.mount != self.ticket.wanted.mount);
        noted.take_if(|(ticket, _)| Some(*ticket) != ahead);
        let (ticket, since) = *noted.get_or_insert((ahead?, now));
        if now < since + READY_TIMEOUT {
            return Some(since + READY_TIMEOUT);
        }
        self.queue.evict(ticket.wanted.mount);
        Some(now)
    }

    /// Reads the queue and the lock table, and returns whether another mount has reserved the file.
    /// The reads take no lease, which would slow the writers.
    async fn read_with_table(&self, metadata: &Metadata, holders: &mut Holders) -> Result<bool> {
        let (before, mount) = (self.queue.swaps(), metadata.mount);
        let keys = [self.queue.key.clone(), Part::Locks.of(self.ticket.ino)];
        let [queue, table] = get(&*metadata.background, keys).await?;
        self.queue.note(before, queue);
        // The holders may leave out dead mounts' locks, which an unchanged table must not bring back.
        let version = table.as_ref().map(|table| table.version);
        if std::mem::replace(&mut holders.version, version) == version {
            return Ok(false);
        }
        let entries = parse::<Vec<Held>>(table)?.into_iter().flat_map(|table| table.value);
        holders.locks.retain(|entry| entry.mount == mount);
        holders.locks.extend(entries.filter(|entry| entry.mount != mount));
        Ok(holders.locks.iter().any(Held::is_reservation))
    }
}
