mod rig;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;

use self::rig::{Rig, User, eventually, noise};
use crate::EngineKind::{Fjall, Memory, Sled};
use crate::clock::now_micros;
use crate::ids::Part;
use crate::wire::{PieceOperation, Request, Response};
use crate::{
    Error, Expected, MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, Outcome, Protocol, Quorums,
    RegisterCode, eventual, registers,
};

/// For a call that is meant to run out of time.
const BRIEF: Duration = Duration::from_secs(2);

fn raft(code: &str) -> Protocol {
    Protocol::Raft(code.parse().unwrap())
}

fn code(n: usize, f: usize, delta: usize) -> RegisterCode {
    RegisterCode::new(n, f, delta).unwrap()
}

fn quorums(n: usize, r: usize, w: usize) -> Protocol {
    Protocol::Eventual(Quorums::new(n, r, w).unwrap())
}

#[tokio::test]
async fn every_protocol_keeps_values_up_to_the_limits_through_a_restart() {
    let oreas = Protocol::Oreas { code: code(5, 1, 0), max_skew: Duration::from_secs(1) };
    for protocol in
        [raft("3+2"), raft("1+2"), Protocol::Treas(code(5, 1, 1)), oreas, quorums(3, 2, 2)]
    {
        let (mut rig, user) = Rig::new(&[Fjall, Sled, Fjall, Sled, Fjall], protocol).await;
        let (keys, mut model) = (&user.keys, BTreeMap::<Bytes, Bytes>::new());
        let sizes = [0, 1, 16 << 10, (16 << 10) + 1, 200_001, MAX_KEYSPACE_VALUE_BYTES];
        model.extend(sizes.map(|len| (format!("size/{len}").into(), noise(len))));
        model.extend((0..60).map(|n| (format!("many/{n}").into(), noise(n))));
        model.insert(vec![0xff; MAX_KEY_BYTES].into(), "last".into());
        try_join_all(model.iter().map(|(key, value)| keys.put(key, value.clone()))).await.unwrap();
        keys.delete("many/7").await.unwrap();
        keys.delete("never there").await.unwrap();
        model.remove(&b"many/7"[..]);
        keys.flush().await;

        user.requests();
        assert!(matches!(keys.put("", "v").await, Err(Error::EmptyKey)));
        for (key, value) in [(MAX_KEY_BYTES + 1, 1), (1, MAX_KEYSPACE_VALUE_BYTES + 1)] {
            assert!(matches!(
                keys.put(noise(key), noise(value)).await,
                Err(Error::TooLarge { .. })
            ));
        }
        if !matches!(protocol, Protocol::Raft(_)) {
            let swap = keys.compare_and_swap("a", Expected::Absent, "v").await.err();
            let refusals = [swap, keys.append("a", "v").await.err(), keys.watch("").await.err()];
            assert!(refusals.iter().all(|it| matches!(it, Some(Error::Unsupported { .. }))));
        }
        assert!(user.requests().is_empty());

        (1..=5).for_each(|node| rig.stop(node));
        for node in 2..=5 {
            rig.start(node).await;
        }
        assert_eq!(keys.get("many/7").await.unwrap(), None);
        let (mut scanned, mut next) = (Vec::new(), Some(Bytes::new()));
        while let Some(from) = next {
            let page = keys.scan("", from, 25).await.unwrap();
            assert!(page.entries.len() <= 25);
            scanned.extend(page.entries);
            next = page.next;
        }
        assert!(scanned == Vec::from_iter(model), "{protocol}");
        let fives = keys.scan("many/5", "many/51", 100).await.unwrap();
        assert_eq!((fives.entries.len(), fives.next), (9, None));

        rig.client().await.delete_keyspace("k").await.unwrap();
        eventually(async || matches!(keys.get("a").await, Err(Error::NoSuchKeyspace(_)))).await;
    }
}

#[tokio::test]
async fn past_delta_crashed_writers_a_read_fails_until_the_next_write() {
    let (rig, user) = Rig::new(&[Fjall; 5], Protocol::Treas(code(5, 1, 1))).await;
    let crash_after = async |rows: &'static [u8]| {
        let cut = move |_, request: &Request| match request {
            Request::Register { operation: registers::Operation::Put { row, .. }, .. }
                if !rows.contains(row) =>
            {
                Some(Response::Failed("cut".to_owned()))
            }
            _ => None,
        };
        assert!(rig.user(BRIEF, cut).await.keys.put("a", "lost").await.is_err());
    };
    user.keys.put("a", "old").await.unwrap();
    user.keys.flush().await;
    crash_after(&[0]).await;
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "old");
    for rows in [&[1], &[2], &[3]] {
        crash_after(rows).await;
    }
    let reader = rig.user(BRIEF, |_, _| None).await;
    assert!(matches!(reader.keys.get("a").await, Err(Error::Undecodable { delta: 1 })));
    user.keys.put("a", "new").await.unwrap();
    assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "new");
}

#[tokio::test]
async fn oreas_writes_in_one_round_and_only_with_a_clock_that_a_quorum_shares() {
    let max_skew = Duration::from_secs(10);
    let (rig, user) =
        Rig::new(&[Fjall; 3], Protocol::Oreas { code: code(3, 1, 0), max_skew }).await;
    user.keys.put("a", "right").await.unwrap();
    let is_query = |it: &Request| {
        matches!(it, Request::Register { operation: registers::Operation::Get { .. }, .. })
    };
    assert!(!user.requests().iter().any(|(_, request)| is_query(request)));
    for (wrong_nodes, lead_micros) in [(2, 60_000_000), (3, -60_000_000), (1, 60_000_000)] {
        let shift = move |node: crate::NodeId, request: &Request| {
            let is_wrong = matches!(request, Request::Clock) && node.0 <= wrong_nodes;
            is_wrong.then(|| Response::Clock(now_micros().wrapping_add_signed(lead_micros)))
        };
        assert_eq!(user.keys.get("a").await.unwrap().unwrap(), "right");
        match rig.user(30 * BRIEF, shift).await.keys.put("a", "other").await {
            Err(Error::ClockSkew { skew, .. }) => assert!(wrong_nodes > 1 && skew > 5 * max_skew),
            outcome => assert!(wrong_nodes == 1 && outcome.is_ok()),
        }
    }
}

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
    // The node that was asked, if one request was all.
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
