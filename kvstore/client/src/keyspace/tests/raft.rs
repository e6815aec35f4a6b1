//! Coded consensus: fragments and copies, the leader's cache, swaps, appends and watches.

use bytes::Bytes;
use futures_util::future::try_join_all;
use weftfs_kv_core::EngineKind::{Fjall, Sled};
use weftfs_kv_core::ids::Part;
use weftfs_kv_core::wire::{PieceOperation, Request};
use weftfs_kv_core::{Error, MAX_KEYSPACE_VALUE_BYTES, Outcome};

use super::raft;
use super::rig::{Rig, User, eventually, noise};
use crate::Expected;

fn parts_put(user: &User) -> Vec<Part> {
    let part = |(_, request)| match request {
        Request::Piece { piece, operation: PieceOperation::Put { .. }, .. } => Some(piece.part),
        _ => None,
    };
    user.requests().into_iter().filter_map(part).collect()
}

#[tokio::test]
async fn coded_consensus_sends_fragments_while_it_can_and_then_copies() {
    let (mut rig, user) = Rig::new(&[Fjall; 7], raft("3+3")).await;
    let values = [(); 3].map(|()| noise(300_000));
    let mut copies = Vec::new();
    for (value, lost) in values.iter().zip([&[][..], &[1], &[2, 3]]) {
        lost.iter().for_each(|node| rig.stop(*node));
        user.keys.append("a", value.clone()).await.unwrap();
        copies.push(parts_put(&user).contains(&Part::Copy));
    }
    assert_eq!(copies, [false, false, true]);
    assert!(user.keys.get("a").await.unwrap().unwrap() == values.concat());
}

#[tokio::test]
async fn a_leader_serves_from_its_cache_and_a_new_one_from_fragments() {
    let (mut rig, user) = Rig::new(&[Fjall; 5], raft("3+2")).await;
    let value = noise(1 << 20);
    user.keys.put("a", value.clone()).await.unwrap();
    // Reads the key, and returns the node that served it if no fragment had to be fetched.
    let fast_read = async || {
        user.requests();
        assert!(user.keys.get("a").await.unwrap().unwrap() == value);
        let requests = user.requests();
        let is_fast = !requests.iter().any(|(_, it)| matches!(it, Request::Piece { .. }));
        is_fast.then(|| requests[requests.len() - 1].0)
    };
    eventually(async || fast_read().await.is_some()).await;
    rig.stop(fast_read().await.unwrap());
    assert_eq!(fast_read().await, None);
    eventually(async || fast_read().await.is_some()).await;
}

#[tokio::test]
async fn swaps_and_appends_lose_nothing_and_a_watch_hears_them_through_elections() {
    let (mut rig, User { keys, .. }) = Rig::new(&[Fjall, Sled, Fjall], raft("2+1")).await;
    let swap = async |expected, value: &'static str| {
        keys.compare_and_swap("s", expected, value).await.unwrap()
    };
    let Outcome::Applied(first) = swap(Expected::Absent, "1").await else { panic!() };
    assert_eq!(swap(Expected::Absent, "2").await, Outcome::Conflict);
    assert_eq!(swap(Expected::Value("2".into()), "2").await, Outcome::Conflict);
    assert_ne!(swap(Expected::Value("1".into()), "1").await, Outcome::Conflict);
    assert_eq!(swap(Expected::Version(first), "2").await, Outcome::Conflict);

    let mut watch = keys.watch("log").await.unwrap();
    let append = |byte: u8| keys.append("log", vec![byte; 5000 + 4000 * usize::from(byte)]);
    let mut lengths = try_join_all((0..6).map(append)).await.unwrap();
    lengths.sort_unstable();
    for length in lengths {
        assert_eq!(watch.next().await.unwrap().value.unwrap().len(), length);
    }
    let log = keys.get("log").await.unwrap().unwrap();
    let runs: Vec<_> = log.chunk_by(|a, b| a == b).collect();
    assert!(
        runs.len() == 6 && runs.iter().all(|run| run.len() == 5000 + 4000 * usize::from(run[0]))
    );
    assert!(matches!(
        keys.append("log", noise(MAX_KEYSPACE_VALUE_BYTES)).await,
        Err(Error::TooLarge { .. })
    ));

    rig.stop(1);
    keys.put("unwatched", "").await.unwrap();
    let mut names: Vec<Bytes> = (0..40).map(|n| format!("log{n:02}").into()).collect();
    try_join_all(names.iter().map(|name| keys.delete(name))).await.unwrap();
    while !names.is_empty() {
        let change = watch.next().await.unwrap();
        assert_eq!(change.value, None);
        names.remove(names.binary_search(&change.key).unwrap());
    }
}
