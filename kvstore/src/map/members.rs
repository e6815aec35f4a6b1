//! Nodes coming and going, and what may not be done to them.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{ClusterMap, Kind, Row, Table};
use crate::clock::now_micros;
use crate::cluster_file::MAX_NODES;
use crate::ids::GroupId;
use crate::{EngineKind, Error, NodeError, NodeId};

/// Whether a node is to hold data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Standing {
    /// It holds its share.
    #[default]
    In,
    /// It has been down for so long that others take over its data. It is in again once it is back.
    Out,
    /// Its data is being moved to others, or has been.
    Draining,
    /// It is gone for good, and is listed until its data is rebuilt.
    Removed,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["in", "out", "draining", "removed"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub standing: Standing,
    /// Its share of the data: the size of its disk in GiB, unless it is set. Zero until known.
    pub weight: u32,
    /// The random number of its data folder. Zero until known.
    pub incarnation: u64,
}

impl ClusterMap {
    pub fn member(&self, node: NodeId) -> Member {
        let gone = Member { standing: Standing::Removed, ..Member::default() };
        let absent = if self.nodes.contains_key(&node) { Member::default() } else { gone };
        self.members.get(&node).copied().unwrap_or(absent)
    }

    pub fn member_mut(&mut self, node: NodeId) -> Result<&mut Member, Error> {
        if self.is_removed(node) {
            return Err(Error::NoSuchNode(node));
        }
        Ok(self.members.entry(node).or_default())
    }

    pub fn is_removed(&self, node: NodeId) -> bool {
        self.member(node).standing == Standing::Removed
    }

    /// A second folder under one id has forgotten the first one's votes and promises.
    pub fn recognises(&self, node: NodeId, incarnation: u64) -> Result<(), NodeError> {
        match self.member(node) {
            // It has been added since this map.
            _ if node > self.last_node => Ok(()),
            Member { standing: Standing::Removed, .. } => Err(NodeError::Removed(node)),
            it if it.incarnation == 0 || it.incarnation == incarnation => Ok(()),
            _ => Err(NodeError::Reborn(node)),
        }
    }

    pub fn add_node(
        &mut self,
        address: SocketAddr,
        engine: EngineKind,
        member: Member,
    ) -> Result<NodeId, Error> {
        if address.port() == 0 || address.ip().is_unspecified() {
            let reason = format!("no node can be reached at {address}; give it its own address");
            return Err(Error::NodeList(reason));
        }
        if let Some((node, _)) =
            self.nodes.iter().find(|(node, it)| **it == address && !self.is_removed(**node))
        {
            return Err(Error::AddressTaken { address, node: *node });
        }
        let id = self.last_node.0.checked_add(1).filter(|_| self.nodes.len() < MAX_NODES);
        let id = NodeId(id.ok_or_else(|| {
            Error::NodeList(format!("it has the most that it can, {MAX_NODES}; remove one first"))
        })?);
        self.last_node = id;
        self.nodes.insert(id, address);
        self.engines.insert(id, engine);
        self.members.insert(id, member);
        Ok(id)
    }

    /// Removes a node that has lost writes, and gives its address and its places to a new one with
    /// this `incarnation`. It is refused if the nodes that are left may lack some of the data.
    pub fn add_successor(
        &mut self,
        old: NodeId,
        incarnation: u64,
        reason: &str,
        is_down: impl Fn(NodeId) -> bool,
    ) -> Result<(), Error> {
        let Member { standing, weight, .. } = self.member(old);
        self.member_mut(old)?.standing = Standing::Removed;
        self.check_losses(is_down)?;
        let standing = if standing == Standing::Draining { standing } else { Standing::In };
        let member = Member { standing, weight, incarnation };
        let new = self.add_node(self.nodes[&old], self.engine(old), member)?;
        self.set_labels(new, &self.labels(old))?;
        self.note_succession(old, new, reason, now_micros());
        self.give_vacancies_to(new);
        Ok(())
    }

