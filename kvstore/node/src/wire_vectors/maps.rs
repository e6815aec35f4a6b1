//! The cluster map, which clients and nodes both receive.

use std::time::Duration;

use serde_json::json;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::samples::{cluster, mixed, with_successor};
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::{
    Access, Consistency, EngineKind, NodeId, NodeState, Protocol, Quorums, RegisterCode, Unit,
    VolumeInfo,
};

use super::{assert_pinned, from_fields};

/// A volume of each level and a keyspace of each protocol. Each has two short tables that are set
/// here, so that the vectors don't depend on how partitions are placed.
fn with_volumes() -> ClusterMap {
    use EngineKind::{Fjall, Memory, Sled};
    let mut map = mixed(&[Fjall, Sled, Fjall, Sled, Fjall, Memory]);
    let (quorums, code) = (Quorums::new(3, 1, 2).unwrap(), RegisterCode::new(3, 1, 2).unwrap());
    let levels =
        [Consistency::Linearizable, Consistency::Sequential, Consistency::Eventual(quorums)];
    for (name, consistency) in ["a", "b", "c"].into_iter().zip(levels) {
        map.add_volume(VolumeInfo::new(name, "2+1".parse().unwrap(), consistency)).unwrap();
    }
    for (name, protocol) in [
        ("d", Protocol::Raft("2+1".parse().unwrap())),
        ("e", Protocol::Treas(code)),
        ("f", Protocol::Oreas { code, max_skew: Duration::new(5, 6) }),
        ("g", Protocol::Eventual(quorums)),
    ] {
        map.add_keyspace(name, protocol).unwrap();
    }
    for volume in map.volumes.values_mut() {
        volume.records = vec![[3, 1, 2].map(NodeId).into(), [2, 3, 4].map(NodeId).into()];
        volume.blocks = vec![[5, 2, 1].map(NodeId).into()];
    }
    map
}

/// A map that uses every field except labels and placement rules.
fn in_use() -> ClusterMap {
    let mut map = with_volumes();
    map.version = 1 << 40;
    map.nodes.insert(NodeId(2), "[2001:db8::2]:7000".parse().unwrap());
    let first = map.volumes.get_mut(&VolumeId(1)).unwrap();
    (first.epoch, first.quota_bytes, first.logical_bytes) = (1 << 41, Some(1 << 42), Some(7));
    let accesses = [Access::ReadOnly, Access::ReadWrite, Access::Admin];
    for (name, access) in ["x", "y", "z"].into_iter().zip(accesses) {
        map.add_credential(name, "b", access).unwrap();
    }
    map.scrubs = 8;
    map.settings.repair_after = Duration::new(9, 10);
    map.settings.background_bytes_per_second = 11;
    map.settings.scrub_every = Duration::from_secs(12);
    map.settings.collect_every = Duration::from_secs(13);
    for (node, state) in [(3, NodeState::Out), (4, NodeState::Draining), (5, NodeState::Removed)] {
        let member = map.member_mut(NodeId(node)).unwrap();
        (member.standing, member.weight, member.incarnation) = (state, 70_000, u64::MAX);
    }
    let pg = PlacementGroup::from(GroupId { volume: VolumeId(1), partition: 1 });
    let mut map = with_successor(&map, pg, 2);
    let moving = map.moves.get_mut(&pg).unwrap();
    moving.displaced.insert((2, NodeId(5)));
    moving.began = 14;
    map
}

fn with_labels_and_rules() -> ClusterMap {
    let mut map = in_use();
    map.extras.labels.insert(NodeId(1), from_fields(json!({"site": "east", "host": "rack"})));
    map.extras.labels.insert(NodeId(2), from_fields(json!({"site": "west", "host": null})));
    for (volume, survive) in (1..).map(VolumeId).zip([Unit::Node, Unit::Host, Unit::Site]) {
        let rule = json!({"sites": ["east"], "avoid": ["west"], "survive": survive});
        map.extras.placement_rules.insert(volume, from_fields(rule));
    }
    let retention = from_fields(json!({"count": 15, "age": Duration::new(16, 17)}));
    map.extras.retentions.insert(VolumeId(4), retention);
    map
}

#[test]
fn maps_are_pinned() {
    let maps = [cluster(1), with_volumes(), in_use(), with_labels_and_rules()];
    assert!(maps.iter().all(ClusterMap::is_sound));
    assert_pinned("map", maps);
}
