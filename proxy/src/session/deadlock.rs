//! Finding cycles of owners that wait for each other's locks, over all files and mounts.
//!
//! A wait that has not advanced for a step, and whose owner is a process, is added to the volume's one list
//! of *long waits*. It then follows the holders of the locks in its way, to their own waits, and so
//! on. It follows only waits that are before it in the list, so just the last one of a cycle fails.
//!
//! The list is read before the lock tables and again after them. An owner whose wait is in both
//! readings was blocked all the while, and so its locks were all held at one instant.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::lease;
use super::locking::Locker;
use crate::Ino;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Held, Ticket, parse};
use crate::metadata::get;

/// The locks that are held on one file, and the tickets of those that wait there.
#[derive(Default)]
struct File {
    held: Vec<Held>,
    queue: Vec<Ticket>,
}

impl Locker {
    /// It only reads, and without leases, so it may be dropped at any point.
    pub(super) async fn closes_cycle(&self, ticket: &Ticket) -> Result<bool> {
        let (store, mount) = (&*self.metadata.background, self.metadata.mount);
        self.long_waits.read(store).await?;
        let mut earlier = self.long_waits.tickets();
        earlier.truncate(earlier.iter().position(|it| it == ticket).unwrap_or(0));
        // A dead mount's waits come to the front of the list, and are taken out there.
        if let Some(oldest) = earlier.first().map(|it| it.wanted.mount).filter(|it| *it != mount)
            && !lease::is_alive(store, oldest).await?
        {
            self.long_waits.evict(oldest);
        }
        let Some(cycle) = self.find_cycle(ticket, earlier).await? else { return Ok(false) };
        for Ticket { wanted, .. } in &cycle {
            if wanted.mount != mount && !lease::is_alive(store, wanted.mount).await? {
                return Ok(false);
            }
        }
        self.long_waits.read(store).await?;
        let still_waiting = self.long_waits.tickets();
        Ok(cycle.iter().all(|it| still_waiting.contains(it)))
    }

    /// The waits of a cycle that leads from `start` through some of `others` back to its owner.
    async fn find_cycle(
        &self,
        start: &Ticket,
        mut others: Vec<Ticket>,
    ) -> Result<Option<Vec<Ticket>>> {
        if others.is_empty() {
            return Ok(None);
        }
        // Each wait that has been reached, with the index of the one that it was reached from.
        let mut reached: Vec<(Ticket, Option<usize>)> = vec![(*start, None)];
        let (mut files, mut at) = (HashMap::<Ino, File>::new(), 0usize);
        while let Some(&(ticket, _)) = reached.get(at) {
            let file = match files.entry(ticket.ino) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(self.read_file(ticket.ino).await?),
            };
            // A mount may have failed to take a wait off the list, or have been slow to.
            let waits = ticket.wanted.mount == self.metadata.mount || file.queue.contains(&ticket);
            for holder in file.held.iter().filter(|it| waits && it.blocks(&ticket.wanted)) {
                if holder.has_owner_of(&start.wanted) {
                    let path = std::iter::successors(Some(at), |at| reached[*at].1);
                    return Ok(Some(path.map(|at| reached[at].0).collect()));
                }
                let its_waits = others.extract_if(.., |it| holder.has_owner_of(&it.wanted));
                reached.extend(its_waits.map(|it| (it, Some(at))));
            }
            at += 1;
        }
        Ok(None)
    }

    async fn read_file(&self, ino: Ino) -> Result<File> {
        let mut file = File::default();
        if !self.table.has_own_locks(ino) {
            let keys = [Part::Locks.of(ino), Part::LockQueue.of(ino)];
            let [table, queue] = get(&*self.metadata.background, keys).await?;
            file.held = parse(table)?.map(|it| it.value).unwrap_or_default();
            file.held.retain(|it| it.mount != self.metadata.mount && !it.is_reservation());
            file.queue = parse(queue)?.map(|it| it.value).unwrap_or_default();
        }
        if let Some(session) = self.table.find(ino) {
            file.held.extend_from_slice(&session.lock().await.locks.own);
        }
        Ok(file)
    }
}
