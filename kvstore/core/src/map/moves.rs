//! Placement groups, and the **moves** that reassign their replica slots to other nodes.
//!
//! A move switches first: the table names the new node at once, so new writes go there, and the move remembers
//! the previous holders. Those keep their data until each new holder has reported that it has its share.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ClusterMap;
use crate::NodeId;
use crate::ids::{GroupId, Part, PieceId, VolumeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Table {
    Records,
    Blocks,
}

/// One partition of one table, with its list of nodes. Each position in the list is a replica slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PlacementGroup {
    pub table: Table,
    pub volume: VolumeId,
    pub partition: u16,
}

impl PlacementGroup {
    pub fn blocks(volume: VolumeId, partition: u16) -> Self {
        Self { table: Table::Blocks, volume, partition }
    }

    pub fn group(self) -> GroupId {
        GroupId { volume: self.volume, partition: self.partition }
    }
}

impl From<GroupId> for PlacementGroup {
    fn from(GroupId { volume, partition }: GroupId) -> Self {
        Self { table: Table::Records, volume, partition }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The node of each slot before the move.
    pub before: Vec<NodeId>,
    /// Slots and nodes that were assigned and unassigned during the move. They keep what was written to them.
    pub displaced: BTreeSet<(usize, NodeId)>,
    /// The map version that last changed the placement group. Nodes' reports identify the move by it.
    pub since: u64,
    /// The first map version with this move. Since then, only removed nodes have left the placement group.
    pub began: u64,
}

/// What a placement group stores, which decides how its data gets to a new node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Blocks,
    Raft,
    Eventual,
    Registers,
}

impl ClusterMap {
    /// Whether `node` has no reason to keep `piece`.
    pub fn is_stray(&self, node: NodeId, piece: PieceId) -> bool {
        let Some(volume) = self.volumes.get(&piece.volume) else { return false };
        let pg = PlacementGroup::blocks(piece.volume, volume.block_partition(piece.hash.0[0]));
        let is_placed =
            |slot: usize| [Part::Copy, Part::Fragment(slot as u8)].contains(&piece.part);
        !self.moves.contains_key(&pg) && !self.slot_of(pg, node).is_some_and(is_placed)
    }

    pub fn kind(&self, pg: PlacementGroup) -> Kind {
        match pg.table {
            Table::Blocks => Kind::Blocks,
            Table::Records if self.has_registers(pg.volume) => Kind::Registers,
            Table::Records if self.is_eventual(pg.volume) => Kind::Eventual,
            Table::Records => Kind::Raft,
        }
    }

    /// The node of each replica slot. Empty if the placement group doesn't exist.
    pub fn slots(&self, pg: PlacementGroup) -> &[NodeId] {
        let blocks =
            || Some(&self.volumes.get(&pg.volume)?.blocks.get(usize::from(pg.partition))?[..]);
        match pg.table {
            Table::Records => self.replicas(pg.group()),
            Table::Blocks => blocks(),
        }
        .unwrap_or_default()
    }

    pub(super) fn slots_mut(&mut self, pg: PlacementGroup) -> Option<&mut Vec<NodeId>> {
        if pg == GroupId::MAP.into() {
            return Some(&mut self.map_replicas);
        }
        let volume = self.volumes.get_mut(&pg.volume)?;
        let table = match pg.table {
            Table::Records => &mut volume.records,
            Table::Blocks => &mut volume.blocks,
        };
        table.get_mut(usize::from(pg.partition))
    }

    /// The placement groups of each table, the map's own first.
    pub fn tables(&self) -> Vec<Vec<PlacementGroup>> {
        let mut tables = vec![vec![GroupId::MAP.into()]];
        for (&volume, map) in &self.volumes {
            for (table, pgs) in [(Table::Records, &map.records), (Table::Blocks, &map.blocks)] {
                let pgs = (0..pgs.len() as u16).map(|partition| PlacementGroup {
                    table,
                    volume,
                    partition,
                });
                tables.push(pgs.collect());
            }
        }
        tables
    }

    pub fn slot_of(&self, pg: PlacementGroup, node: NodeId) -> Option<usize> {
        self.slots(pg).iter().position(|it| *it == node)
    }

    /// The placement group's nodes before its move, which have all older data, or else its current nodes.
    pub fn before(&self, pg: PlacementGroup) -> &[NodeId] {
        self.moves.get(&pg).map_or_else(|| self.slots(pg), |it| &it.before)
    }

    /// Each slot and node that is in the placement group now, or has been at any time during its move.
    pub fn occupants(&self, pg: PlacementGroup) -> impl Iterator<Item = (usize, NodeId)> {
        let displaced = self.moves.get(&pg).into_iter().flat_map(|it| &it.displaced);
        let [slots, before] = [self.slots(pg), self.before(pg)].map(|it| it.iter().copied());
        slots.enumerate().chain(before.enumerate()).chain(displaced.copied())
    }

