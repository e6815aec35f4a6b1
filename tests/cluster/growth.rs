//! Nodes that are added, drained, lost and replaced, under load and with kills along the way.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use weftfs_kvstore::{Client, NodeId};

use crate::rig::{Rig, assert_holds, eventually, noise};

const HEALTHY: &str = "status --wait-healthy 3m";

/// Writes files in several partitions, and returns their paths and contents.
fn populate(root: &Path, bytes_each: usize) -> Vec<(PathBuf, Vec<u8>)> {
    let file = |number: usize| {
        let (path, data) = (PathBuf::from(format!("d{number}/f")), noise(bytes_each));
        fs::create_dir(root.join(format!("d{number}"))).unwrap();
        fs::write(root.join(&path), &data).unwrap();
        (path, data)
    };
    (0..16).map(file).collect()
}

fn assert_all(root: &Path, files: &[(PathBuf, Vec<u8>)]) {
    files.iter().for_each(|(path, data)| assert_holds(root.join(path), data));
}

/// Writes files while `work` runs, and returns them.
fn under_load(root: &Path, work: impl FnOnce()) -> Vec<(PathBuf, Vec<u8>)> {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let numbers = (0..).take_while(|_| !stop.load(Ordering::Relaxed));
            let write = |number: usize| {
                let (path, data) =
                    (PathBuf::from(format!("d{}/{number}", number % 16)), noise(100_000));
                fs::write(root.join(&path), &data).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(50));
                (path, data)
            };
            numbers.map(write).collect()
        });
        let stopper = Stop(&stop);
        work();
        drop(stopper);
        writer.join().unwrap()
    })
}

fn is_moving(rig: &Rig) -> bool {
    let nodes = rig.status()["nodes"].as_array().unwrap().clone();
    rig.status()["volumes"][0]["moving_partitions"] != 0
        && nodes.iter().any(|it| it["filled_bytes"] != 0)
}

#[test]
#[ignore = "slow"]
fn every_node_can_be_replaced_by_another_under_load() {
    for level in ["linearizable", "sequential", "eventual --write-quorum 2"] {
        let rig = Rig::with(3, &format!("2+1 --consistency {level}"));
        let keyspaces = ["raft", "treas", "eventual --read-quorum 2 --write-quorum 2"];
        let keyspaces =
            Vec::from_iter(keyspaces.iter().enumerate().filter(|_| level == "linearizable"));
        for (number, protocol) in &keyspaces {
            rig.run(&format!("kv create k{number} --protocol {protocol}"));
            (0..8).for_each(|key| {
                _ = rig.run(&format!("kv put k{number} {key} {}", "v".repeat(key * 8000 + 1)))
            });
        }
        let a = rig.mount("a", "");
        let files = populate(&a, 200_000);
        rig.refuses("node drain 1", "needs 3 nodes");
        let written = under_load(&a, || {
            rig.run("local start cluster --nodes 6");
            rig.refuses("node remove 1", "still holds data");
            for node in 1..=3 {
                assert!(rig.run(&format!("node drain {node}")).contains("is drained"));
                rig.run(&format!("node remove {node}"));
            }
            rig.run(HEALTHY);
        });
        rig.stop_nodes();
        (1..=3).for_each(|node| {
            fs::remove_dir_all(rig.path(&format!("cluster/node-{node}"))).unwrap()
        });
        rig.start_nodes();
        assert!(rig.run(HEALTHY).starts_with("healthy, 3 of 3"));
        rig.run("fsck vol");
        rig.kill_nodes(&[5]);
        let b = rig.mount("b", "");
        assert_all(&b, &files);
        assert_all(&b, &written);
        for ((number, _), key) in keyspaces.iter().flat_map(|it| (0..8).map(move |key| (it, key))) {
            assert_eq!(rig.run(&format!("kv get k{number} {key}")).len(), key * 8000 + 1);
        }
    }
}

#[test]
#[ignore = "slow"]
fn kills_in_the_middle_of_rebalancing_and_repair_lose_nothing() {
    let rig = Rig::new();
    let a = rig.mount("a", "");
    let files = populate(&a, 2 << 20);
    let interrupt = |nodes: &[u32]| {
        eventually(|| is_moving(&rig));
        rig.kill_nodes(nodes);
        assert_holds(a.join(&files[0].0), &files[0].1);
        rig.start_nodes();
        rig.run("cluster settings --background-rate 256MiB");
        rig.run(HEALTHY);
    };
    rig.run("cluster settings --background-rate 256KiB");
    rig.run("local start cluster --nodes 7");
    interrupt(&[1, 7]);

    rig.run("cluster settings --background-rate 256KiB");
    rig.kill_nodes(&[2]);
    rig.lose_folder(2);
    rig.start_nodes();
    interrupt(&[2, 3]);
    rig.run("fsck vol");
    rig.kill_nodes(&[4, 5]);
    assert_all(&rig.mount("b", ""), &files);
}

