//! The cluster map: the nodes, the volumes, and where each partition lives.
//!
//! Placement is written into the map rather than recomputed, so that a change of membership can
//! move one replica at a time.

mod credentials;
mod extras;
mod features;
mod keyspace;
mod members;
mod moves;
mod placement;
mod plan;
mod sites;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::credentials::Grant;
use self::extras::Extras;
pub(crate) use self::features::MAP_KEYS;
pub use self::features::Succession;
pub(crate) use self::members::Member;
pub use self::members::Standing;
pub(crate) use self::moves::{Kind, Move, Row, Table};
use self::placement::Seats;
pub(crate) use self::plan::View;
pub use self::sites::{Labels, Siting, Unit};
use crate::ids::{GroupId, VolumeId};
use crate::quorums::MAX_REPLICAS;
use crate::sections::Sections;
use crate::{BlockHash, Code, EngineKind, Error, NodeError, NodeId, Protocol, Quorums};

const RECORD_PARTITIONS: u16 = 16;
const BLOCK_PARTITIONS: u16 = 128;
const MAP_REPLICAS: usize = 5;
const MAX_VOLUMES: usize = 64;
/// Leaves room to count on from any version.
const MAX_VERSION: u64 = 1 << 62;

/// What a volume's records promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Consistency {
    /// Every operation takes effect at one instant between its call and its return.
    Linearizable,
    /// Writes are linearizable. A read may miss other clients' latest writes, but all clients see
    /// one order, and none goes back in it. Reads need no quorum.
    Sequential,
    /// There is no leader. A client reads its own writes, and replicas agree once they have heard
    /// from each other. Conditions are checked at one replica, so two clients may both win a swap.
    Eventual(Quorums),
}

impl fmt::Display for Consistency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Linearizable => "linearizable",
            Self::Sequential => "sequential",
            Self::Eventual(_) => "eventual",
        })
    }
}

/// What a volume was created with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeInfo {
    /// Unique in the cluster.
    pub name: String,
    /// The code of its blocks. Records have 2m+1 replicas, or on an eventual volume N.
    pub code: Code,
    /// The level of its records.
    pub consistency: Consistency,
}

