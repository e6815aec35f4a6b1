//! One node's replica of one partition: its state, and the merging and storing of registers.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::gaps::Refusal;
use super::handoff::{Mark, Peer};
use super::refill::Refill;
use super::register::{MAX_STAMP, Slot};
use super::seat::Seat;
use super::tombstones::Sweep;
use super::tree::Tree;
use super::{Message, Named, Output, Received, Register, Shelf};
use crate::encoding::encode;
use crate::engine::Change;
use crate::engine::keys::Rack;
use crate::map::ClusterMap;
use crate::{MAX_KEY_BYTES, NodeError, NodeId};

const SUMMARY_TICKS: u64 = 10;

/// Written together with the registers that it speaks of.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Progress {
    /// The last stamp that this replica gave.
    pub clock: u64,
    /// How far it has each other replica's hints.
    pub marks: BTreeMap<NodeId, Mark>,
    /// Whether it came by a move, has taken over the data, and has not begun to leave since.
    pub is_stocked: bool,
}

/// Registers that are being changed, each as it was and as it is to be.
#[derive(Default)]
pub(super) struct Edits(pub BTreeMap<Bytes, [Register; 2]>);

impl Edits {
    pub fn of(&mut self, shelf: &Shelf, name: &Bytes) -> Result<&mut [Register; 2], NodeError> {
        use std::collections::btree_map::Entry;
        Ok(match self.0.entry(name.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let register = shelf.register(name)?;
                entry.insert([register.clone(), register])
            }
        })
    }
}

pub(super) struct Replica {
    pub me: NodeId,
    /// Those that are leaving come last.
    pub replicas: Vec<NodeId>,
    /// No node ever had a higher id.
    pub last_node: NodeId,
    pub seat: Seat,
    pub shelf: Shelf,
    pub progress: Progress,
    pub tree: Tree,
    pub peers: BTreeMap<NodeId, Peer>,
    /// Hints up to this stamp are deleted.
    pub trimmed: u64,
    pub sweep: Sweep,
    /// Such a replica coordinates nothing, as it would forget its stamps.
    pub is_in_memory: bool,
    pub refill: Option<Refill>,
    /// Whether the cluster's feature level has every replica take part in [`gaps`](super::gaps).
    pub repairs_gaps: bool,
}

impl Replica {
    /// It has no peers until it follows a map.
    pub fn open(me: NodeId, map: &ClusterMap, shelf: Shelf) -> Result<Self, NodeError> {
        Ok(Self {
            me,
            replicas: Vec::new(),
            last_node: map.last_node,
            seat: Seat::default(),
            progress: shelf.engine.load(&shelf.key(Rack::Progress, &[]))?.unwrap_or_default(),
            tree: Tree::open(&shelf)?,
            peers: BTreeMap::new(),
            trimmed: 0,
            sweep: Sweep::default(),
            is_in_memory: !map.engine(me).is_durable(),
            refill: None,
            repairs_gaps: false,
            shelf,
        })
    }

    pub fn received(&self) -> Received {
        self.progress.marks.iter().map(|(node, mark)| (*node, mark.through)).collect()
    }

    /// The stamp up to which this replica has had every write that `node` coordinated.
    pub fn floor(&self, node: NodeId) -> u64 {
        match self.progress.marks.get(&node) {
            // Its marks may have passed over what it lost.
            _ if self.is_in_memory => 0,
            _ if self.seat.is_importing() => 0,
            Some(mark) => mark.through,
            None if node == self.me => self.progress.clock,
            None => 0,
        }
    }

    pub fn accepts(&self, registers: &[Named]) -> bool {
        registers
            .iter()
            .all(|(name, it)| name.len() <= MAX_KEY_BYTES && it.is_sound(self.last_node))
    }

    /// A value that this replica has had and knows nothing of was deleted, and its tombstone purged.
    /// So it is refused, however late it comes and from wherever. A refusal leaves no trace here.
    pub fn merged(&self, registers: &[Named]) -> Result<(Edits, Vec<Refusal>), NodeError> {
        let (mut edits, mut refusals) = (Edits::default(), Vec::new());
        for (name, theirs) in registers {
            let [_, ours] = edits.of(&self.shelf, name)?;
            let mut theirs = theirs.clone();
            let refused = theirs.slots.extract_if(.., |slot| {
                let is_unknown = ours.slot(slot.node).is_none_or(|it| it.stamp < slot.stamp);
                is_unknown && slot.value.is_some() && slot.stamp <= self.floor(slot.node)
            });
            let refusal = |Slot { node, stamp, .. }| Refusal { name: name.clone(), node, stamp };
            refusals.extend(refused.map(refusal));
            ours.merge(&theirs);
        }
        Ok((edits, refusals))
    }

