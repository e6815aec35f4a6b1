//! The cluster map: the nodes, the volumes, and where each partition lives.
//!
//! A volume has two **tables**, for records and for blocks, which list the nodes of each partition. Placement
//! is stored rather than recomputed, so that a change of membership can move one replica at a time.

mod credentials;
mod extras;
mod features;
mod keyspace;
mod members;
mod moves;
mod names;
mod placement;
mod plan;
pub mod samples;
mod sites;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::credentials::IssuedCredential;
use self::extras::Extras;
pub use self::features::{MAP_KEYS, Succession};
pub use self::members::{Member, NodeState};
pub use self::moves::{Kind, Move, PlacementGroup, Table};
use self::placement::Slots;
pub use self::plan::View;
pub use self::sites::{Labels, PlacementRule, Unit};
use crate::ids::{GroupId, VolumeId};
use crate::quorums::MAX_REPLICAS;
use crate::sections::Sections;
use crate::{BlockHash, Code, EngineKind, Error, NodeError, NodeId, Protocol, Quorums};

const RECORD_PARTITIONS: u16 = 16;
const BLOCK_PARTITIONS: u16 = 128;
const MAP_REPLICAS: usize = 5;
const MAX_VOLUMES: usize = 64;
/// Map versions stay below this, so that incrementing one never overflows.
const MAX_VERSION: u64 = 1 << 62;

/// The consistency level of a volume's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Consistency {
    /// Every operation takes effect at one instant between its call and its return.
    Linearizable,
    /// Writes are linearizable. A read may miss other clients' latest writes, but all clients see one order,
    /// and no client's reads go backward in it. Reads need no quorum.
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
    /// The volume's name, which is unique in the cluster.
    pub name: String,
    /// The code of its blocks. Records have 2m+1 replicas, or on an eventual volume N.
    pub code: Code,
    /// The consistency level of its records.
    pub consistency: Consistency,
}

impl VolumeInfo {
    #[doc(hidden)]
    pub fn new(name: &str, code: Code, consistency: Consistency) -> Self {
        Self { name: name.to_owned(), code, consistency }
    }