impl VolumeInfo {
    /// Those of an eventual volume.
    pub fn quorums(&self) -> Option<Quorums> {
        if let Consistency::Eventual(quorums) = self.consistency { Some(quorums) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VolumeMap {
    pub info: VolumeInfo,
    /// With one, it is a keyspace.
    pub protocol: Option<Protocol>,
    /// When the last collection began, in milliseconds since 1970. A piece that is put or
    /// deduplicated against is stamped with this or a later time.
    pub epoch: u64,
    /// The most that its blocks may come to, before coding.
    pub quota_bytes: Option<u64>,
    /// What its files or values came to at the last collection, before deduplication.
    pub logical_bytes: Option<u64>,
    /// The replicas of each record partition, the preferred leader first.
    pub records: Vec<Vec<NodeId>>,
    /// The holders of each block partition. Row i of the code goes to the i-th; any of them can
    /// take a complete copy, and there are enough for m+1 copies with m down.
    pub blocks: Vec<Vec<NodeId>>,
}

impl VolumeMap {
    /// How many fragments a large block has. A keyspace gives one to each holder, as CRaft does.
    pub fn rows(&self) -> usize {
        let least = self.info.code.k() + self.info.code.m();
        let holders = self.blocks.first().filter(|_| self.protocol.is_some()).map_or(0, Vec::len);
        holders.min(self.info.code.nodes_needed().max(MAX_REPLICAS)).max(least)
    }

    /// Of a keyspace.
    pub fn key_partition(&self, name: &[u8]) -> u16 {
        key_partition(name, self.records.len() as u16)
    }

    /// It follows from the first byte, so a partition is a few runs of a node's index.
    pub fn block_partition(&self, first_byte: u8) -> u16 {
        (usize::from(first_byte) % self.blocks.len()) as u16
    }
}

pub(crate) fn key_partition(name: &[u8], partitions: u16) -> u16 {
    let hash = BlockHash::of(name).0;
    u16::from_le_bytes([hash[0], hash[1]]) % partitions
}

fn is_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.len() <= 64
        && name.chars().all(allowed)
}

/// How a cluster looks after itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// How long a node may be down before its data is rebuilt on others.
    pub repair_after: Duration,
    /// The most that each node's background work reads and writes in a second.
    pub background_bytes_per_second: u64,
    /// How often each node checks all that it holds.
    pub scrub_every: Duration,
    /// How often each volume's garbage is collected.
    pub collect_every: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            repair_after: Duration::from_mins(10),
            background_bytes_per_second: 256 << 20,
            scrub_every: Duration::from_hours(7 * 24),
            collect_every: Duration::from_hours(1),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct ClusterMap {
    #[serde(skip)]
    pub version: u64,
    #[serde(skip)]
    pub extras: Extras,
    #[serde(skip)]
    sections: Sections,
    pub nodes: BTreeMap<NodeId, SocketAddr>,
    /// As last heard. Which nodes are in memory never changes.
    pub engines: BTreeMap<NodeId, EngineKind>,
    /// The replicas of [`GroupId::MAP`].
    pub keepers: Vec<NodeId>,
    pub volumes: BTreeMap<VolumeId, VolumeMap>,
    /// Ids up to this one that are not in `volumes` belong to deleted volumes.
    pub last_volume: VolumeId,
    /// Likewise, for nodes that were removed.
    pub last_node: NodeId,
    members: BTreeMap<NodeId, Member>,
    pub moves: BTreeMap<Row, Move>,
    /// Of the Raft groups whose nodes have ever changed.
    founders: BTreeMap<GroupId, Vec<NodeId>>,
    pub settings: Settings,
    /// How many scrubs have been asked for.
    pub scrubs: u64,
    /// By id, the credentials that are not revoked.
    pub grants: BTreeMap<u32, Grant>,
    pub last_credential: u32,
}

impl ClusterMap {
    pub fn founding(
        nodes: BTreeMap<NodeId, SocketAddr>,
        engines: BTreeMap<NodeId, EngineKind>,
    ) -> Self {
        let map = Self {
            version: 1,
            extras: Extras::default(),
            sections: Sections::default(),
            last_node: nodes.keys().last().copied().unwrap_or(NodeId(0)),
            nodes,
            engines,
            keepers: Vec::new(),
            volumes: BTreeMap::new(),
            last_volume: VolumeId(0),
            members: BTreeMap::new(),
            moves: BTreeMap::new(),
            founders: BTreeMap::new(),
            settings: Settings::default(),
            scrubs: 0,
            grants: BTreeMap::new(),
            last_credential: 0,
        };
        let odd = (map.durable_nodes().clamp(1, MAP_REPLICAS) - 1) | 1;
        // Every node must come to the same, and each may know the others by different addresses.
        let durable = map.nodes.keys().copied().filter(|node| map.engine(*node).is_durable());
        Self { keepers: durable.take(odd).collect(), ..map }
    }

    pub fn engine(&self, node: NodeId) -> EngineKind {
        self.engines.get(&node).copied().unwrap_or_default()
    }

    /// A node in memory must never take the place of one that votes or holds blocks.
    pub fn admits(&self, node: NodeId, engine: EngineKind) -> Result<(), NodeError> {
        match self.engine(node) {
            listed if listed.is_durable() == engine.is_durable() => Ok(()),
            listed => Err(NodeError::Durability { node, listed, engine }),
        }
    }

    /// Those that can be given a new volume.
    fn placeable(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.keys().copied().filter(|node| self.is_in(*node))
    }

    pub fn durable_nodes(&self) -> usize {
        self.placeable().filter(|node| self.engine(*node).is_durable()).count()
    }

    fn has_disks_for(&self, replicas: usize) -> Result<(), Error> {
        let nodes = self.durable_nodes();
        if replicas > nodes { Err(Error::ReplicasDoNotFit { replicas, nodes }) } else { Ok(()) }
    }

    /// Whether a map from outside can be indexed without further checks.
    pub fn is_sound(&self) -> bool {
        let known = |nodes: &Vec<NodeId>, least: usize| {
            let distinct = (1..nodes.len()).all(|i| !nodes[..i].contains(&nodes[i]));
            distinct && nodes.len() >= least && nodes.iter().all(|id| self.nodes.contains_key(id))
        };
        let placed = |table: &Vec<Vec<NodeId>>, least| {
            (1..=usize::from(u16::MAX)).contains(&table.len())
                && table.iter().all(|nodes| known(nodes, least))
        };
        known(&self.keepers, 1)
            && self.version < MAX_VERSION
            && self.volumes.keys().all(|id| (VolumeId(1)..=self.last_volume).contains(id))
            && self.nodes.keys().all(|node| (NodeId(1)..=self.last_node).contains(node))
            && self.moves.iter().all(|(row, it)| {
                let width = self.seats(*row).len();
                let fits = it.before.len() == width || *row == GroupId::MAP.into();
                let is_listed = |(_, node): &(usize, NodeId)| self.nodes.contains_key(node);
                fits && known(&it.before, 1) && it.displaced.iter().all(is_listed)
            })
            && self.grants.values().all(|it| self.volumes.contains_key(&it.volume))
            && self.founders.values().all(|nodes| !nodes.is_empty() && !nodes.contains(&NodeId(0)))
            && self.volumes.values().all(|volume| {
                let fits = |it: Quorums| {
                    it.is_sound() && volume.records.iter().all(|nodes| nodes.len() == it.n())
                };
                placed(&volume.records, 1)
                    && volume.info.quorums().is_none_or(fits)
                    && volume.protocol.is_none_or(|it| volume.fits(it))
                    && placed(&volume.blocks, volume.rows())
            })
    }

    fn named(&self, name: &str) -> Option<(VolumeId, &VolumeMap)> {
        self.volumes.iter().find(|(_, volume)| volume.info.name == name).map(|(id, it)| (*id, it))
    }

    pub fn find(&self, name: &str) -> Result<VolumeId, Error> {
        let found = self.named(name).filter(|(_, volume)| volume.protocol.is_none());
        found.map(|(id, _)| id).ok_or_else(|| Error::NoSuchVolume(name.to_owned()))
    }

    pub fn is_deleted(&self, volume: VolumeId) -> bool {
        (VolumeId(1)..=self.last_volume).contains(&volume) && !self.volumes.contains_key(&volume)
    }

    /// The first and the last id of each run of deleted volumes.
    pub fn deleted(&self) -> impl Iterator<Item = (VolumeId, VolumeId)> {
        let live = || self.volumes.keys().map(|id| u64::from(id.0));
        let gaps =
            [0].into_iter().chain(live()).zip(live().chain([u64::from(self.last_volume.0) + 1]));
        let runs = gaps.filter(|(before, after)| before + 1 < *after);
        runs.map(|(before, after)| (VolumeId(before as u32 + 1), VolumeId((after - 1) as u32)))
    }

    pub fn is_sequential(&self, volume: VolumeId) -> bool {
        self.volumes.get(&volume).is_some_and(|it| it.info.consistency == Consistency::Sequential)
    }

    /// Whether clients may lease its records.
    pub fn has_leases(&self, volume: VolumeId) -> bool {
        let volume = self.volumes.get(&volume).filter(|it| it.protocol.is_none());
        volume.is_some_and(|it| it.info.consistency == Consistency::Linearizable)
    }

    pub fn is_eventual(&self, volume: VolumeId) -> bool {
        self.volumes.get(&volume).is_some_and(|it| it.info.quorums().is_some())
    }

    pub fn replicas(&self, group: GroupId) -> Option<&[NodeId]> {
        if group == GroupId::MAP {
            return Some(&self.keepers);
        }
        Some(self.volumes.get(&group.volume)?.records.get(usize::from(group.partition))?)
    }

    /// The partitions of records.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &[NodeId])> {
        let of_volumes = self.volumes.iter().filter(|(id, _)| !self.has_registers(**id)).flat_map(
            |(&volume, map)| {
                let numbered = map.records.iter().zip(0..);
                numbered.map(move |(nodes, partition)| (GroupId { volume, partition }, &nodes[..]))
            },
        );
        [(GroupId::MAP, &self.keepers[..])].into_iter().chain(of_volumes)
    }

    /// The id for a new volume or keyspace, if there may be one called `name`.
    fn next_id(&self, name: &str) -> Result<VolumeId, Error> {
        if !is_name(name) {
            return Err(Error::VolumeName(name.to_owned()));
        }
        if self.named(name).is_some() {
            return Err(Error::VolumeExists(name.to_owned()));
        }
        if self.volumes.len() >= MAX_VOLUMES {
            return Err(Error::TooManyVolumes(MAX_VOLUMES));
        }
        self.last_volume.0.checked_add(1).map(VolumeId).ok_or(Error::TooManyVolumes(MAX_VOLUMES))
    }

    pub fn add_volume(&mut self, info: VolumeInfo) -> Result<(), Error> {
        let (id, code, nodes) = (self.next_id(&info.name)?, info.code, self.durable_nodes());
        if code.nodes_needed() > nodes {
            return Err(Error::CodeDoesNotFit { code, nodes });
        }
        let replicas = info.quorums().map_or(2 * code.m() + 1, Quorums::n);
        self.has_disks_for(replicas)?;
        // One order of all writes takes one log, once reads may be behind.
        let partitions =
            if info.consistency == Consistency::Sequential { 1 } else { RECORD_PARTITIONS };
        let records = self.place(id, "records", partitions, Seats::on_disk(replicas));
        let blocks =
            self.place(id, "blocks", BLOCK_PARTITIONS, Seats::on_disk(code.nodes_needed()));
        self.insert(id, info, None, [records, blocks]);
        Ok(())
    }

    fn insert(
        &mut self,
        id: VolumeId,
        info: VolumeInfo,
        protocol: Option<Protocol>,
        [records, blocks]: [Vec<Vec<NodeId>>; 2],
    ) {
        let (epoch, quota_bytes, logical_bytes) = Default::default();
        let volume =
            VolumeMap { info, protocol, epoch, quota_bytes, logical_bytes, records, blocks };
        self.volumes.insert(id, volume);
        self.last_volume = id;
        self.level_new(id);
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn cluster(nodes: u32) -> ClusterMap {
        mixed(&vec![EngineKind::Fjall; nodes as usize])
    }

    pub fn mixed(engines: &[EngineKind]) -> ClusterMap {
        let ids = (1..=engines.len() as u32).map(NodeId);
        let nodes = ids.clone().map(|id| (id, SocketAddr::from(([127, 0, 0, 1], id.0 as u16))));
        ClusterMap::founding(nodes.collect(), ids.zip(engines.iter().copied()).collect())
    }

    /// The next map, in which a new node is taking over one seat.
    pub fn with_successor(map: &ClusterMap, row: Row, seat: usize) -> ClusterMap {
        let (mut map, address) = (map.clone(), ([127, 0, 0, 1], 999).into());
        map.add_node(address, EngineKind::default(), Member::default()).unwrap();
        let mut seats = map.seats(row).to_vec();
        seats[seat] = map.last_node;
        map.reseat(row, seats);
        map.version += 1;
        map
    }

    pub fn volume(name: &str, code: &str) -> VolumeInfo {
        let (name, code) = (name.to_owned(), code.parse().unwrap());
        VolumeInfo { name, code, consistency: Consistency::Linearizable }
    }

    #[test]
    fn the_map_has_an_odd_number_of_keepers() {
        let keepers: Vec<_> = (1..=7).map(|nodes| cluster(nodes).keepers.len()).collect();
        assert_eq!(keepers, [1, 1, 3, 3, 5, 5, 5]);
    }

    #[test]
    fn a_code_needs_room_for_fragments_and_for_a_majority() {
        let mut map = cluster(4);
        for code in ["4+1", "2+2", "1+2"] {
            assert!(matches!(map.add_volume(volume("v", code)), Err(Error::CodeDoesNotFit { .. })));
        }
        map.add_volume(volume("v", "3+1")).unwrap();
        assert!(map.is_sound());
        assert!(matches!(map.add_volume(volume("v", "1+0")), Err(Error::VolumeExists(_))));
        for name in ["", "a,b", "../x", "-o", &"n".repeat(65)] {
            assert!(matches!(map.add_volume(volume(name, "1+0")), Err(Error::VolumeName(_))));
        }
    }
}
