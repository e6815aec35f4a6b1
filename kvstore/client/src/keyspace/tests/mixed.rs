//! Tests of eventual keyspaces on nodes with different engines.

use weftfs_kv_core::EngineKind::{Fjall, Memory, Sled};
use weftfs_kv_core::Error;
use weftfs_kv_core::wire::{Request, eventual};

use super::rig::{Rig, User, eventually, noise};
use super::{BRIEF, quorums};

/// What each node was asked for, in the order of nodes.
fn asked(user: &User) -> Vec<(u32, &'static str)> {
    let kind = |(node, request)| match request {
        Request::Eventual { operation, .. } => Some(match operation {
            eventual::Operation::Read(_) => (node, "value"),
            eventual::Operation::Digest(_) => (node, "digest"),
            eventual::Operation::Refill { .. } => (node, "refill"),
            _ => (node, "write"),
        }),
        _ => None,
    };
    let mut asked: Vec<_> = user.requests().into_iter().filter_map(kind).collect();
    asked.sort_unstable();
    asked
}

#[tokio::test]
async fn a_mixed_cluster_writes_to_the_fast_writers_and_reads_from_the_fast_readers() {
    let (mut rig, user) = Rig::new(&[Fjall, Sled, Memory], quorums(3, 2, 2)).await;
    eventually(async || {
        user.keys.put("a", "1").await.unwrap();
        asked(&user) == [(1, "write"), (3, "write")]
    })
    .await;
    let reads_fast = async || {
        assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "1");
        asked(&user) == [(2, "digest"), (3, "value")]
    };
    eventually(&reads_fast).await;

    rig.stop(3);
    rig.start(3).await;
    eventually(&reads_fast).await;
    let client = rig.client().await;
    eventually(async || client.status().await.is_healthy()).await;
    rig.stop(1);
    eventually(&reads_fast).await;
    user.keys.put("b", "2").await.unwrap();
}

#[tokio::test]
async fn a_memory_node_that_has_forgotten_a_write_is_no_part_of_a_quorum() {
    let (mut rig, user) = Rig::new(&[Fjall, Sled, Memory], quorums(3, 2, 2)).await;
    rig.stop(2);
    user.keys.put("a", "1").await.unwrap();
    [1, 3].into_iter().for_each(|node| rig.stop(node));
    rig.start(2).await;
    rig.start(3).await;
    let reader = rig.user(BRIEF, |_, _| None).await;
    assert!(matches!(reader.keys.get("a").await, Err(Error::NoQuorum { .. })));
    assert!(reader.keys.scan("", "", 9).await.is_err());
    rig.start(1).await;
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "1");
}

#[tokio::test]
async fn a_read_refills_a_memory_node_that_anti_entropy_cannot_vouch_for() {
    let (mut rig, user) = Rig::new(&[Fjall, Fjall, Sled, Memory], quorums(4, 2, 3)).await;
    user.keys.put("a", "1").await.unwrap();
    [1, 4].into_iter().for_each(|node| rig.stop(node));
    rig.start(4).await;
    let reader = rig.user(30 * BRIEF, |_, _| None).await;
    assert_eq!(reader.keys.get("a").await.unwrap().unwrap(), "1");
    assert!(asked(&reader).contains(&(4, "refill")));
    eventually(async || {
        assert_eq!(reader.keys.get("a").await.unwrap().unwrap(), "1");
        asked(&reader) == [(3, "digest"), (4, "value")]
    })
    .await;
}

#[tokio::test]
async fn an_eventual_keyspace_catches_up_on_large_values_and_deletes_what_its_home_has_missed() {
    let (mut rig, user) = Rig::new(&[Fjall, Sled, Memory], quorums(3, 2, 2)).await;
    let (value, client) = (noise(100_000), rig.client().await);
    rig.stop(1);
    user.keys.put("large", value.clone()).await.unwrap();
    user.keys.put("gone", "1").await.unwrap();
    rig.start(1).await;
    rig.user(30 * BRIEF, |_, _| None).await.keys.delete("gone").await.unwrap();
    eventually(async || client.status().await.is_healthy()).await;
    assert_eq!(user.keys.get("gone").await.unwrap(), None);
    rig.stop(2);
    assert!(user.keys.get("large").await.unwrap().unwrap() == value);
}