    /// Writes the edits, `changes` and the progress at once.
    pub fn store(&mut self, edits: &Edits, mut changes: Vec<Change>) -> Result<(), NodeError> {
        let rack = |it: &Register| if it.is_tombstone() { Rack::Tombstones } else { Rack::Live };
        for (name, [old, new]) in edits.0.iter().filter(|(_, [old, new])| old != new) {
            if rack(old) != rack(new) && *old != Register::default() {
                changes.push((self.shelf.key(rack(old), &[name]), None));
            }
            self.note_stored(new);
            let value = (*new != Register::default()).then(|| encode(new));
            changes.push((self.shelf.key(rack(new), &[name]), value));
            changes.extend(self.tree.replace(
                &self.shelf,
                name,
                [old, new].map(|it| it.digest(name)),
            ));
        }
        changes.push((self.shelf.key(Rack::Progress, &[]), Some(encode(&self.progress))));
        self.shelf.engine.write(changes)
    }

    pub fn merge(&mut self, registers: &[Named]) -> Result<(Edits, Vec<Refusal>), NodeError> {
        let (edits, refusals) = self.merged(registers)?;
        self.store(&edits, Vec::new())?;
        Ok((edits, refusals))
    }

    /// A peer that has had later stamps of this replica's than it has given shows that it has lost
    /// writes. That gets this far only if an operator has accepted the loss. No stamp is given twice.
    fn catch_up_with(&mut self, message: &Message, out: &mut Output) -> Result<(), NodeError> {
        if let Message::Summary { mark, .. } = message
            && (self.progress.clock + 1..MAX_STAMP).contains(&mark.through)
            && !self.is_in_memory
        {
            (self.progress.clock, out.needs_sync) = (mark.through, true);
            self.store(&Edits::default(), Vec::new())?;
        }
        Ok(())
    }

    pub fn send(&self, to: NodeId, message: Message, out: &mut Output) {
        out.messages.entry(to).or_default().push((self.shelf.group, message));
    }

    /// A message that makes no sense is dropped.
    pub fn receive(
        &mut self,
        from: NodeId,
        message: Message,
        out: &mut Output,
    ) -> Result<(), NodeError> {
        if self.peers.contains_key(&from) {
            self.catch_up_with(&message, out)?;
        }
        let Some(peer) = self.peers.get_mut(&from) else { return Ok(()) };
        let reply = match message {
            Message::Stock(stock) => return self.take_stock(from, stock, out),
            _ if self.seat.is_importing() => None,
            Message::Fetch(fetch) => self.stock_for(fetch, out)?,
            Message::Push(push) => return self.take_push(from, push),
            Message::Ack(mark) => {
                peer.acknowledge(mark, self.progress.clock);
                None
            }
            Message::Summary { mark, clock, stable, root } => {
                peer.acknowledge(mark, self.progress.clock);
                peer.stable = peer.stable.max(stable);
                // Roots say nothing of tombstones, which come with the hints.
                let through = self.progress.marks.get(&from).map_or(0, |mark| mark.through);
                self.refill
                    .take_if(|it| through >= clock && root == self.tree.root() && it.matches(from));
                // One of the two begins, and only once hints have done what they can.
                let begins = self.me < from && !peer.is_behind() && root != self.tree.root();
                begins.then(|| self.top_branches()).transpose()?
            }
            Message::Branches(branches) => return self.compare_branches(from, &branches, out),
            Message::Leaves(leaves) => self.compare_leaves(leaves)?,
            Message::Offer(registers) => self.take_offer(from, registers, out)?,
            Message::Reply(registers) if self.accepts(&registers) => {
                let (_, refusals) = self.merge(&registers)?;
                self.send_refusals(from, refusals, out);
                None
            }
            Message::Reply(_) => None,
            Message::Refused(refusals) => self.take_refusals(refusals)?,
            Message::StillHeld(registers) => return self.take_still_held(from, &registers),
        };
        reply.into_iter().for_each(|reply| self.send(from, reply, out));
        Ok(())
    }

    pub fn tick(&mut self, ticks: u64, out: &mut Output) -> Result<(), NodeError> {
        self.fetch_if_due(out)?;
        if !self.seat.may_acknowledge() {
            return Ok(());
        }
        let (group, stable) = (self.shelf.group, self.stable());
        let root = ticks.is_multiple_of(SUMMARY_TICKS).then(|| self.tree.root());
        for (node, peer) in &mut self.peers {
            peer.tick();
            let is_owed = std::mem::take(&mut peer.is_owed_an_ack);
            let mark = || self.progress.marks.get(node).cloned().unwrap_or_default();
            let message = match root {
                Some(root) => {
                    Message::Summary { mark: mark(), clock: self.progress.clock, stable, root }
                }
                None if is_owed => Message::Ack(mark()),
                None => continue,
            };
            out.needs_sync |= is_owed;
            out.messages.entry(*node).or_default().push((group, message));
        }
        self.trim_hints()?;
        self.sweep_tombstones(ticks, out)
    }
}
