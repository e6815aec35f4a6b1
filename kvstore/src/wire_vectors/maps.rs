//! The cluster map, which clients and nodes both receive.

use std::time::Duration;

use super::assert_pinned;
use crate::ids::{GroupId, VolumeId};
use crate::map::tests::{cluster, mixed, volume, with_successor};
use crate::map::{ClusterMap, Row};
use crate::{
    Access, Consistency, EngineKind, Labels, NodeId, Protocol, Quorums, RegisterCode, Retention,
    Siting, Standing, Unit, VolumeInfo,
};

/// A volume of each level and a keyspace of each protocol. Each has two short tables that are set
/// here, so that the vectors don't depend on how partitions are placed.
fn with_volumes() -> ClusterMap {
    use EngineKind::{Fjall, Memory, Sled};
    let mut map = mixed(&[Fjall, Sled, Fjall, Sled, Fjall, Memory]);
    let (quorums, code) = (Quorums::new(3, 1, 2).unwrap(), RegisterCode::new(3, 1, 2).unwrap());
    let levels =
        [Consistency::Linearizable, Consistency::Sequential, Consistency::Eventual(quorums)];
    for (name, consistency) in ["a", "b", "c"].into_iter().zip(levels) {
        map.add_volume(VolumeInfo { consistency, ..volume(name, "2+1") }).unwrap();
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

/// Every field that needs no labels or rules is in use.
fn in_use() -> ClusterMap {
    let mut map = with_volumes();
    map.version = 1 << 40;
    map.nodes.insert(NodeId(2), "[2001:db8::2]:7000".parse().unwrap());
    let first = map.volumes.get_mut(&VolumeId(1)).unwrap();
    (first.epoch, first.quota_bytes, first.logical_bytes) = (1 << 41, Some(1 << 42), Some(7));
    let accesses = [Access::ReadOnly, Access::ReadWrite, Access::Admin];
    for (name, access) in ["x", "y", "z"].into_iter().zip(accesses) {
        map.add_grant(name, "b", access).unwrap();
    }
    map.scrubs = 8;
    map.settings.repair_after = Duration::new(9, 10);
    map.settings.background_bytes_per_second = 11;
    map.settings.scrub_every = Duration::from_secs(12);
    map.settings.collect_every = Duration::from_secs(13);
    for (node, standing) in [(3, Standing::Out), (4, Standing::Draining), (5, Standing::Removed)] {
        let member = map.member_mut(NodeId(node)).unwrap();
        (member.standing, member.weight, member.incarnation) = (standing, 70_000, u64::MAX);
    }
    let row = Row::from(GroupId { volume: VolumeId(1), partition: 1 });
    let mut map = with_successor(&map, row, 2);
    let moving = map.moves.get_mut(&row).unwrap();
    moving.displaced.insert((2, NodeId(5)));
    moving.began = 14;
    map
}

fn with_labels_and_rules() -> ClusterMap {
    let mut map = in_use();
    let name = |text: &str| Some(text.to_owned());
    map.extras.labels.insert(NodeId(1), Labels { site: name("east"), host: name("rack") });
    map.extras.labels.insert(NodeId(2), Labels { site: name("west"), host: None });
    for (volume, survive) in (1..).map(VolumeId).zip([Unit::Node, Unit::Host, Unit::Site]) {
        let (sites, avoid) = (vec!["east".to_owned()], vec!["west".to_owned()]);
        map.extras.sitings.insert(volume, Siting { sites, avoid, survive });
    }
    let retention = Retention { count: Some(15), age: Some(Duration::new(16, 17)) };
    map.extras.retentions.insert(VolumeId(4), retention);
    map
}

#[test]
fn maps_are_pinned() {
    let maps = [cluster(1), with_volumes(), in_use(), with_labels_and_rules()];
    assert!(maps.iter().all(ClusterMap::is_sound));
    assert_pinned("map", maps);
}
