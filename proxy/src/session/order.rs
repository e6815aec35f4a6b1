//! Which of a queue's waiters may go next. Nothing here does I/O.
//!
//! A ticket is *ready* if neither a held lock nor an earlier ready ticket conflicts with it. So a
//! waiter never stands behind one that is itself blocked, and the order adds no deadlock to those
//! that the locks have anyway.
//!
//! A ticket's *depth* is the number of earlier tickets that are sure to be served before it. Only
//! those that are *near* the front have to watch the queue.

use crate::format::{Held, Ticket};

/// The greatest depth that counts as near.
pub(super) const NEAR: usize = 3;

/// Where one ticket stands.
pub(super) struct Standing {
    /// A held lock that conflicts with it.
    pub holder: Option<Held>,
    /// An earlier ready ticket that conflicts with it.
    pub ahead: Option<Ticket>,
    pub depth: usize,
    /// Whether it must wait for a lock or a ticket of its own mount, whatever other mounts do.
    pub waits_here: bool,
}

impl Standing {
    pub fn of(ticket: &Ticket, queue: &[Ticket], held: &[Held]) -> Self {
        let wanted = &ticket.wanted;
        let earlier = queue.iter().take_while(|it| it.number != ticket.number);
        let (mut ready, mut depth, mut waits_here) = (Vec::<&Ticket>::new(), 0, false);
        for other in earlier {
            let mut holders = held.iter().filter(|it| it.blocks(&other.wanted)).peekable();
            if holders.peek().is_none() && !ready.iter().any(|it| it.wanted.blocks(&other.wanted)) {
                ready.push(other);
            }
            // An owner that extends its lock goes before those that wait for that lock.
            if precedes(other, ticket) && !holders.any(|it| it.has_owner_of(wanted)) {
                depth += 1;
                waits_here |= other.wanted.mount == wanted.mount;
            }
        }
        let mut holders = held.iter().filter(|it| it.blocks(wanted));
        let holder = holders.clone().next().copied();
        let ahead = ready.into_iter().find(|it| it.wanted.blocks(wanted)).copied();
        waits_here &= holder.is_some() || ahead.is_some();
        waits_here |= holders.any(|it| it.mount == wanted.mount);
        Self { holder, ahead, depth, waits_here }
    }

    pub fn is_ready(&self) -> bool {
        self.holder.is_none() && self.ahead.is_none()
    }
}

/// Whether the two conflict, and what is in the way of `earlier` is in the way of `later` too.
fn precedes(earlier: &Ticket, later: &Ticket) -> bool {
    let (part, whole) = (earlier.wanted.lock, later.wanted.lock);
    earlier.wanted.blocks(&later.wanted)
        && part.kind <= whole.kind
        && (whole.first <= part.first && part.last <= whole.last)
}

/// The tickets that a change of the queue brings near its front.
pub(super) fn newly_near<'a>(
    old: &'a [Ticket],
    new: &'a [Ticket],
) -> impl Iterator<Item = &'a Ticket> {
    let is_far = |queue: &[Ticket], ticket: &Ticket| {
        let earlier = queue.iter().take_while(|it| it.number != ticket.number);
        earlier.filter(|it| precedes(it, ticket)).nth(NEAR).is_some()
    };
    new.iter().filter(move |it| !is_far(new, it) && is_far(old, it) && old.contains(it))
}
