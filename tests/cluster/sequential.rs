//! What a sequential volume promises, and that it reads without a quorum.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::io::Errno;
use weftfs_kvstore::{Batch, Client, Key, Outcome, RecordStore};

use crate::rig::{Rig, assert_holds, errno, eventually, head, noise, read_write};

fn sequential(nodes: usize, code: &str) -> Rig {
    Rig::with(nodes, &format!("{code} --consistency sequential"))
}

#[test]
#[ignore = "slow"]
fn reads_go_on_without_a_quorum_and_writes_fail() {
    let (rig, data) = (sequential(5, "2+2"), noise(3_000_000));
    let [a, b] = rig.pair("--timeout 1s");
    fs::write(a.join("small"), "inline").unwrap();
    fs::write(a.join("large"), &data).unwrap();
    eventually(|| fs::metadata(b.join("large")).is_ok_and(|it| it.len() == data.len() as u64));

    rig.run("status --wait-healthy 1m");

    rig.kill_nodes(&[1, 2, 3]);
    assert_eq!(errno(fs::create_dir(a.join("d"))), Errno::IO);
    // This is long enough for the survivors to know that they have no leader.
    std::thread::sleep(Duration::from_secs(3));
    for mount in [&a, &b] {
        assert_eq!(fs::read_dir(mount).unwrap().count(), 2);
        assert_holds(mount.join("small"), b"inline");
    }
    rig.start_nodes();
    eventually(|| fs::write(a.join("small"), "again").is_ok());
    assert_holds(b.join("large"), &data);
}

#[test]
#[ignore = "slow"]
fn a_name_is_never_seen_before_what_was_written_ahead_of_it() {
    for flags in ["--close-to-open on", "--close-to-open off"] {
        let rig = sequential(6, "4+2");
        let [a, b] = rig.pair(flags);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for number in 0..60 {
                    fs::create_dir(a.join(format!("dir {number}"))).unwrap();
                    fs::write(a.join(format!("dir {number}/f")), number.to_string()).unwrap();
                    fs::write(a.join(format!("ready {number}")), "").unwrap();
                }
            });
            for number in 0..60 {
                eventually(|| b.join(format!("ready {number}")).exists());
                assert_holds(b.join(format!("dir {number}/f")), number.to_string().as_bytes());
            }
        });
    }
}

#[test]
fn a_lock_brings_a_mount_up_to_date() {
    let rig = sequential(6, "4+2");
    let files = rig.pair("").map(|mount| read_write(mount.join("count")));
    for step in 0..40 {
        let file = &files[step % 2];
        file.lock().unwrap();
        assert_eq!(head(file).parse().unwrap_or(0), step);
        file.write_all_at((step + 1).to_string().as_bytes(), 0).unwrap();
        file.unlock().unwrap();
    }
}

/// One client increments two records in turn. Whatever replicas the others read from as nodes die,
/// they must see a state that once existed, and never an earlier one than they saw before.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "slow"]
async fn no_client_goes_back_while_nodes_are_killed() {
    static DONE: AtomicBool = AtomicBool::new(false);
    let rig = sequential(6, "4+2");
    let keys = [Key::new(0, "first"), Key::new(1, "second")];
    let mut clients = Vec::new();
    for id in 0..6 {
        let client = Client::connect(&rig.cluster_file(), Duration::from_secs(60)).await.unwrap();
        let (volume, keys) = (client.volume("vol").await.unwrap(), keys.clone());
        clients.push(tokio::spawn(async move {
            let read = async |key: &Key| {
                let mut found = volume.get(std::slice::from_ref(key)).await.unwrap();
                found.remove(0).map_or(0, |record| record.counter())
            };
            let mut last = 0;
            while !DONE.load(Ordering::Relaxed) {
                for key in keys.iter().filter(|_| id == 0) {
                    let mut batch = Batch::default();
                    batch.add(key.clone(), 1);
                    assert_ne!(volume.commit(batch).await.unwrap(), Outcome::Conflict);
                }
                let (second, first) = (read(&keys[1]).await, read(&keys[0]).await);
                assert!(
                    first >= second && second >= last - 1 && first >= last,
                    "{last} {first} {second}"
                );
                assert!(id != 0 || second == last + 1, "the writer reads its own writes");
                last = first;
            }
            last
        }));
    }
    for lost in [[1, 2], [3, 4], [5, 6]] {
        std::thread::sleep(Duration::from_secs(1));
        rig.kill_nodes(&lost);
        std::thread::sleep(Duration::from_secs(2));
        rig.start_nodes();
    }
    DONE.store(true, Ordering::Relaxed);
    for client in clients {
        assert!(client.await.unwrap() > 0);
    }
}
