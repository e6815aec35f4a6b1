//! Tests of moves that go wrong: too few holders serve, a leaving node is down, or a client misses them.

use std::time::Duration;

use bytes::Bytes;
use weftfs_kv_core::EngineKind::Fjall;
use weftfs_kv_core::ids::Part;
use weftfs_kv_core::map::{Move, PlacementGroup};
use weftfs_kv_core::wire::Maintenance;
use weftfs_kv_core::{Block, BlockStore, Consistency, Error, NodeId, Protocol, Quorums};

use super::rig::{Rig, User, eventually, noise};
use super::{BRIEF, code};
use crate::Volume;

/// Puts a key whose holders `is_wanted` accepts. Returns the key, its placement group and the holders.
async fn put_key(
    user: &User,
    is_wanted: impl Fn(&[NodeId]) -> bool,
) -> (Bytes, PlacementGroup, Vec<NodeId>) {
    let map = user.client.router().map();
    let mut keys = (0..10_000).map(|number| Bytes::from(format!("key {number}")));
    let key = keys.find(|key| is_wanted(map.slots(user.keys.group_of(key).into()))).unwrap();
    user.keys.put(key.clone(), "the value").await.unwrap();
    user.keys.flush().await;
    let pg = user.keys.group_of(&key).into();
    (key, pg, map.slots(pg).to_vec())
}

async fn await_moves(user: &User) {
    eventually(async || user.client.status().await.is_healthy()).await;
}

#[tokio::test]
async fn a_move_ends_when_more_than_f_slots_have_changed_hands_twice() {
    let (_rig, user) = Rig::new(&[Fjall; 5], Protocol::Treas(code(3, 1, 0))).await;
    let (key, pg, holders) = put_key(&user, |_| true).await;
    let others = (1..=5).map(NodeId).filter(|node| !holders.contains(node));
    // Two holders were down, and get their slots back from the nodes that stood in for them.
    let come_back = user.client.connection().change_map(|map| {
        let (before, displaced) = (holders.clone(), others.clone().enumerate().collect());
        let since = map.version + 1;
        map.moves.insert(pg, Move { before, displaced, since, began: since });
        Ok(())
    });
    come_back.await.unwrap();
    await_moves(&user).await;
    assert_eq!(user.keys.get(key).await.unwrap().unwrap(), "the value");
}

#[tokio::test]
async fn after_more_than_f_removals_what_is_left_is_rebuilt_and_the_rest_is_reported() {
    // Two elements rebuild a value. The map is on nodes 1 to 5, so it survives removing nodes 5 to 7.
    let (mut rig, user) = Rig::new(&[Fjall; 7], Protocol::Treas(code(4, 1, 0))).await;
    let doomed = [5, 6, 7].map(NodeId);
    let loses =
        |count| move |all: &[NodeId]| doomed.iter().filter(|it| all.contains(it)).count() == count;
    let (kept, ..) = put_key(&user, loses(2)).await;
    let (lost, ..) = put_key(&user, loses(3)).await;
    doomed.iter().for_each(|node| rig.stop(node.0));
    for node in doomed {
        user.client.remove_node(node, true).await.unwrap();
    }
    await_moves(&user).await;
    assert_eq!(user.keys.get(kept).await.unwrap().unwrap(), "the value");
    let reader = rig.user(5 * BRIEF, |_, _| None).await;
    let read = reader.keys.get(lost.clone()).await;
    assert!(matches!(read, Err(Error::ValueLost { .. })), "{read:?}");
    user.keys.put(lost.clone(), "anew").await.unwrap();
    assert_eq!(user.keys.get(lost).await.unwrap().unwrap(), "anew");
}

async fn slots_of(user: &User, node: NodeId) -> usize {
    user.client.status().await.members().find(|it| it.id == node).unwrap().seats
}

#[tokio::test]
async fn an_idle_client_finds_a_partition_whose_nodes_have_all_been_replaced() {
    let protocol = Protocol::Eventual(Quorums::new(1, 1, 1).unwrap());
    let (mut rig, user) = Rig::new(&[Fjall; 3], protocol).await;
    let (key, _, holders) = put_key(&user, |_| true).await;
    await_moves(&user).await;
    let idle = rig.client().await.keyspace("k").await.unwrap();
    user.client.drain_node(holders[0], true).await.unwrap();
    eventually(async || slots_of(&user, holders[0]).await == 0).await;
    rig.stop(holders[0].0);
    assert_eq!(idle.get(key).await.unwrap().unwrap(), "the value");
}

/// A block that has lost one piece in silence, and a stopped node that has another.
async fn block_that_needs_a_stopped_node() -> (Rig, User, Volume, Block, NodeId) {
    let code = "2+1".parse().unwrap();
    let (mut rig, user) = Rig::new(&[Fjall; 4], Protocol::Raft(code)).await;
    user.client.delete_keyspace("k").await.unwrap();
    let volume = user.client.create_volume("v", code, Consistency::Linearizable).await.unwrap();
    await_moves(&user).await;
    let block = Block::new(noise(50_000)).unwrap();
    volume.put(&block).await.unwrap();
    let name = block.reference();
    let pieces = volume.locate(&[name], false).await.unwrap().remove(0).pieces;
    let (damaged, drained) = (pieces[0].node, pieces[1].node);
    volume.begin_collection().await.unwrap();
    let delete =
        Maintenance::Delete { pieces: vec![(name.hash, Part::Fragment(0))], horizon: u64::MAX };
    user.client.router().maintenance(damaged, volume.id(), delete).await.unwrap();
    assert_eq!(volume.locate(&[name], false).await.unwrap()[0].spare, Some(0));
    rig.stop(drained.0);
    (rig, user, volume, block, drained)
}

#[tokio::test]
async fn a_drain_waits_for_its_node_if_a_block_cannot_be_rebuilt_without_it() {
    let (mut rig, user, volume, block, drained) = block_that_needs_a_stopped_node().await;
    let name = block.reference();
    user.client.drain_node(drained, true).await.unwrap();
    eventually(async || {
        assert!(slots_of(&user, drained).await > 0, "the drain has ended without the piece");
        let status = user.client.status().await;
        status.troubles().iter().any(|(_, it)| it.contains("can't be rebuilt without"))
    })
    .await;
    rig.start(drained.0).await;
    eventually(async || slots_of(&user, drained).await == 0).await;
    rig.stop(drained.0);
    assert_eq!(volume.read(name, 0..name.len).await.unwrap(), block.bytes());
}

#[tokio::test]
async fn a_node_that_was_down_while_its_slots_moved_is_removed_only_after_it_has_handed_over() {
    let (mut rig, user, volume, block, node) = block_that_needs_a_stopped_node().await;
    user.client.change_settings(|it| it.repair_after = Duration::from_secs(1)).await.unwrap();
    eventually(async || slots_of(&user, node).await == 0).await;
    user.client.drain_node(node, true).await.unwrap();
    rig.start(node.0).await;
    eventually(async || user.client.router().answered_reports().await.contains_key(&node)).await;
    user.client.remove_node(node, false).await.unwrap();
    rig.stop(node.0);
    let name = block.reference();
    assert_eq!(volume.read(name, 0..name.len).await.unwrap(), block.bytes());
}