    /// The N, R and W of an eventual volume, or `None` for any other.
    pub fn quorums(&self) -> Option<Quorums> {
        if let Consistency::Eventual(quorums) = self.consistency { Some(quorums) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeMap {
    pub info: VolumeInfo,
    /// Set for a keyspace, and `None` for a filesystem volume.
    pub protocol: Option<Protocol>,
    /// When the last collection began, in milliseconds since 1970. A piece that is put or
    /// deduplicated against is stamped with this or a later time.
    pub epoch: u64,
    /// The limit on the total size of the volume's blocks, before coding.
    pub quota_bytes: Option<u64>,
    /// The total size of its files or values at the last collection, before deduplication.
    pub logical_bytes: Option<u64>,
    /// The replicas of each record partition, the preferred leader first.
    pub records: Vec<Vec<NodeId>>,
    /// The holders of each block partition. Fragment i goes to the i-th. Any holder can take a complete copy,
    /// and there are enough holders for m+1 copies while m are down.
    pub blocks: Vec<Vec<NodeId>>,
}

impl VolumeMap {
    /// How many fragments a large block has. A keyspace gives one to each holder, as CRaft does.
    pub fn rows(&self) -> usize {
        let least = self.info.code.k() + self.info.code.m();
        let holders = self.blocks.first().filter(|_| self.protocol.is_some()).map_or(0, Vec::len);
        holders.min(self.info.code.nodes_needed().max(MAX_REPLICAS)).max(least)
    }

    /// The record partition of a keyspace's key.
    pub fn key_partition(&self, name: &[u8]) -> u16 {
        key_partition(name, self.records.len() as u16)
    }

    /// A block's partition depends on its hash's first byte, so it is a few ranges of a node's index.
    pub fn block_partition(&self, first_byte: u8) -> u16 {
        (usize::from(first_byte) % self.blocks.len()) as u16
    }
}

pub fn key_partition(name: &[u8], partitions: u16) -> u16 {
    let hash = BlockHash::of(name).0;
    u16::from_le_bytes([hash[0], hash[1]]) % partitions
}

fn is_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.len() <= 64
        && name.chars().all(allowed)
}

/// The cluster-wide settings for repair, scrubbing and garbage collection.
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
pub struct ClusterMap {
    #[serde(skip)]
    pub version: u64,
    #[serde(skip)]
    pub extras: Extras,
    #[serde(skip)]
    sections: Sections,
    pub nodes: BTreeMap<NodeId, SocketAddr>,
    /// Each node's engine, as last reported. A node never changes between memory and disk.
    pub engines: BTreeMap<NodeId, EngineKind>,
    /// The replicas of [`GroupId::MAP`].
    pub map_replicas: Vec<NodeId>,
    pub volumes: BTreeMap<VolumeId, VolumeMap>,
    /// The highest volume id issued. Ids up to it that are not in `volumes` belong to deleted volumes.
    pub last_volume: VolumeId,
    /// The highest node id issued. Ids up to it that are not in `nodes` belong to removed nodes.
    pub last_node: NodeId,
    members: BTreeMap<NodeId, Member>,
    pub moves: BTreeMap<PlacementGroup, Move>,
    /// The initial members of each Raft group whose membership has ever changed.
    founders: BTreeMap<GroupId, Vec<NodeId>>,
    pub settings: Settings,
    /// How many scrubs have been asked for.
    pub scrubs: u64,
    /// The credentials that have not been revoked, by id.
    pub grants: BTreeMap<u32, IssuedCredential>,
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
            map_replicas: Vec::new(),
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
        // Choose by id: all nodes must compute the same map, and may know each other by different addresses.
        let durable = map.nodes.keys().copied().filter(|node| map.engine(*node).is_durable());
        Self { map_replicas: durable.take(odd).collect(), ..map }
    }

    pub fn engine(&self, node: NodeId) -> EngineKind {
        self.engines.get(&node).copied().unwrap_or_default()
    }

    /// Fails if `engine` would switch the node between memory and disk. A voter or block holder needs a disk.
    pub fn admits(&self, node: NodeId, engine: EngineKind) -> Result<(), NodeError> {
        match self.engine(node) {
            listed if listed.is_durable() == engine.is_durable() => Ok(()),
            listed => Err(NodeError::Durability { node, listed, engine }),
        }
    }

    /// The nodes on which a new volume may be placed.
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

    /// Whether a decoded map is consistent enough to be indexed without further checks.
    pub fn is_sound(&self) -> bool {
        let known = |nodes: &Vec<NodeId>, least: usize| {
            let distinct = (1..nodes.len()).all(|i| !nodes[..i].contains(&nodes[i]));
            distinct && nodes.len() >= least && nodes.iter().all(|id| self.nodes.contains_key(id))
        };
        let placed = |table: &Vec<Vec<NodeId>>, least| {
            (1..=usize::from(u16::MAX)).contains(&table.len())
                && table.iter().all(|nodes| known(nodes, least))
        };
        known(&self.map_replicas, 1)
            && self.version < MAX_VERSION
            && self.volumes.keys().all(|id| (VolumeId(1)..=self.last_volume).contains(id))
            && self.nodes.keys().all(|node| (NodeId(1)..=self.last_node).contains(node))
            && self.moves.iter().all(|(pg, it)| {
                let width = self.slots(*pg).len();
                let fits = it.before.len() == width || *pg == GroupId::MAP.into();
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

    /// Whether clients may take read leases on the volume's records.
    pub fn has_leases(&self, volume: VolumeId) -> bool {
        let volume = self.volumes.get(&volume).filter(|it| it.protocol.is_none());
        volume.is_some_and(|it| it.info.consistency == Consistency::Linearizable)
    }

    pub fn is_eventual(&self, volume: VolumeId) -> bool {
        self.volumes.get(&volume).is_some_and(|it| it.info.quorums().is_some())
    }

    pub fn replicas(&self, group: GroupId) -> Option<&[NodeId]> {
        if group == GroupId::MAP {
            return Some(&self.map_replicas);
        }
        Some(self.volumes.get(&group.volume)?.records.get(usize::from(group.partition))?)
    }

    /// Every record partition with its replicas, the map's own first. Register keyspaces have none.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &[NodeId])> {
        let of_volumes = self.volumes.iter().filter(|(id, _)| !self.has_registers(**id)).flat_map(
            |(&volume, map)| {
                let numbered = map.records.iter().zip(0..);
                numbered.map(move |(nodes, partition)| (GroupId { volume, partition }, &nodes[..]))
            },
        );
        [(GroupId::MAP, &self.map_replicas[..])].into_iter().chain(of_volumes)
    }

    /// The id for a new volume or keyspace. Fails if `name` is invalid or taken, or at the volume limit.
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
        // Sequential reads may be stale, so a single order of all writes needs a single log.
        let partitions =
            if info.consistency == Consistency::Sequential { 1 } else { RECORD_PARTITIONS };
        let records = self.place(id, "records", partitions, Slots::on_disk(replicas));
        let blocks =
            self.place(id, "blocks", BLOCK_PARTITIONS, Slots::on_disk(code.nodes_needed()));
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
mod tests {
    use super::samples::{cluster, volume};
    use super::*;

    #[test]
    fn the_map_has_an_odd_number_of_replicas() {
        let map_replicas: Vec<_> = (1..=7).map(|nodes| cluster(nodes).map_replicas.len()).collect();
        assert_eq!(map_replicas, [1, 1, 3, 3, 5, 5, 5]);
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
