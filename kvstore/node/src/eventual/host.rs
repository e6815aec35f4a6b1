//! All the eventual replicas of one node.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::{ClusterMap, Kind, Move, PlacementGroup};
use weftfs_kv_core::wire::GroupReport;
use weftfs_kv_core::wire::eventual::{Answer, Message, Operation};
use weftfs_kv_core::{NodeError, NodeId};

use super::replica::Replica;
use super::{Audit, Storage};
use crate::engine::{Engine, KeyRange};

const PURGE_KEYS_PER_TICK: usize = 2000;

/// What the host wants sent. With `needs_sync`, the engine must be synced before these messages or any answer
/// since the last output is sent, and before anyone else reads a written partition. Otherwise a stamp could
/// be seen and then lost in a crash, and its value would be mistaken for a deleted one.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub needs_sync: bool,
    pub messages: BTreeMap<NodeId, Vec<(GroupId, Message)>>,
}

pub(crate) struct Host {
    me: NodeId,
    engine: Arc<dyn Engine>,
    replicas: BTreeMap<GroupId, Replica>,
    /// The key ranges still to be purged, of partitions that this node no longer holds.
    garbage: BTreeMap<GroupId, Vec<KeyRange>>,
    touched: BTreeSet<GroupId>,
    map_version: u64,
    /// The version of the last map under which a replica may have been emptied.
    settled_version: u64,
    ticks: u64,
    out: Output,
}

impl Host {
    pub fn open(me: NodeId, engine: Arc<dyn Engine>, map: &ClusterMap) -> Result<Self, NodeError> {
        // A killed process may have left writes that only the page cache holds.
        engine.sync()?;
        let (replicas, garbage, touched, map_version, settled_version, out) = Default::default();
        let mut host = Self {
            me,
            engine,
            replicas,
            garbage,
            touched,
            map_version,
            settled_version,
            ticks: 0,
            out,
        };
        host.follow(map)?;
        // Only partitions held at startup need a refill. A node had no data for those it learns of later.
        host.replicas.values_mut().filter(|it| it.is_in_memory).for_each(Replica::begin_refill);
        Ok(host)
    }

    pub fn map_version(&self) -> u64 {
        self.map_version
    }

    /// Whether to accept messages that were made under `map_version`. Under a newer map they may acknowledge
    /// writes on behalf of replicas that this node doesn't know yet. Under a map from before
    /// `settled_version` they may acknowledge writes that their sender no longer has.
    pub fn trusts(&self, map_version: u64) -> bool {
        (self.settled_version..=self.map_version).contains(&map_version)
    }

