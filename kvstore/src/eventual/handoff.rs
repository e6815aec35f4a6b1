//! Hinted handoff: a replica keeps a hint of each key that it writes, until all others have it.
//!
//! Hints are in the order of their stamps, and are pushed at once to the replicas that answer, so
//! they are the everyday replication too. A key that is written again moves its hint to the end, so
//! there are about as many as keys, however long a replica is away. The receiver syncs and
//! acknowledges at its next tick, as no client waits for that.

use std::collections::VecDeque;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::replica::{Edits, Replica};
use super::{Message, Named, Output};
use crate::engine::Change;
use crate::engine::keys::{self, Rack};
use crate::{EngineKind, MAX_KEY_BYTES, NodeError, NodeId};

const PUSH_BYTES: usize = 256 << 10;
/// Pushed to one replica and not yet acknowledged.
const WINDOW_BYTES: usize = 1 << 20;
/// Pushing stops after this long without progress, until the replica is heard from.
const ACK_TICKS: u32 = 10;
const SILENCE_TICKS: u32 = 30;
const TRIM_KEYS_PER_TICK: usize = 4000;

/// A place among a replica's hints.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    stamp: u64,
    name: Bytes,
}

impl Position {
    fn after(stamp: u64) -> Self {
        Self { stamp: stamp.saturating_add(1), name: Bytes::new() }
    }
}

/// How far one replica has another's hints.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    next: Position,
    /// It has every write up to this stamp. That is known only at the end of the hints, since an
    /// early one may have moved there.
    pub through: u64,
}

impl Mark {
    /// Of one that has all of a replica whose last stamp is `clock`.
    pub(super) fn complete(clock: u64) -> Self {
        Self { next: Position::after(clock), through: clock }
    }
}

/// The registers of the hints from `first` up to `next`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Push {
    first: Position,
    next: Position,
    is_last: bool,
    registers: Vec<Named>,
}

/// What a replica knows of another. None of it has to survive a restart.
#[derive(Default)]
pub(super) struct Peer {
    acked: Mark,
    /// Where the next push starts. `None` until the peer is heard from.
    sent: Option<Position>,
    /// The end and the size of each push that awaits its acknowledgement.
    flights: VecDeque<(Position, usize)>,
    waited_ticks: u32,
    silent_ticks: u32,
    keeps_up: bool,
    pub is_owed_an_ack: bool,
    /// Every replica has what this one coordinated up to here.
    pub stable: u64,
    pub is_in_memory: bool,
}

impl Peer {
    pub fn with(engine: EngineKind) -> Self {
        Self { is_in_memory: !engine.is_durable(), ..Self::default() }
    }

    pub fn acknowledge(&mut self, mark: Mark, clock: u64) {
        // It has forgotten. It gets the hints that are left, and anti-entropy brings the rest.
        // A replica on disk is believed only after a silence, as its marks may arrive out of order.
        let may_forget = self.is_in_memory || self.silent_ticks > SILENCE_TICKS;
        if may_forget && mark.next < self.acked.next {
            (self.acked, self.sent) = Default::default();
            self.flights.clear();
        }
        if mark.through > clock || mark.next > Position::after(clock) || mark.next < self.acked.next
        {
            return;
        }
        self.silent_ticks = 0;
        let has_moved = self.sent.is_some() && mark.through > self.acked.through;
        self.keeps_up |= mark.through == clock || has_moved;
        while self.flights.pop_front_if(|(end, _)| *end <= mark.next).is_some() {
            self.waited_ticks = 0;
        }
        self.sent = self.sent.take().max(Some(mark.next.clone()));
        self.acked = mark;
    }

    pub fn tick(&mut self) {
        self.silent_ticks = self.silent_ticks.saturating_add(1);
        self.waited_ticks = if self.flights.is_empty() { 0 } else { self.waited_ticks + 1 };
        if self.waited_ticks > ACK_TICKS || self.silent_ticks > SILENCE_TICKS {
            // One that still answers has lost a push, and is sent all from there at once.
            self.sent = (self.silent_ticks < ACK_TICKS).then(|| self.acked.next.clone());
            self.keeps_up = false;
            self.flights.clear();
        }
    }

    pub fn is_behind(&self) -> bool {
        !self.keeps_up
    }

