//! Moves of registers in which too few holders serve for a read to rebuild an element.

use bytes::Bytes;

use super::rig::{Rig, User, eventually};
use super::{BRIEF, code};
use crate::EngineKind::Fjall;
use crate::map::{Move, Row};
use crate::{Error, NodeId, Protocol};

/// Puts a key for which `is_wanted` accepts the holders. Returns the key, its row and those holders.
async fn put_key(user: &User, is_wanted: impl Fn(&[NodeId]) -> bool) -> (Bytes, Row, Vec<NodeId>) {
    let map = user.client.map();
    let mut keys = (0..10_000).map(|number| Bytes::from(format!("key {number}")));
    let key = keys.find(|key| is_wanted(map.seats(user.keys.group_of(key).into()))).unwrap();
    user.keys.put(key.clone(), "the value").await.unwrap();
    user.keys.flush().await;
    let row = user.keys.group_of(&key).into();
    (key, row, map.seats(row).to_vec())
}

async fn await_moves(user: &User) {
    eventually(async || user.client.status().await.is_healthy()).await;
}

#[tokio::test]
async fn a_move_ends_when_more_than_f_seats_have_changed_hands_twice() {
    let (_rig, user) = Rig::new(&[Fjall; 5], Protocol::Treas(code(3, 1, 0))).await;
    let (key, row, holders) = put_key(&user, |_| true).await;
    let others = (1..=5).map(NodeId).filter(|node| !holders.contains(node));
    // Two holders were away, and have their seats back from the nodes that stood in for them.
    let come_back = user.client.change_map(|map| {
        let (before, displaced) = (holders.clone(), others.clone().enumerate().collect());
        let since = map.version + 1;
        map.moves.insert(row, Move { before, displaced, since, began: since });
        Ok(())
    });
    come_back.await.unwrap();
    await_moves(&user).await;
    assert_eq!(user.keys.get(key).await.unwrap().unwrap(), "the value");
}

#[tokio::test]
async fn after_more_than_f_removals_what_is_left_is_rebuilt_and_the_rest_is_reported() {
    // Two elements rebuild a value. The cluster map is on nodes 1 to 5, and so outlives the three.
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