    pub fn follow(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        let before = std::mem::replace(&mut self.map_version, map.version);
        let (is_first, has_missed_maps) = (before == 0, map.version > before + 1);
        if has_missed_maps {
            // A replica may have left and come back meanwhile, without what it had acknowledged.
            self.replicas.values_mut().for_each(|replica| replica.peers.clear());
        }
        let is_new = |(pg, it): (&PlacementGroup, &Move)| {
            it.since > before && map.kind(*pg) == Kind::Eventual
        };
        if has_missed_maps || map.moves.iter().any(is_new) {
            self.settled_version = map.version;
            self.out.messages.clear();
        }
        self.replicas.retain(|group, _| !map.is_deleted(group.volume));
        for (group, _) in map.groups().filter(|(group, _)| map.is_eventual(group.volume)) {
            let storage = Storage { engine: self.engine.clone(), group };
            if !map.involved(group.into()).contains(&self.me) {
                if self.replicas.remove(&group).is_some() || is_first {
                    self.garbage.insert(group, storage.key_ranges());
                }
                continue;
            }
            self.garbage.remove(&group);
            let replica = match self.replicas.entry(group) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(Replica::open(self.me, map, storage)?),
            };
            replica.follow(map)?;
        }
        Ok(())
    }

    /// The moves in which this node has done its part.
    pub fn moved(&self) -> Vec<(PlacementGroup, u64)> {
        self.replicas.iter().filter_map(|(id, it)| Some(((*id).into(), it.moved()?))).collect()
    }

    pub fn reports(&self) -> Vec<GroupReport> {
        let report = |(group, replica): (&GroupId, &Replica)| {
            let lagging = replica.peers.values().filter(|peer| peer.is_behind()).count()
                + usize::from(replica.refill.is_some());
            GroupReport { group: *group, lagging: lagging as u32 }
        };
        self.replicas.iter().filter(|(_, it)| it.serves()).map(report).collect()
    }

    /// Starts an audit of `group`. `None` unless this node serves that partition from its disk.
    pub fn audit(&self, group: GroupId) -> Option<Audit> {
        self.replicas.get(&group).filter(|it| it.serves() && !it.is_in_memory).map(Replica::audit)
    }

    pub fn refilling(&self) -> BTreeSet<GroupId> {
        self.replicas
            .iter()
            .filter(|(_, it)| it.refill.is_some())
            .map(|(group, _)| *group)
            .collect()
    }

    pub fn request(
        &mut self,
        group: GroupId,
        operation: Operation,
        now_micros: u64,
    ) -> Result<Answer, NodeError> {
        let replica = self.replicas.get_mut(&group).filter(|it| it.serves());
        let Some(replica) = replica else { return Ok(Answer::NoReplica) };
        if let Some(refusal) =
            replica.refill.as_mut().and_then(|it| it.refuse(&operation, now_micros))
        {
            return Ok(refusal);
        }
        match operation {
            Operation::Read(query) => replica.storage.read(&query),
            Operation::Digest(name) => replica.storage.digest(&name),
            Operation::Commit(_) if replica.is_in_memory => Ok(Answer::NoReplica),
            Operation::Commit(proposal) => {
                let clock = replica.progress.clock;
                let answer = replica.commit(proposal, now_micros);
                self.out.needs_sync |= replica.progress.clock != clock;
                self.touched.insert(group);
                answer
            }
            Operation::Merge { registers, durable } if replica.accepts(&registers) => {
                self.out.needs_sync |= durable;
                replica.merge(&registers).map(|_| Answer::Merged(replica.received()))
            }
            Operation::Refill { life: run_id, registers } if replica.accepts(&registers) => {
                replica.merge(&registers)?;
                if let Some(refill) = &mut replica.refill {
                    refill.vouch(run_id, registers);
                }
                Ok(Answer::Merged(replica.received()))
            }
            Operation::Merge { .. } | Operation::Refill { .. } => Ok(Answer::NoReplica),
        }
    }

    pub fn receive(
        &mut self,
        from: NodeId,
        group: GroupId,
        message: Message,
    ) -> Result<(), NodeError> {
        let Some(replica) = self.replicas.get_mut(&group) else { return Ok(()) };
        self.touched.insert(group);
        replica.receive(from, message, &mut self.out)
    }

    /// To be called every [`TICK`](weftfs_kv_core::clock::TICK).
    pub fn tick(&mut self) -> Result<(), NodeError> {
        self.ticks += 1;
        if let Some(mut left) = self.garbage.first_entry() {
            match left.get_mut().pop() {
                Some(range) => {
                    left.get_mut().extend(self.engine.purge(range, PURGE_KEYS_PER_TICK)?)
                }
                None => drop(left.remove()),
            }
        }
        self.replicas.values_mut().try_for_each(|replica| replica.tick(self.ticks, &mut self.out))
    }

    /// Takes the output of all inputs since the last call.
    pub fn drain(&mut self) -> Result<Output, NodeError> {
        for group in std::mem::take(&mut self.touched) {
            if let Some(replica) = self.replicas.get_mut(&group) {
                replica.hand_off(&mut self.out)?;
            }
        }
        Ok(std::mem::take(&mut self.out))
    }
}
