//! Partitions whose nodes are changing.
//!
//! A move switches first: the table names the new node at once, so new writes go there, and the
//! move remembers the nodes that had the partition before. Those keep their data until each new one
//! has reported that it has its share.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ClusterMap;
use crate::NodeId;
use crate::ids::{GroupId, VolumeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Table {
    Records,
    Blocks,
}

/// One partition of one table. Its places are seats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Row {
    pub table: Table,
    pub volume: VolumeId,
    pub partition: u16,
}

impl Row {
    pub fn blocks(volume: VolumeId, partition: u16) -> Self {
        Self { table: Table::Blocks, volume, partition }
    }

    pub fn group(self) -> GroupId {
        GroupId { volume: self.volume, partition: self.partition }
    }
}

impl From<GroupId> for Row {
    fn from(GroupId { volume, partition }: GroupId) -> Self {
        Self { table: Table::Records, volume, partition }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Move {
    /// By seat.
    pub before: Vec<NodeId>,
    /// Those that were given a seat and lost it again, with what was written to them meanwhile.
    pub displaced: BTreeSet<(usize, NodeId)>,
    /// The version of the map that last changed the row. A report names the move by it.
    pub since: u64,
    /// That of the first map with this move. No node has left the row since, unless it was removed.
    pub began: u64,
}

/// How a row's data gets to a new node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Blocks,
    Raft,
    Eventual,
    Registers,
}

impl ClusterMap {
    pub fn kind(&self, row: Row) -> Kind {
        match row.table {
            Table::Blocks => Kind::Blocks,
            Table::Records if self.has_registers(row.volume) => Kind::Registers,
            Table::Records if self.is_eventual(row.volume) => Kind::Eventual,
            Table::Records => Kind::Raft,
        }
    }

    /// Empty for a row that there is not.
    pub fn seats(&self, row: Row) -> &[NodeId] {
        let blocks =
            || Some(&self.volumes.get(&row.volume)?.blocks.get(usize::from(row.partition))?[..]);
        match row.table {
            Table::Records => self.replicas(row.group()),
            Table::Blocks => blocks(),
        }
        .unwrap_or_default()
    }

    pub(super) fn seats_mut(&mut self, row: Row) -> Option<&mut Vec<NodeId>> {
        if row == GroupId::MAP.into() {
            return Some(&mut self.keepers);
        }
        let volume = self.volumes.get_mut(&row.volume)?;
        let table = match row.table {
            Table::Records => &mut volume.records,
            Table::Blocks => &mut volume.blocks,
        };
        table.get_mut(usize::from(row.partition))
    }

    /// The rows of each table, the map's own first.
    pub fn tables(&self) -> Vec<Vec<Row>> {
        let mut tables = vec![vec![GroupId::MAP.into()]];
        for (&volume, map) in &self.volumes {
            for (table, rows) in [(Table::Records, &map.records), (Table::Blocks, &map.blocks)] {
                let rows = (0..rows.len() as u16).map(|partition| Row { table, volume, partition });
                tables.push(rows.collect());
            }
        }
        tables
    }

    pub fn seat_of(&self, row: Row, node: NodeId) -> Option<usize> {
        self.seats(row).iter().position(|it| *it == node)
    }

    /// The nodes that have all that was stored before any move that is under way.
    pub fn before(&self, row: Row) -> &[NodeId] {
        self.moves.get(&row).map_or_else(|| self.seats(row), |it| &it.before)
    }

    /// Each node that has a seat in the row or has had one during its move, with that seat.
    pub fn occupants(&self, row: Row) -> impl Iterator<Item = (usize, NodeId)> {
        let displaced = self.moves.get(&row).into_iter().flat_map(|it| &it.displaced);
        let [seats, before] = [self.seats(row), self.before(row)].map(|it| it.iter().copied());
        seats.enumerate().chain(before.enumerate()).chain(displaced.copied())
    }

    /// How many of the row's seats have or had a node that `is_lost`.
    pub fn lost_seats(&self, row: Row, is_lost: impl Fn(NodeId) -> bool) -> usize {
        let lost = self.occupants(row).filter(|(_, node)| is_lost(*node));
        lost.map(|(seat, _)| seat).collect::<BTreeSet<_>>().len()
    }

