//! Tests of register moves in which too few holders serve for a read to rebuild an element.

use bytes::Bytes;
use weftfs_kv_core::EngineKind::Fjall;
use weftfs_kv_core::map::{Move, PlacementGroup};
use weftfs_kv_core::{Error, NodeId, Protocol};

use super::rig::{Rig, User, eventually};
use super::{BRIEF, code};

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
