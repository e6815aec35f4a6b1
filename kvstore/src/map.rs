//! The cluster map: the nodes, the volumes, and where each partition lives.
//!
//! Placement is rendezvous hashing, a consistent hash: a partition goes to the nodes that score
//! highest with it. The result is written into the map rather than recomputed, so that a change of
//! membership can move one replica at a time.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::encoding::encode;
use crate::ids::{GroupId, VolumeId};
use crate::{BlockHash, Code, Error, NodeId, Quorums};

/// The record that holds the map, in [`GroupId::MAP`].
pub(crate) const MAP_KEY: &[u8] = b"map";

const RECORD_PARTITIONS: u16 = 16;
const BLOCK_PARTITIONS: u16 = 128;
const MAP_REPLICAS: usize = 5;
const MAX_VOLUMES: usize = 64;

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
    /// Stamped on every block that is put or deduplicated against, for collection to go by.
    pub epoch: u64,
    /// The replicas of each record partition, the preferred leader first.
    pub records: Vec<Vec<NodeId>>,
    /// The holders of each block partition. Row i of the code goes to the i-th; any of them can
    /// take a complete copy, and there are enough for m+1 copies with m down.
    pub blocks: Vec<Vec<NodeId>>,
}

impl VolumeMap {
    pub fn holders(&self, hash: BlockHash) -> &[NodeId] {
        let slot = u16::from_le_bytes([hash.0[0], hash.0[1]]);
        &self.blocks[usize::from(slot) % self.blocks.len()]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClusterMap {
    pub version: u64,
    pub nodes: BTreeMap<NodeId, SocketAddr>,
    /// The replicas of [`GroupId::MAP`].
    pub keepers: Vec<NodeId>,
    pub volumes: BTreeMap<VolumeId, VolumeMap>,
    /// Ids up to this one that are not in `volumes` belong to deleted volumes.
    pub last_volume: VolumeId,
}

impl ClusterMap {
    pub fn founding(nodes: BTreeMap<NodeId, SocketAddr>) -> Self {
        let odd = (nodes.len().clamp(1, MAP_REPLICAS) - 1) | 1;
        let keepers = nodes.keys().copied().take(odd).collect();
        Self { version: 1, nodes, keepers, volumes: BTreeMap::new(), last_volume: VolumeId(0) }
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
            && !self.nodes.contains_key(&NodeId(0))
            && self.volumes.values().all(|volume| {
                let fits = |it: Quorums| {
                    it.is_sound() && volume.records.iter().all(|nodes| nodes.len() == it.n())
                };
                placed(&volume.records, 1)
                    && volume.info.quorums().is_none_or(fits)
                    && placed(&volume.blocks, volume.info.code.nodes_needed())
            })
    }

    pub fn find(&self, name: &str) -> Result<(VolumeId, &VolumeMap), Error> {
        let found = self.volumes.iter().find(|(_, volume)| volume.info.name == name);
        found.map(|(id, volume)| (*id, volume)).ok_or_else(|| Error::NoSuchVolume(name.to_owned()))
    }

    pub fn is_deleted(&self, volume: VolumeId) -> bool {
        (VolumeId(1)..=self.last_volume).contains(&volume) && !self.volumes.contains_key(&volume)
    }

    pub fn is_sequential(&self, volume: VolumeId) -> bool {
        self.volumes.get(&volume).is_some_and(|it| it.info.consistency == Consistency::Sequential)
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

    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &[NodeId])> {
        let of_volumes = self.volumes.iter().flat_map(|(&volume, map)| {
            let numbered = map.records.iter().zip(0..);
            numbered.map(move |(nodes, partition)| (GroupId { volume, partition }, &nodes[..]))
        });
        [(GroupId::MAP, &self.keepers[..])].into_iter().chain(of_volumes)
    }

    pub fn add_volume(&mut self, info: VolumeInfo) -> Result<(), Error> {
        let name = &info.name;
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric());
        if !starts_well || name.len() > 64 || !name.chars().all(allowed) {
            return Err(Error::VolumeName(info.name));
        }
        if self.find(name).is_ok() {
            return Err(Error::VolumeExists(info.name));
        }
        if self.volumes.len() >= MAX_VOLUMES {
            return Err(Error::TooManyVolumes(MAX_VOLUMES));
        }
        let code = info.code;
        if code.nodes_needed() > self.nodes.len() {
            return Err(Error::CodeDoesNotFit { code, nodes: self.nodes.len() });
        }
        let replicas = info.quorums().map_or(2 * code.m() + 1, Quorums::n);
        if replicas > self.nodes.len() {
            return Err(Error::ReplicasDoNotFit { replicas, nodes: self.nodes.len() });
        }
        let id = VolumeId(self.last_volume.0 + 1);
        // One order of all writes takes one log, once reads may be behind.
        let partitions =
            if info.consistency == Consistency::Sequential { 1 } else { RECORD_PARTITIONS };
        let records = self.place(id, "records", partitions, replicas);
        let blocks = self.place(id, "blocks", BLOCK_PARTITIONS, code.nodes_needed());
        self.volumes.insert(id, VolumeMap { info, epoch: 0, records, blocks });
        self.last_volume = id;
        Ok(())
    }

    fn place(
        &self,
        volume: VolumeId,
        kind: &str,
        partitions: u16,
        width: usize,
    ) -> Vec<Vec<NodeId>> {
        let ranked = |partition| {
            let mut nodes: Vec<NodeId> = self.nodes.keys().copied().collect();
            nodes.sort_by_cached_key(|node| {
                BlockHash::of(&encode(&(volume, kind, partition, node)))
            });
            nodes.truncate(width);
            nodes
        };
        (0..partitions).map(ranked).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn cluster(nodes: u32) -> ClusterMap {
        let address = |id| SocketAddr::from(([127, 0, 0, 1], id as u16));
        ClusterMap::founding((1..=nodes).map(|id| (NodeId(id), address(id))).collect())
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
    fn one_more_node_displaces_at_most_one_holder_of_a_partition() {
        let [before, after] =
            [9, 10].map(|nodes| cluster(nodes).place(VolumeId(1), "blocks", 128, 6));
        for (old, new) in before.iter().zip(&after) {
            assert!(new.iter().all(|node| old.contains(node) || *node == NodeId(10)));
        }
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