    /// The node whose data folder has this incarnation.
    pub fn node_with(&self, incarnation: u64) -> Option<NodeId> {
        self.members.iter().find(|(_, it)| it.incarnation == incarnation).map(|(node, _)| *node)
    }

    /// How many seats `node` has or is still leaving.
    pub fn seat_count(&self, node: NodeId) -> usize {
        let has = |row: &Row| self.occupants(*row).any(|(_, it)| it == node);
        self.tables().into_iter().flatten().filter(has).count()
    }

    pub(super) fn name_of(&self, row: Row) -> String {
        match self.volumes.get(&row.volume) {
            Some(volume) => format!("{:?}", volume.info.name),
            None => GroupId::MAP.to_string(),
        }
    }

    /// How many of a row's nodes can be lost without its data, once all have that.
    pub fn tolerance(&self, row: Row) -> usize {
        let Some(volume) = self.volumes.get(&row.volume) else {
            return self.before(row).len().saturating_sub(1) / 2;
        };
        match (self.kind(row), volume.protocol.and_then(|it| it.register_code())) {
            (Kind::Blocks, Some(_)) => usize::MAX,
            (Kind::Blocks, None) if volume.keyspace().is_some() && volume.info.code.k() == 1 => {
                self.seats(row).len() - 1
            }
            (Kind::Registers, Some(code)) => code.f(),
            (Kind::Eventual, _) => {
                self.seats(row).iter().filter(|it| self.engine(**it).is_durable()).count().max(1)
                    - 1
            }
            _ => volume.info.code.m(),
        }
    }

    /// Fails unless the nodes that are to stay can take every seat.
    pub fn check_room(&self) -> Result<(), Error> {
        for row in self.tables().into_iter().map(|rows| rows[0]) {
            for is_durable in [true, false] {
                let is_alike = |node: &&NodeId| self.engine(**node).is_durable() == is_durable;
                let stays = |node: &&NodeId| {
                    matches!(self.member(**node).standing, Standing::In | Standing::Out)
                };
                let seats = self.seats(row).iter().filter(is_alike).count();
                // The map's group shrinks to fit.
                let needed = if row == GroupId::MAP.into() { seats.min(1) } else { seats };
                let left = self.nodes.keys().filter(is_alike).filter(stays).count();
                if left < needed {
                    return Err(Error::TooFewNodes { what: self.name_of(row), needed, left });
                }
            }
        }
        self.check_sitings()
    }

    /// Fails if the nodes that are removed, with those that are `down`, hold more of some row than
    /// it can lose.
    pub fn check_losses(&self, is_down: impl Fn(NodeId) -> bool) -> Result<(), Error> {
        // Blocks first, as their tolerance is the one that a volume is known by.
        let mut rows: Vec<_> = self.tables().into_iter().flatten().collect();
        rows.sort_by_key(|row| row.table != Table::Blocks);
        for row in rows {
            let is_lost = |node| self.is_removed(node) || is_down(node);
            let lost = match self.kind(row) {
                // Its nodes are all alike, and a new one has nothing that the others lack.
                Kind::Raft => self.before(row).iter().filter(|it| is_lost(**it)).count(),
                _ => self.lost_seats(row, is_lost),
            };
            if lost > self.tolerance(row) && self.occupants(row).any(|(_, it)| self.is_removed(it))
            {
                let (what, tolerated) = (self.name_of(row), self.tolerance(row));
                return Err(Error::TooManyLosses { what, lost, tolerated });
            }
        }
        Ok(())
    }

    /// Drops the removed nodes that no row speaks of any more.
    pub fn forget_removed(&mut self) {
        let is_over = |node: &NodeId| self.is_removed(*node) && self.seat_count(*node) == 0;
        for node in self.nodes.keys().copied().filter(is_over).collect::<Vec<_>>() {
            self.nodes.remove(&node);
            self.engines.remove(&node);
            self.members.remove(&node);
            self.extras.labels.remove(&node);
        }
    }
}
