//! One node's replica of one partition: its state, and the merging and storing of registers.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::eventual::{
    Dot, MAX_STAMP, Mark, Message, MvRegister, Named, Received, Refusal,
};
use weftfs_kv_core::{MAX_KEY_BYTES, NodeError, NodeId};

use super::handoff::Peer;
use super::refill::Refill;
use super::slot::Transition;
use super::tombstones::Sweep;
use super::tree::Tree;
use super::{Output, Storage};
use crate::engine::Change;
use crate::engine::keys::KeyKind;

const SUMMARY_TICKS: u64 = 10;

/// A replica's durable state. It is written in the same batch as the records that it covers.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Progress {
    /// The last stamp that this replica issued.
    pub clock: u64,
    /// How far this replica has received each other replica's hints.
    pub marks: BTreeMap<NodeId, Mark>,
    /// Whether this replica joined by a move, finished its import, and has not begun to leave since.
    pub has_imported: bool,
}

/// Records that are being changed, each as `[old, new]`.
#[derive(Default)]
pub(super) struct Edits(pub BTreeMap<Bytes, [MvRegister; 2]>);

impl Edits {
    pub fn of(
        &mut self,
        storage: &Storage,
        name: &Bytes,
    ) -> Result<&mut [MvRegister; 2], NodeError> {
        use std::collections::btree_map::Entry;
        Ok(match self.0.entry(name.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let register = storage.register(name)?;
                entry.insert([register.clone(), register])
            }
        })
    }
}

pub(super) struct Replica {
    pub me: NodeId,
    /// The nodes of the partition. Nodes that are leaving come last.
    pub replicas: Vec<NodeId>,
    /// The highest node id that the cluster has ever assigned.
    pub last_node: NodeId,
    pub slot: Transition,
    pub storage: Storage,
    pub progress: Progress,
    pub tree: Tree,
    pub peers: BTreeMap<NodeId, Peer>,
    /// Hints up to this stamp are deleted.
    pub trimmed: u64,
    pub sweep: Sweep,
    /// Whether the engine is in memory. Such a replica never coordinates, as it would forget its stamps.
    pub is_in_memory: bool,
    pub refill: Option<Refill>,
    /// Whether the cluster's feature level guarantees that every replica supports [`gaps`](super::gaps).
    pub repairs_gaps: bool,
}

impl Replica {
    /// Loads the replica. It has no peers until [`Self::follow`] is called.
    pub fn open(me: NodeId, map: &ClusterMap, storage: Storage) -> Result<Self, NodeError> {
        Ok(Self {
            me,
            replicas: Vec::new(),
            last_node: map.last_node,
            slot: Transition::default(),
            progress: storage
                .engine
                .load(&storage.key(KeyKind::Progress, &[]))?
                .unwrap_or_default(),
            tree: Tree::open(&storage)?,
            peers: BTreeMap::new(),
            trimmed: 0,
            sweep: Sweep::default(),
            is_in_memory: !map.engine(me).is_durable(),
            refill: None,
            repairs_gaps: false,
            storage,
        })
    }

    pub fn received(&self) -> Received {
        self.progress.marks.iter().map(|(node, mark)| (*node, mark.through)).collect()
    }

    /// The stamp up to which this replica has had every write that `node` coordinated.
    pub fn floor(&self, node: NodeId) -> u64 {
        match self.progress.marks.get(&node) {
            // A memory replica's marks may cover writes that it has lost.
            _ if self.is_in_memory => 0,
            _ if self.slot.is_importing() => 0,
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

    /// Computes a merge without storing it. An unknown value at or below [`Self::floor`] was deleted and its
    /// tombstone purged, so it is refused, whenever and from wherever it comes. Refusals aren't stored.
    pub fn merged(&self, registers: &[Named]) -> Result<(Edits, Vec<Refusal>), NodeError> {
        let (mut edits, mut refusals) = (Edits::default(), Vec::new());
        for (name, theirs) in registers {
            let [_, ours] = edits.of(&self.storage, name)?;
            let mut theirs = theirs.clone();
            let refused = theirs.dots.extract_if(.., |dot| {
                let is_unknown = ours.dot(dot.node).is_none_or(|it| it.stamp < dot.stamp);
                is_unknown && dot.value.is_some() && dot.stamp <= self.floor(dot.node)
            });
            let refusal = |Dot { node, stamp, .. }| Refusal { name: name.clone(), node, stamp };
            refusals.extend(refused.map(refusal));
            ours.merge(&theirs);
        }
        Ok((edits, refusals))
    }

    /// Writes the edits, `changes` and the progress at once.
    pub fn store(&mut self, edits: &Edits, mut changes: Vec<Change>) -> Result<(), NodeError> {
        let kind =
            |it: &MvRegister| if it.is_tombstone() { KeyKind::Tombstones } else { KeyKind::Live };
        for (name, [old, new]) in edits.0.iter().filter(|(_, [old, new])| old != new) {
            if kind(old) != kind(new) && *old != MvRegister::default() {
                changes.push((self.storage.key(kind(old), &[name]), None));
            }
            self.note_stored(new);
            let value = (*new != MvRegister::default()).then(|| encode(new));
            changes.push((self.storage.key(kind(new), &[name]), value));
            changes.extend(self.tree.replace(
                &self.storage,
                name,
                [old, new].map(|it| it.digest(name)),
            ));
        }
        changes.push((self.storage.key(KeyKind::Progress, &[]), Some(encode(&self.progress))));
        self.storage.engine.write(changes)
    }

    pub fn merge(&mut self, registers: &[Named]) -> Result<(Edits, Vec<Refusal>), NodeError> {
        let (edits, refusals) = self.merged(registers)?;
        self.store(&edits, Vec::new())?;
        Ok((edits, refusals))
    }

    /// Advances the clock if a peer has seen later stamps of this replica, so that none is issued twice. That
    /// means that this replica has lost writes, and runs only because an operator accepted the loss.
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
        out.messages.entry(to).or_default().push((self.storage.group, message));
    }

    /// Handles a peer's message. An invalid message is dropped.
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
            _ if self.slot.is_importing() => None,
            Message::Fetch(fetch) => self.stock_for(fetch, out)?,
            Message::Push(push) => return self.take_push(from, push),
            Message::Ack(mark) => {
                peer.acknowledge(mark, self.progress.clock);
                None
            }
            Message::Summary { mark, clock, stable, root } => {
                peer.acknowledge(mark, self.progress.clock);
                peer.stable = peer.stable.max(stable);
                // Roots don't cover tombstones, so a refill also needs all of the peer's hints.
                let through = self.progress.marks.get(&from).map_or(0, |mark| mark.through);
                self.refill
                    .take_if(|it| through >= clock && root == self.tree.root() && it.matches(from));
                // The lower node id starts anti-entropy, and only once the peer has caught up on hints.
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
        if !self.slot.may_acknowledge() {
            return Ok(());
        }
        let (group, stable) = (self.storage.group, self.stable());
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
