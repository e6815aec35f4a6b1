//! A small sample cluster map, and the lookups that must not panic on any map that passes `is_sound`.

use std::net::SocketAddr;

use weftfs_kv_core::ids::{GroupId, Part, PieceId, VolumeId};
use weftfs_kv_core::map::{ClusterMap, View};
use weftfs_kv_core::{
    Access, BlockHash, Consistency, NodeId, NodeState, Protocol, Quorums, RegisterCode, VolumeInfo,
};

/// A group whose only replica is on the first node, which therefore leads at once.
pub const ALONE: GroupId = GroupId { volume: VolumeId(1), partition: 0 };
/// A keyspace, whose leader is the second node.
pub const SHARED: GroupId = GroupId { volume: VolumeId(2), partition: 0 };
pub const EVENTUAL: GroupId = GroupId { volume: VolumeId(3), partition: 0 };
pub const REGISTERS: VolumeId = VolumeId(4);

fn volume(name: &str, code: &str, consistency: Consistency) -> VolumeInfo {
    VolumeInfo::new(name, code.parse().unwrap(), consistency)
}

/// Three nodes. Each table has one partition, which keeps inputs short.
pub fn sample() -> ClusterMap {
    let nodes = (1..=3).map(|id| (NodeId(id.into()), SocketAddr::from(([127, 0, 0, 1], id))));
    let mut map = ClusterMap::founding(nodes.collect(), [].into());
    let eventual = Consistency::Eventual(Quorums::new(3, 1, 1).unwrap());
    map.add_volume(volume("a", "1+0", Consistency::Sequential)).unwrap();
    map.add_keyspace("s", Protocol::Raft("2+1".parse().unwrap())).unwrap();
    map.add_volume(volume("e", "2+1", eventual)).unwrap();
    map.add_keyspace("r", Protocol::Treas(RegisterCode::new(3, 1, 0).unwrap())).unwrap();
    map.add_credential("g", "s", Access::ReadOnly).unwrap();
    for volume in map.volumes.values_mut() {
        for table in [&mut volume.records, &mut volume.blocks] {
            let slots = [2, 1, 3].map(NodeId);
            *table = vec![if table[0].len() == 1 { vec![NodeId(1)] } else { slots.to_vec() }];
        }
    }
    map
}

/// The next version, in which a fourth node takes over from the third.
pub fn sample_with_moves() -> ClusterMap {
    let mut map = sample();
    map.add_node(([127, 0, 0, 1], 4).into(), Default::default(), Default::default()).unwrap();
    map.member_mut(NodeId(3)).unwrap().standing = NodeState::Draining;
    map.plan(&View { down: [].into(), full: [].into() });
    map.version += 1;
    assert!(!map.moves.is_empty());
    map
}

/// Uses `map` in the ways that clients, nodes and the rebalancer do.
pub fn consult(map: &ClusterMap) {
    if !map.is_sound() {
        return;
    }
    for (&id, volume) in &map.volumes {
        assert!(volume.blocks[usize::from(volume.block_partition(7))].len() >= volume.rows());
        assert!(!map.slots(map.pg_of_key(id, b"key").unwrap()).is_empty());
        assert!(!map.is_deleted(id));
        volume.keyspace();
        map.is_stray(NodeId(1), PieceId { volume: id, hash: BlockHash::LAST, part: Part::Copy });
    }
    for pg in map.tables().into_iter().flatten() {
        assert!(map.involved(pg).iter().all(|node| map.nodes.contains_key(node)));
        map.tolerance(pg);
        map.joining(pg, NodeId(1));
    }
    let _ = (map.check_room(), map.check_losses(|node| node == NodeId(2)));

    let mut next = map.clone();
    if next.add_volume(volume("new", "1+0", Consistency::Sequential)).is_ok() {
        assert_eq!(next.volumes.len(), map.volumes.len() + 1);
    }
    let _ = next.add_credential("new", "new", Access::Admin);
    let mut next = map.clone();
    next.plan(&View { down: [NodeId(2)].into(), full: [].into() });
    next.finish_moves(|_, _, _| true);
    next.forget_removed();
}
