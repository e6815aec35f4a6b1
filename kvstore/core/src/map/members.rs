//! Cluster membership: adding and removing nodes, and the checks that refuse an unsafe change.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{ClusterMap, Kind, PlacementGroup, Table};
use crate::clock::now_micros;
use crate::cluster_file::MAX_NODES;
use crate::ids::GroupId;
use crate::{EngineKind, Error, NodeError, NodeId};

/// A node's state in the map, which decides whether data is placed on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NodeState {
    /// The node holds its share of the data.
    #[default]
    In,
    /// The node has been down for so long that others take over its data. It becomes `In` when it returns.
    Out,
    /// The node's data is being moved to others, or has been.
    Draining,
    /// The node is gone for good. It stays listed until its data is rebuilt.
    Removed,
}

impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["in", "out", "draining", "removed"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub standing: NodeState,
    /// The node's relative share of the data: by default, its disk's size in GiB. Zero until known.
    pub weight: u32,
    /// The random number that identifies the node's data folder. Zero until known.
    pub incarnation: u64,
}

impl ClusterMap {
    pub fn member(&self, node: NodeId) -> Member {
        let gone = Member { standing: NodeState::Removed, ..Member::default() };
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
        self.member(node).standing == NodeState::Removed
    }

    /// Fails if `node` was removed, or has another data folder: a new folder lacks the old votes and promises.
    pub fn recognises(&self, node: NodeId, incarnation: u64) -> Result<(), NodeError> {
        match self.member(node) {
            // The node was added after this version of the map.
            _ if node > self.last_node => Ok(()),
            Member { standing: NodeState::Removed, .. } => Err(NodeError::Removed(node)),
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

    /// Removes a node that has lost writes, and gives its address and its replica slots to a new node with
    /// this `incarnation`. Fails if the remaining nodes may lack some of the data.
    pub fn add_successor(
        &mut self,
        old: NodeId,
        incarnation: u64,
        reason: &str,
        is_down: impl Fn(NodeId) -> bool,
    ) -> Result<(), Error> {
        let Member { standing: state, weight, .. } = self.member(old);
        self.member_mut(old)?.standing = NodeState::Removed;
        self.check_losses(is_down)?;
        let state = if state == NodeState::Draining { state } else { NodeState::In };
        let member = Member { standing: state, weight, incarnation };
        let new = self.add_node(self.nodes[&old], self.engine(old), member)?;
        self.set_labels(new, &self.labels(old))?;
        let name = self.name(old);
        self.note_names(name.iter().map(|name| (new, name)));
        self.note_succession(old, new, reason, now_micros());
        self.give_vacancies_to(new);
        Ok(())
    }

    /// The node whose data folder has this incarnation.
    pub fn node_with(&self, incarnation: u64) -> Option<NodeId> {
        self.members.iter().find(|(_, it)| it.incarnation == incarnation).map(|(node, _)| *node)
    }

    /// The number of placement groups in which `node` has a replica slot, or is still leaving one.
    pub fn slot_count(&self, node: NodeId) -> usize {
        let has = |pg: &PlacementGroup| self.occupants(*pg).any(|(_, it)| it == node);
        self.tables().into_iter().flatten().filter(has).count()
    }

    pub(super) fn name_of(&self, pg: PlacementGroup) -> String {
        match self.volumes.get(&pg.volume) {
            Some(volume) => format!("{:?}", volume.info.name),
            None => GroupId::MAP.to_string(),
        }
    }

    /// How many nodes a fully replicated placement group can lose without losing data.
    pub fn tolerance(&self, pg: PlacementGroup) -> usize {
        let Some(volume) = self.volumes.get(&pg.volume) else {
            return self.before(pg).len().saturating_sub(1) / 2;
        };
        match (self.kind(pg), volume.protocol.and_then(|it| it.register_code())) {
            (Kind::Blocks, Some(_)) => usize::MAX,
            (Kind::Blocks, None) if volume.keyspace().is_some() && volume.info.code.k() == 1 => {
                self.slots(pg).len() - 1
            }
            (Kind::Registers, Some(code)) => code.f(),
            (Kind::Eventual, _) => {
                self.slots(pg).iter().filter(|it| self.engine(**it).is_durable()).count().max(1) - 1
            }
            _ => volume.info.code.m(),
        }
    }

    /// Fails unless the nodes that are to stay can fill every replica slot.
    pub fn check_room(&self) -> Result<(), Error> {
        for pg in self.tables().into_iter().map(|pgs| pgs[0]) {
            for is_durable in [true, false] {
                let is_alike = |node: &&NodeId| self.engine(**node).is_durable() == is_durable;
                let stays = |node: &&NodeId| {
                    matches!(self.member(**node).standing, NodeState::In | NodeState::Out)
                };
                let slots = self.slots(pg).iter().filter(is_alike).count();
                // The map's group shrinks to fit.
                let needed = if pg == GroupId::MAP.into() { slots.min(1) } else { slots };
                let left = self.nodes.keys().filter(is_alike).filter(stays).count();
                if left < needed {
                    return Err(Error::TooFewNodes { what: self.name_of(pg), needed, left });
                }
            }
        }
        self.check_placement_rules()
    }

    /// Fails if a placement group with a removed node has more nodes removed or down than it can tolerate.
    pub fn check_losses(&self, is_down: impl Fn(NodeId) -> bool) -> Result<(), Error> {
        // Check blocks first, so that the error names the tolerance that users know: the code's m.
        let mut pgs: Vec<_> = self.tables().into_iter().flatten().collect();
        pgs.sort_by_key(|pg| pg.table != Table::Blocks);
        for pg in pgs {
            let is_lost = |node| self.is_removed(node) || is_down(node);
            let lost = match self.kind(pg) {
                // Raft replicas are interchangeable, and a joining one has nothing that the others lack.
                Kind::Raft => self.before(pg).iter().filter(|it| is_lost(**it)).count(),
                _ => self.lost_slots(pg, is_lost),
            };
            if lost > self.tolerance(pg) && self.occupants(pg).any(|(_, it)| self.is_removed(it)) {
                let (what, tolerated) = (self.name_of(pg), self.tolerance(pg));
                return Err(Error::TooManyLosses { what, lost, tolerated });
            }
        }
        Ok(())
    }

    /// Drops the removed nodes that no placement group refers to any more.
    pub fn forget_removed(&mut self) {
        let is_over = |node: &NodeId| self.is_removed(*node) && self.slot_count(*node) == 0;
        for node in self.nodes.keys().copied().filter(is_over).collect::<Vec<_>>() {
            self.nodes.remove(&node);
            self.engines.remove(&node);
            self.members.remove(&node);
            self.extras.labels.remove(&node);
            self.note_names([]);
        }
    }
}