#[test]
#[ignore = "slow"]
fn a_node_that_stays_down_is_rebuilt_automatically() {
    let rig = Rig::with(4, "2+1");
    let files = populate(&rig.mount("a", ""), 300_000);
    rig.run(HEALTHY);
    rig.kill_nodes(&[4]);
    eventually(|| rig.status()["volumes"][0]["spare_nodes"] == 0);
    rig.run("cluster settings --repair-after 1s");
    eventually(|| {
        rig.status()["volumes"][0]["spare_nodes"] == 1
            && rig.status()["nodes"][3]["partitions"] == 0
    });
    rig.run("cluster settings --repair-after 1h");
    rig.kill_nodes(&[1]);
    assert_all(&rig.mount("b", ""), &files);
}

#[test]
#[ignore = "slow"]
fn a_move_waits_for_an_absent_node_whose_pieces_damage_has_made_necessary() {
    let rig = Rig::with(4, "2+1");
    let (a, data) = (rig.mount("a", ""), noise(24 << 20));
    fs::write(a.join("f"), &data).unwrap();
    rig.run(HEALTHY);
    rig.kill_nodes(&[4]);
    rig.flip_bytes(1);
    let drain = async {
        let client = Client::connect(&rig.cluster_file(), Duration::from_secs(30)).await?;
        client.drain_node(NodeId(4), true).await
    };
    tokio::runtime::Runtime::new().unwrap().block_on(drain).unwrap();
    let status = || String::from_utf8(rig.command("status").output().unwrap().stdout).unwrap();
    eventually(|| status().contains("backfilling delayed: reading block"));
    assert_ne!(rig.status()["nodes"][3]["partitions"], 0);

    rig.start_nodes();
    rig.run(HEALTHY);
    rig.run("scrub");
    rig.kill_nodes(&[2, 4]);
    assert_holds(rig.mount("b", "").join("f"), &data);
}

#[test]
#[ignore = "slow"]
fn a_node_that_lost_its_disk_does_not_return_under_its_id() {
    let rig = Rig::with(3, "2+1");
    fs::write(rig.mount("a", "").join("f"), noise(100_000)).unwrap();
    rig.run(HEALTHY);
    rig.kill_nodes(&[3]);
    rig.lose_folder(3);
    rig.run("node init cluster/node-3 --id 3");
    rig.refuses("node run cluster/node-3 --log-file log", "by another data folder");
    rig.lose_folder(3);
    rig.refuses("node remove 3", "needs 3 nodes");
    let address = rig.cluster_file().nodes()[&weftfs_kvstore::NodeId(3)];
    rig.refuses(&format!("node add cluster/node-3 {address}"), "is the address of node 3");
    assert!(
        rig.run(&format!("node add cluster/node-3 {address} --replace 3"))
            .starts_with("added node 4")
    );
    rig.run("node run cluster/node-3 --daemon");
    assert!(rig.run(HEALTHY).starts_with("healthy, 3 of 3"));
    assert!(rig.run("cluster update").ends_with("lists 3 nodes\n"));
    assert_eq!(rig.cluster_file().nodes()[&weftfs_kvstore::NodeId(4)], address);
    rig.run("fsck vol");
}

#[test]
#[ignore = "slow"]
fn a_restored_node_that_knows_only_removed_nodes_rejoins() {
    let rig = Rig::with(3, "2+1");
    let copy = |from, to| {
        let mut cp = std::process::Command::new("cp");
        assert!(cp.args(["-a", from, to]).current_dir(rig.path("")).status().unwrap().success());
    };
    rig.stop_nodes();
    copy("cluster/node-1", "backup");
    rig.run("local start cluster --nodes 5");
    for node in [2, 3] {
        rig.run(&format!("node drain {node}"));
        rig.run(&format!("node remove {node}"));
    }
    rig.run(HEALTHY);
    rig.run("cluster update");
    rig.kill_nodes(&[1]);
    rig.lose_folder(1);
    copy("backup", "cluster/node-1");
    rig.run("node run cluster/node-1 --daemon");
    eventually(|| {
        rig.status()["nodes"].as_array().unwrap().iter().any(|it| it["replaces"]["id"] == 1)
    });
    assert!(rig.run(HEALTHY).starts_with("healthy, 3 of 3"));
}

#[test]
fn a_new_cluster_has_nothing_to_move() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 1");
    assert!(rig.run("status").starts_with("healthy, 1 of 1 nodes up\n"));
}

#[test]
#[ignore = "slow"]
fn a_heavier_node_holds_more() {
    let rig = Rig::with(3, "1+0");
    for (node, weight) in [(1, 10), (2, 10), (3, 20)] {
        rig.run(&format!("node weight {node} {weight}"));
    }
    rig.run(HEALTHY);
    let slots = |node: usize| rig.status()["nodes"][node]["partitions"].as_i64().unwrap();
    assert!(
        (slots(2) - 2 * slots(0)).abs() <= 6 && (slots(1) - slots(0)).abs() <= 3,
        "{}",
        rig.status()
    );
}