    /// The number of slots whose current or earlier node `is_lost`.
    pub fn lost_slots(&self, pg: PlacementGroup, is_lost: impl Fn(NodeId) -> bool) -> usize {
        let lost = self.occupants(pg).filter(|(_, node)| is_lost(*node));
        lost.map(|(slot, _)| slot).collect::<BTreeSet<_>>().len()
    }

    /// Whether the slot was reassigned twice during the move, so that no single node has all its data.
    pub fn is_scattered(&self, pg: PlacementGroup, slot: usize) -> bool {
        self.moves.get(&pg).is_some_and(|it| it.displaced.iter().any(|(at, _)| *at == slot))
    }

    /// The placement group's nodes, followed by those that are leaving it and have not been removed.
    pub fn involved(&self, pg: PlacementGroup) -> Vec<NodeId> {
        let mut nodes = self.slots(pg).to_vec();
        for (_, node) in self.occupants(pg) {
            if !nodes.contains(&node) && !self.is_removed(node) {
                nodes.push(node);
            }
        }
        nodes
    }

    /// The map version that identifies the move, if a move is bringing `node` into `pg`.
    pub fn joining(&self, pg: PlacementGroup, node: NodeId) -> Option<u64> {
        let (found, slot) = (self.moves.get(&pg)?, self.slot_of(pg, node)?);
        // A record replica that gets its slot back has no gap: it was sent all changes while it was leaving.
        let has_gap =
            matches!(self.kind(pg), Kind::Blocks | Kind::Registers) && self.is_scattered(pg, slot);
        (has_gap || !found.before.contains(&node)).then_some(found.since)
    }

    /// A Raft group's initial members. Its log has every membership change since.
    pub fn founders(&self, group: GroupId) -> &[NodeId] {
        self.founders.get(&group).map_or_else(|| self.slots(group.into()), Vec::as_slice)
    }

    /// Starts or amends a move to `slots`. The caller commits this map as the next version.
    pub(super) fn reassign(&mut self, pg: PlacementGroup, slots: Vec<NodeId>) {
        let (before, since) = (self.slots(pg).to_vec(), self.version + 1);
        if self.kind(pg) == Kind::Raft {
            self.founders.entry(pg.group()).or_insert_with(|| before.clone());
        }
        let ousted = before.clone().into_iter().enumerate().filter(|(_, it)| !slots.contains(it));
        let new = Move { before, displaced: [].into(), since, began: since };
        let it = self.moves.entry(pg).or_insert(new);
        it.displaced.extend(ousted.filter(|(_, node)| !it.before.contains(node)));
        it.since = since;
        if let Some(old) = self.slots_mut(pg) {
            *old = slots;
        }
    }

    /// Ends each move that is done. `has_reported` says whether a node has done its part of a move.
    pub fn finish_moves(&mut self, has_reported: impl Fn(NodeId, PlacementGroup, u64) -> bool) {
        let is_done = |(pg, Move { before, since, .. }): &(&PlacementGroup, &Move)| {
            let (involved, slots) = (self.involved(**pg), self.slots(**pg));
            let has_reported = |node: &NodeId| has_reported(*node, **pg, *since);
            match self.kind(**pg) {
                Kind::Raft => slots.iter().any(has_reported),
                // A leaving replica must report too, as it may have writes that no other has.
                Kind::Eventual => involved
                    .iter()
                    .filter(|it| before.contains(it) != slots.contains(it))
                    .all(|it| has_reported(it) || !self.engine(*it).is_durable()),
                _ => slots.iter().filter(|it| self.joining(**pg, **it).is_some()).all(has_reported),
            }
        };
        let done: Vec<PlacementGroup> =
            self.moves.iter().filter(is_done).map(|(pg, _)| *pg).collect();
        self.moves.retain(|pg, _| !done.contains(pg));
        for pg in self.moves.keys().copied().collect::<Vec<_>>() {
            if matches!(self.kind(pg), Kind::Blocks | Kind::Registers) {
                self.release_leavers(pg, &has_reported);
            }
        }
    }

    /// Releases the earlier nodes of each filled slot while a removed node still has a slot. Such a move can't
    /// end, and the only nodes that could take that slot may be the ones that are leaving other slots.
    fn release_leavers(
        &mut self,
        pg: PlacementGroup,
        has_reported: impl Fn(NodeId, PlacementGroup, u64) -> bool,
    ) {
        let slots = self.slots(pg).to_vec();
        let is_stuck = slots.iter().any(|node| self.is_removed(*node));
        let Some(it) = self.moves.get_mut(&pg).filter(|_| is_stuck) else { return };
        for (slot, (old, new)) in it.before.iter_mut().zip(slots).enumerate() {
            if has_reported(new, pg, it.since) {
                *old = new;
                it.displaced.retain(|(at, _)| *at != slot);
            }
        }
    }

    pub fn remove_volume(&mut self, volume: VolumeId) {
        self.volumes.remove(&volume);
        self.extras.placement_rules.remove(&volume);
        self.extras.retentions.remove(&volume);
        self.moves.retain(|pg, _| pg.volume != volume);
        self.founders.retain(|group, _| group.volume != volume);
    }
}
