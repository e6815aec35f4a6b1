//! Hinted handoff: a replica keeps a **hint** for each key that it writes, until all others have the write.
//!
//! Hints are ordered by stamp, and are pushed at once to the replicas that answer, so they are also the
//! normal replication path. Rewriting a key moves its hint to the end, so there is about one hint per key,
//! however long a replica is down. The receiver syncs and acknowledges at its next tick, as no client waits
//! for that. The acknowledgement is a **mark**: the position in the sender's hints that it has reached.

use std::collections::VecDeque;

use weftfs_kv_core::wire::eventual::{Mark, Message, Position, Push};
use weftfs_kv_core::{EngineKind, MAX_KEY_BYTES, NodeError, NodeId};

use super::Output;
use super::replica::{Edits, Replica};
use crate::engine::keys::KeyKind;
use crate::engine::{Change, keys};

const PUSH_BYTES: usize = 256 << 10;
/// The most unacknowledged bytes that may be in flight to one replica.
const WINDOW_BYTES: usize = 1 << 20;
/// Pushing stops after this long without progress, until the replica is heard from.
const ACK_TICKS: u32 = 10;
const SILENCE_TICKS: u32 = 30;
const TRIM_KEYS_PER_TICK: usize = 4000;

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
    /// The stamp up to which every replica has the writes that this peer coordinated.
    pub stable: u64,
    pub is_in_memory: bool,
}

impl Peer {
    pub fn with(engine: EngineKind) -> Self {
        Self { is_in_memory: !engine.is_durable(), ..Self::default() }
    }

    pub fn acknowledge(&mut self, mark: Mark, clock: u64) {
        // A mark that goes back means that the peer lost data. It gets the remaining hints, and the rest by
        // anti-entropy. Marks may be reordered, so for a disk replica this holds only after a silence.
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
            // A peer that still answers has lost a push, so resend from its last acknowledgement at once.
            self.sent = (self.silent_ticks < ACK_TICKS).then(|| self.acked.next.clone());
            self.keeps_up = false;
            self.flights.clear();
        }
    }

    pub fn is_behind(&self) -> bool {
        !self.keeps_up
    }

    /// Starts pushing without waiting for a mark, as the peer of a newly created partition has nothing yet.
    pub fn start_afresh(&mut self) {
        (self.sent, self.keeps_up) = (Some(Position::default()), true);
    }
}

impl Replica {
    /// The stamp up to which every replica has on disk the writes that this one coordinated.
    pub fn stable(&self) -> u64 {
        self.peers.values().map(|peer| peer.acked.through).fold(self.progress.clock, u64::min)
    }

    fn hint(&self, stamp: u64, name: &[u8]) -> Vec<u8> {
        self.storage.key(KeyKind::Hints, &[&stamp.to_be_bytes(), name])
    }

    pub fn hints_for(&self, edits: &Edits, stamp: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        for (name, [old, _]) in edits.0.iter().filter(|_| !self.peers.is_empty()) {
            let earlier =
                old.dot(self.me).filter(|dot| (self.trimmed + 1..stamp).contains(&dot.stamp));
            changes.extend(earlier.map(|dot| (self.hint(dot.stamp, name), None)));
            changes.push((self.hint(stamp, name), Some(Vec::new())));
        }
        changes
    }

    pub fn trim_hints(&mut self) -> Result<(), NodeError> {
        let stable = self.stable();
        if stable > self.trimmed {
            let range = self.hint(self.trimmed, &[])..self.hint(stable + 1, &[]);
            self.trimmed = match self.storage.engine.purge(range, TRIM_KEYS_PER_TICK)? {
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
        for pair in self.storage.engine.scan(range) {
            let (stamp, name) = keys::numbered(keys::eventual_rest(pair?.0))?;
            if bytes > PUSH_BYTES {
                (push.next, push.is_last) = (Position { stamp, name }, false);
                break;
            }
            let register = self.storage.register(&name)?;
            bytes += name.len() + register.size_bytes();
            push.registers.push((name, register));
        }
        Ok((push, bytes))
    }

    /// Pushes to each replica what it has not been sent, as far as its window goes.
    pub fn hand_off(&mut self, out: &mut Output) -> Result<(), NodeError> {
        // Peers may not know a new partition yet, and losing even an empty push would leave a gap.
        if self.progress.clock == 0 || self.slot.is_importing() {
            return Ok(());
        }
        let end = Position::after(self.progress.clock);
        // Peers that keep up all need the same push, so the last one is reused.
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
        // After a missed push the records are still merged, but the mark must not advance.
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