    /// Whether the seat has changed hands twice, so that no one node has all that it should.
    pub fn is_scattered(&self, row: Row, seat: usize) -> bool {
        self.moves.get(&row).is_some_and(|it| it.displaced.iter().any(|(at, _)| *at == seat))
    }

    /// The row's nodes, and then those that are leaving it and have not been removed.
    pub fn involved(&self, row: Row) -> Vec<NodeId> {
        let mut nodes = self.seats(row).to_vec();
        for (_, node) in self.occupants(row) {
            if !nodes.contains(&node) && !self.is_removed(node) {
                nodes.push(node);
            }
        }
        nodes
    }

    /// The version that names the move, if one is bringing `node` into `row`.
    pub fn joining(&self, row: Row, node: NodeId) -> Option<u64> {
        let (found, seat) = (self.moves.get(&row)?, self.seat_of(row, node)?);
        // A replica of records that has its seat back was sent all changes while it was leaving.
        let has_gap = matches!(self.kind(row), Kind::Blocks | Kind::Registers)
            && self.is_scattered(row, seat);
        (has_gap || !found.before.contains(&node)).then_some(found.since)
    }

    /// The nodes that a Raft group began with, from which its log leads to those of today.
    pub fn founders(&self, group: GroupId) -> &[NodeId] {
        self.founders.get(&group).map_or_else(|| self.seats(group.into()), Vec::as_slice)
    }

    /// Changes a row, in the map that is to have the next version.
    pub(super) fn reseat(&mut self, row: Row, seats: Vec<NodeId>) {
        let (before, since) = (self.seats(row).to_vec(), self.version + 1);
        if self.kind(row) == Kind::Raft {
            self.founders.entry(row.group()).or_insert_with(|| before.clone());
        }
        let ousted = before.clone().into_iter().enumerate().filter(|(_, it)| !seats.contains(it));
        let new = Move { before, displaced: [].into(), since, began: since };
        let it = self.moves.entry(row).or_insert(new);
        it.displaced.extend(ousted.filter(|(_, node)| !it.before.contains(node)));
        it.since = since;
        if let Some(old) = self.seats_mut(row) {
            *old = seats;
        }
    }

    /// Ends each move that is done. `has_reported` says whether a node has done its part of it.
    pub fn finish_moves(&mut self, has_reported: impl Fn(NodeId, Row, u64) -> bool) {
        let is_done = |(row, Move { before, since, .. }): &(&Row, &Move)| {
            let (involved, seats) = (self.involved(**row), self.seats(**row));
            let has_reported = |node: &NodeId| has_reported(*node, **row, *since);
            match self.kind(**row) {
                Kind::Raft => seats.iter().any(has_reported),
                // One that leaves may have writes that no other has.
                Kind::Eventual => involved
                    .iter()
                    .filter(|it| before.contains(it) != seats.contains(it))
                    .all(|it| has_reported(it) || !self.engine(*it).is_durable()),
                _ => {
                    seats.iter().filter(|it| self.joining(**row, **it).is_some()).all(has_reported)
                }
            }
        };
        let done: Vec<Row> = self.moves.iter().filter(is_done).map(|(row, _)| *row).collect();
        self.moves.retain(|row, _| !done.contains(row));
        for row in self.moves.keys().copied().collect::<Vec<_>>() {
            if matches!(self.kind(row), Kind::Blocks | Kind::Registers) {
                self.release_leavers(row, &has_reported);
            }
        }
    }

    /// While a removed node has a seat the move can't end, and the only nodes that could take that
    /// seat may be those that are leaving others. So each seat that is filled lets go of them.
    fn release_leavers(&mut self, row: Row, has_reported: impl Fn(NodeId, Row, u64) -> bool) {
        let seats = self.seats(row).to_vec();
        let is_stuck = seats.iter().any(|node| self.is_removed(*node));
        let Some(it) = self.moves.get_mut(&row).filter(|_| is_stuck) else { return };
        for (seat, (old, new)) in it.before.iter_mut().zip(seats).enumerate() {
            if has_reported(new, row, it.since) {
                *old = new;
                it.displaced.retain(|(at, _)| *at != seat);
            }
        }
    }

    pub fn remove_volume(&mut self, volume: VolumeId) {
        self.volumes.remove(&volume);
        self.extras.sitings.remove(&volume);
        self.extras.retentions.remove(&volume);
        self.moves.retain(|row, _| row.volume != volume);
        self.founders.retain(|group, _| group.volume != volume);
    }
}
