//! Concurrent clients' histories of a keyspace under each atomic protocol, while nodes are killed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use porcupine_rs::{Model, Operation, check_operations};
use rand::seq::SliceRandom;
use weftfs_kvstore::{Client, Expected, Keyspace, Outcome, Protocol};

use crate::rig::Rig;

const CLIENTS: u32 = 4;
const KEYS: usize = 2;

/// An operation on one key. No value is written twice, and zero means that the key is absent.
#[derive(Clone, Debug)]
enum Op {
    Get(u64),
    Put(u64),
    /// `applied` is `None` after an error.
    Swap {
        old: u64,
        new: u64,
        applied: Option<bool>,
    },
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = u64;
    type Op = Op;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, op: &Op) -> (bool, u64) {
        match *op {
            Op::Get(value) => (*state == value, value),
            Op::Put(value) => (true, value),
            Op::Swap { old, new, applied } => (
                applied.is_none_or(|it| it == (*state == old)),
                if *state == old { new } else { *state },
            ),
        }
    }
}

/// The value that stands for `number`. One value in four is too large for a record.
fn value(number: u64) -> Bytes {
    let words = if number.is_multiple_of(4) { 20_000 } else { 1 + number % 100 };
    (0..words).flat_map(|word| number.wrapping_mul(2 * word + 1).to_le_bytes()).collect()
}

fn operation(op: Op, call_time: i64, return_time: i64) -> Operation<Register> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

async fn work(
    keys: Keyspace,
    start: Instant,
    done: &AtomicBool,
) -> Vec<(usize, Operation<Register>)> {
    let now = || start.elapsed().as_nanos() as i64;
    let (mut history, mut seen) = (Vec::new(), [0; KEYS]);
    let can_swap = matches!(keys.info().protocol, Protocol::Raft(_));
    while !done.load(Ordering::Relaxed) {
        let (key, new) = (rand::random_range(0..KEYS), rand::random_range(1..u64::MAX));
        let (name, bytes, old, call_time) = (key.to_string(), value(new), seen[key], now());
        let (op, is_known) = match rand::random_range(0..20) {
            0..11 => {
                let Ok(found) = keys.get(name).await else { continue };
                let end = now();
                seen[key] =
                    found.as_ref().map_or(0, |it| u64::from_le_bytes(it[..8].try_into().unwrap()));
                assert!(found.is_none_or(|found| found == value(seen[key])), "parts of two values");
                history.push((key, operation(Op::Get(seen[key]), call_time, end)));
                continue;
            }
            11 => (Op::Put(0), keys.delete(name).await.is_ok()),
            12..15 if can_swap => {
                let expected =
                    if old == 0 { Expected::Absent } else { Expected::Value(value(old)) };
                let outcome = keys.compare_and_swap(name, expected, bytes).await;
                let applied = outcome.ok().map(|it| it != Outcome::Conflict);
                (Op::Swap { old, new, applied }, applied.is_some())
            }
            _ => (Op::Put(new), keys.put(name, bytes).await.is_ok()),
        };
        history.push((key, operation(op, call_time, if is_known { now() } else { i64::MAX })));
    }
    history
}

fn is_linearizable_under_kills(nodes: u32, faults: usize, flags: &str) {
    let (rig, start, done) = (Rig::empty(), Instant::now(), &AtomicBool::new(false));
    rig.run(&format!("local start cluster --nodes {nodes} --engines fjall,sled"));
    rig.run(&format!("kv create keys --faults {faults} {flags}"));
    let cluster = &rig.cluster_file();
    let client = move |id: u32| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let client = Client::connect(cluster, Duration::from_secs(60)).await.unwrap();
            // One client gives up so soon that it leaves writes half done.
            let client =
                client.with_timeout(Duration::from_millis(if id == 0 { 700 } else { 8000 }));
            work(client.keyspace("keys").await.unwrap(), start, done).await
        })
    };
    let mut outages = Vec::new();
    let history: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|id| scope.spawn(move || client(id))).collect();
        let kills = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut nodes = Vec::from_iter(1..=nodes);
            nodes.shuffle(&mut rand::rng());
            for lost in nodes.chunks(faults).take(3).chain([&nodes[..]]) {
                std::thread::sleep(Duration::from_secs(1));
                rig.kill_nodes(lost);
                let killed = start.elapsed().as_nanos() as i64;
                std::thread::sleep(Duration::from_secs(3));
                outages.push(killed..start.elapsed().as_nanos() as i64);
                rig.start_nodes();
            }
            std::thread::sleep(Duration::from_secs(2));
        }));
        done.store(true, Ordering::Relaxed);
        kills.unwrap();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    let is_in_outage = |it: &Operation<Register>| {
        outages[..3]
            .iter()
            .any(|outage| outage.contains(&it.call_time) && outage.contains(&it.return_time))
    };
    assert!(history.iter().any(|(_, it)| matches!(it.op, Op::Put(_)) && is_in_outage(it)));
    println!("{flags}: {} operations", history.len());
    for key in 0..KEYS {
        let mut history: Vec<_> =
            history.iter().filter(|it| it.0 == key).map(|it| it.1.clone()).collect();
        assert!(check_operations(&history), "key {key}");

        // The checker notices one stale read.
        history.retain(|it| it.return_time < outages[0].start);
        let first = history.iter().find(|it| matches!(it.op, Op::Get(1..))).unwrap().op.clone();
        let time = outages[0].start;
        history
            .extend([operation(Op::Put(0), time, time + 1), operation(first, time + 2, time + 3)]);
        assert!(!check_operations(&history));
    }
}

#[test]
#[ignore = "slow"]
fn treas_is_linearizable_while_nodes_are_killed() {
    is_linearizable_under_kills(9, 2, "--protocol treas --delta 3");
}

#[test]
#[ignore = "slow"]
fn oreas_is_linearizable_while_nodes_are_killed() {
    is_linearizable_under_kills(7, 1, "--protocol oreas --delta 1");
}

#[test]
#[ignore = "slow"]
fn coded_consensus_is_linearizable_while_nodes_are_killed() {
    is_linearizable_under_kills(5, 2, "--protocol raft --dimension 3");
}