    /// For a partition that has just been made, where there is nothing to ask about first.
    pub fn start_afresh(&mut self) {
        (self.sent, self.keeps_up) = (Some(Position::default()), true);
    }
}

impl Replica {
    /// Every replica has on disk what this one coordinated up to here.
    pub fn stable(&self) -> u64 {
        self.peers.values().map(|peer| peer.acked.through).fold(self.progress.clock, u64::min)
    }

    fn hint(&self, stamp: u64, name: &[u8]) -> Vec<u8> {
        self.shelf.key(Rack::Hints, &[&stamp.to_be_bytes(), name])
    }

    pub fn hints_for(&self, edits: &Edits, stamp: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        for (name, [old, _]) in edits.0.iter().filter(|_| !self.peers.is_empty()) {
            let earlier =
                old.slot(self.me).filter(|slot| (self.trimmed + 1..stamp).contains(&slot.stamp));
            changes.extend(earlier.map(|slot| (self.hint(slot.stamp, name), None)));
            changes.push((self.hint(stamp, name), Some(Vec::new())));
        }
        changes
    }

    pub fn trim_hints(&mut self) -> Result<(), NodeError> {
        let stable = self.stable();
        if stable > self.trimmed {
            let range = self.hint(self.trimmed, &[])..self.hint(stable + 1, &[]);
            self.trimmed = match self.shelf.engine.purge(range, TRIM_KEYS_PER_TICK)? {
                Some(rest) => keys::numbered(keys::eventual_rest(rest.start))?.0.saturating_sub(1),
                None => stable,
            };
        }
        Ok(())
    }

    fn push_from(&self, first: Position) -> Result<(Push, usize), NodeError> {
        let end = Position::after(self.progress.clock);
        let range = self.hint(first.stamp, &first.name)..self.hint(end.stamp, &[]);
        let (mut push, mut bytes) =
            (Push { first, next: end, is_last: true, registers: vec![] }, 0);
        for pair in self.shelf.engine.scan(range) {
            let (stamp, name) = keys::numbered(keys::eventual_rest(pair?.0))?;
            if bytes > PUSH_BYTES {
                (push.next, push.is_last) = (Position { stamp, name }, false);
                break;
            }
            let register = self.shelf.register(&name)?;
            bytes += name.len() + register.size_bytes();
            push.registers.push((name, register));
        }
        Ok((push, bytes))
    }

    /// Pushes to each replica what it has not been sent, as far as its window goes.
    pub fn hand_off(&mut self, out: &mut Output) -> Result<(), NodeError> {
        // The others may not know a new partition yet, and an empty push that is lost leaves a gap.
        if self.progress.clock == 0 || self.seat.is_importing() {
            return Ok(());
        }
        let end = Position::after(self.progress.clock);
        // Replicas that keep up all want the same.
        let mut last: Option<(Push, usize)> = None;
        let mut peers = std::mem::take(&mut self.peers);
        for (node, peer) in &mut peers {
            while let Some(first) = peer.sent.clone().filter(|sent| *sent < end)
                && peer.flights.iter().map(|(_, bytes)| bytes).sum::<usize>() < WINDOW_BYTES
            {
                let same = last.take().filter(|(push, _)| push.first == first);
                let (push, bytes) = last.insert(same.map_or_else(|| self.push_from(first), Ok)?);
                peer.flights.push_back((push.next.clone(), *bytes));
                peer.sent = Some(push.next.clone());
                self.send(*node, Message::Push(push.clone()), out);
            }
        }
        self.peers = peers;
        Ok(())
    }

    pub fn take_push(&mut self, from: NodeId, push: Push) -> Result<(), NodeError> {
        if !self.accepts(&push.registers) || push.next.name.len() > MAX_KEY_BYTES {
            return Ok(());
        }
        let (edits, _) = self.merged(&push.registers)?;
        let mark = self.progress.marks.entry(from).or_default();
        // After a gap the registers are still of use, but say nothing of those before them.
        if (&push.first..&push.next).contains(&&mark.next) {
            if push.is_last {
                mark.through = push.next.stamp.saturating_sub(1);
            }
            mark.next = push.next;
        }
        self.peers.entry(from).and_modify(|peer| peer.is_owed_an_ack = true);
        self.store(&edits, Vec::new())
    }
}
