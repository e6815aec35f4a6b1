//! Small maps for the tests of this crate and of the node.

use std::net::SocketAddr;

use super::{ClusterMap, Consistency, Member, PlacementGroup, VolumeInfo};
use crate::{EngineKind, NodeId};

pub fn cluster(nodes: u32) -> ClusterMap {
    mixed(&vec![EngineKind::Fjall; nodes as usize])
}

pub fn mixed(engines: &[EngineKind]) -> ClusterMap {
    let ids = (1..=engines.len() as u32).map(NodeId);
    let nodes = ids.clone().map(|id| (id, SocketAddr::from(([127, 0, 0, 1], id.0 as u16))));
    ClusterMap::founding(nodes.collect(), ids.zip(engines.iter().copied()).collect())
}

/// The next version of `map`, in which a new node is taking over one slot.
pub fn with_successor(map: &ClusterMap, pg: PlacementGroup, slot: usize) -> ClusterMap {
    let (mut map, address) = (map.clone(), ([127, 0, 0, 1], 999).into());
    map.add_node(address, EngineKind::default(), Member::default()).unwrap();
    let mut slots = map.slots(pg).to_vec();
    slots[slot] = map.last_node;
    map.reassign(pg, slots);
    map.version += 1;
    map
}

pub fn volume(name: &str, code: &str) -> VolumeInfo {
    let (name, code) = (name.to_owned(), code.parse().unwrap());
    VolumeInfo { name, code, consistency: Consistency::Linearizable }
}
