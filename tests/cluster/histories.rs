//! Concurrent clients' histories of two records in two partitions, while nodes are killed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use porcupine_rs::{Model, Operation, check_operations};
use rand::seq::SliceRandom;
use weftfs_kvstore::{Batch, Client, Key, Outcome, RecordStore, Version, Volume};

use crate::rig::Rig;

const CLIENTS: u32 = 4;

/// No value is written twice, so a value stands for its version. Zero is an absent record.
#[derive(Clone, Debug)]
enum Op {
    Read {
        record: usize,
        value: u64,
    },
    /// `applied` is `None` after an error, when the swap may happen at any later time, or never.
    Swap {
        expected: Vec<(usize, u64)>,
        value: u64,
        applied: Option<bool>,
    },
}

#[derive(Clone)]
struct Records;

impl Model for Records {
    type State = [u64; 2];
    type Op = Op;
    type Metadata = ();

    fn init() -> [u64; 2] {
        [0; 2]
    }

    fn step(state: &[u64; 2], op: &Op) -> (bool, [u64; 2]) {
        match op {
            Op::Read { record, value } => (state[*record] == *value, *state),
            Op::Swap { expected, value, applied } => {
                let holds = expected.iter().all(|(record, old)| state[*record] == *old);
                let mut next = *state;
                expected.iter().filter(|_| holds).for_each(|(record, _)| next[*record] = *value);
                (applied.is_none_or(|applied| applied == holds), next)
            }
        }
    }
}

fn key(record: usize) -> Key {
    Key::new(record as u16, "register")
}

async fn work(
    volume: Volume,
    client: u32,
    start: Instant,
    done: &AtomicBool,
) -> Vec<Operation<Records>> {
    let now = || start.elapsed().as_nanos() as i64;
    let (mut history, mut seen) = (Vec::new(), [(0, None::<Version>); 2]);
    while !done.load(Ordering::Relaxed) {
        let (call_time, record) = (now(), rand::random_range(0..2));
        let (op, return_time) = if rand::random_ratio(3, 5) {
            let Ok(mut found) = volume.get(&[key(record)]).await else { continue };
            let found = found.remove(0);
            let value = found.as_ref().map_or(0, |it| it.counter() as u64);
            seen[record] = (value, found.map(|it| it.version));
            (Op::Read { record, value }, now())
        } else {
            let records = &[record, 1 - record][..rand::random_range(1..=2)];
            let (mut batch, value) = (Batch::default(), rand::random_range(1..u64::MAX));
            for &record in records {
                batch
                    .expect(key(record), seen[record].1)
                    .put(key(record), value.to_le_bytes().to_vec());
            }
            let applied = volume.commit(batch).await.ok().map(|it| it != Outcome::Conflict);
            let expected = records.iter().map(|record| (*record, seen[*record].0)).collect();
            (Op::Swap { expected, value, applied }, applied.map_or(i64::MAX, |_| now()))
        };
        history.push(Operation {
            client_id: Some(client),
            call_time,
            return_time,
            op,
            metadata: None,
        });
    }
    history
}

#[test]
#[ignore = "slow"]
fn records_are_linearizable_while_nodes_are_killed() {
    let (rig, start, done) = (Rig::new(), Instant::now(), &AtomicBool::new(false));
    let cluster = &rig.cluster_file();
    let client = move |id: u32| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let client = Client::connect(cluster, Duration::from_secs(60)).await.unwrap();
            let volume = client.volume("vol").await.unwrap();
            // One client gives up so soon that it leaves unknown outcomes and locked keys behind.
            let timeout = Duration::from_millis(if id == 0 { 500 } else { 60_000 });
            work(volume.with_timeout(timeout), id, start, done).await
        })
    };
    let mut history: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|id| scope.spawn(move || client(id))).collect();
        let faults = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut nodes = [1, 2, 3, 4, 5, 6];
            nodes.shuffle(&mut rand::rng());
            // Every node goes down with one other, and then all go at once.
            for lost in nodes.chunks(2).chain([&nodes[..]]) {
                std::thread::sleep(Duration::from_secs(1));
                rig.kill_nodes(lost);
                std::thread::sleep(Duration::from_secs(3));
                rig.start_nodes();
            }
            std::thread::sleep(Duration::from_secs(2));
        }));
        done.store(true, Ordering::Relaxed);
        faults.unwrap();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    let is_wide = |op: &Op| matches!(op, Op::Swap { expected, applied: Some(true), .. } if expected.len() == 2);
    assert!(history.iter().any(|it| is_wide(&it.op)), "no batch spanned partitions");
    assert!(check_operations(&history));

    // The checker notices one stale read.
    let (op, time) = (Op::Read { record: 0, value: 0 }, start.elapsed().as_nanos() as i64);
    history.retain(|it| it.return_time < i64::MAX);
    history.push(Operation {
        client_id: None,
        call_time: time,
        return_time: time,
        op,
        metadata: None,
    });
    assert!(!check_operations(&history));
}
