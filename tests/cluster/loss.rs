//! A node whose folder is damaged, or older than it was, under every protocol and both disk engines.
//!
//! The nodes take turns as the victim, so data outlasts the rounds only if each is really refilled.
//! `WEFTFS_DAMAGE_PLACES` is the number of offsets at which each kind of file is damaged.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use tokio::runtime::Runtime;
use weftfs_kvstore::{Client, Node};

use crate::rig::{Rig, assert_holds, eventually, noise, read_write};

const LEVELS: [&str; 3] = ["linearizable", "sequential", "eventual"];
const KEYSPACES: [(&str, &str); 4] = [
    ("raft", "raft"),
    ("treas", "treas"),
    ("oreas", "oreas --max-skew 5s"),
    ("quorums", "eventual"),
];

/// Three nodes with a volume of each level and a keyspace of each protocol, and what those must hold.
struct Cluster {
    rig: Rig,
    runtime: Runtime,
    values: BTreeMap<String, Vec<u8>>,
}

impl Cluster {
    fn new(engine: &str) -> Self {
        let rig = Rig::empty();
        rig.run(&format!("local start cluster --nodes 3 --engines {engine}"));
        for level in LEVELS {
            rig.run(&format!("volume create {level} --code 2+1 --consistency {level}"));
            rig.mountpoint(level);
            rig.run(&format!("mount {level} {level} --daemon"));
        }
        for (name, protocol) in KEYSPACES {
            rig.run(&format!("kv create {name} --protocol {protocol}"));
        }
        Self { rig, runtime: Runtime::new().unwrap(), values: BTreeMap::new() }
    }

    fn client(&self) -> Client {
        let file = self.rig.cluster_file();
        self.runtime.block_on(Client::connect(&file, Duration::from_secs(60))).unwrap()
    }

    /// Adds a small and a large value everywhere, and rewrites one.
    fn write(&mut self) {
        let (client, round) = (self.client(), self.values.len());
        let names = [format!("small-{round}"), format!("large-{round}"), "rewritten".to_owned()];
        for (name, value) in names.into_iter().zip([2000, 100_000, 50].map(noise)) {
            for level in LEVELS {
                fs::write(self.rig.path(level).join(&name), &value).unwrap();
            }
            for (keyspace, _) in KEYSPACES {
                let put =
                    async { client.keyspace(keyspace).await?.put(&name, value.clone()).await };
                self.runtime.block_on(put).unwrap();
            }
            self.values.insert(name, value);
        }
        self.rig.run("status --wait-healthy 2m");
    }

    fn assert_nothing_is_lost(&self) {
        let client = self.client();
        for level in LEVELS {
            self.rig.run(&format!("umount {level}"));
            self.rig.run(&format!("mount {level} {level} --daemon"));
            let top = self.rig.path(level);
            self.values.iter().for_each(|(name, value)| assert_holds(top.join(name), value));
            self.rig.run(&format!("fsck {level} --verify"));
        }
        for (name, _) in KEYSPACES {
            let keyspace = self.runtime.block_on(client.keyspace(name)).unwrap();
            for (key, value) in &self.values {
                let found = self.runtime.block_on(keyspace.get(key)).unwrap();
                assert!(found.is_some_and(|it| it == *value), "{key} of {name}");
            }
        }
    }

    /// Kills the node of the folder `node-{place}`, and returns its id and its folder.
    fn kill(&self, place: u32) -> (u32, PathBuf) {
        let folder = self.rig.path(&format!("cluster/node-{place}"));
        self.rig.kill_nodes(&[place]);
        eventually(|| !Node::is_running(&folder));
        (Node::id_of(&folder, &self.rig.cluster_file()).unwrap().0, folder)
    }

    /// Starts the node, and returns whether `status` then says that it was damaged.
    fn recover(&self, id: u32, needs_scrub: bool) -> bool {
        self.rig.start_nodes();
        self.rig.run("status --wait-healthy 2m");
        // A scrub fails if it finds the node's records damaged, and the node then stops.
        if needs_scrub && !self.rig.command("scrub").output().unwrap().status.success() {
            self.rig.run("status --wait-healthy 2m");
        }
        let is_named = |node: &Value| {
            node["replaces"]["id"] == id
                || (needs_scrub && node["id"] == id && node["scrub"]["mended"] != 0)
        };
        self.rig.status()["nodes"].as_array().unwrap().iter().any(is_named)
    }
}

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Flips a bit of the non-zero byte that is `share` of the way through the file. With `step`, it
/// goes on to flip every `step`th non-zero byte after that.
fn flip(path: &Path, share: f64, step: Option<usize>) {
    let bytes = fs::read(path).unwrap();
    let end = bytes.rchunks(4096).take_while(|page| **page == [0; 4096]).count() * 4096;
    let used: Vec<_> = (0..bytes.len() - end).filter(|at| bytes[*at] != 0).collect();
    let places = used.iter().skip((used.len() as f64 * share) as usize);
    let file = read_write(path);
    for at in places.step_by(step.unwrap_or(usize::MAX)) {
        file.write_all_at(&[bytes[*at] ^ 4], *at as u64).unwrap();
    }
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-aT").arg(from).arg(to).status().unwrap().success());
}

/// A kind of file, by the start of its path in the folder.
struct Kind {
    path: &'static str,
    /// The distance between flips, for a file with so many unused bytes that one flip may not
    /// matter.
    step: Option<usize>,
    /// Whether only a scrub reads this kind of file.
    needs_scrub: bool,
}

fn survives_damage_and_rollback(engine: &str, of_engine: Kind) {
    let places = std::env::var("WEFTFS_DAMAGE_PLACES").map_or(1, |it| it.parse().unwrap());
    let (mut cluster, mut victims) = (Cluster::new(engine), [1, 2, 3].into_iter().cycle());
    let kinds = [
        of_engine,
        Kind { path: "raft.log", step: None, needs_scrub: false },
        Kind { path: "marks", step: Some(7), needs_scrub: false },
        Kind { path: "segments", step: Some(3000), needs_scrub: true },
        Kind { path: "elements", step: None, needs_scrub: true },
    ];
    for (place, Kind { path, step, needs_scrub }) in
        (0..places).flat_map(|it| [it; 5].into_iter().zip(&kinds))
    {
        cluster.write();
        let (id, folder) = cluster.kill(victims.next().unwrap());
        let share = (f64::from(place) + rand::random::<f64>()) / f64::from(places);
        // The end of a journal may not be synced yet, and damage to that is no loss.
        let share = share * if step.is_some() { 0.25 } else { 0.75 };
        files(&folder.join(path)).iter().for_each(|file| flip(file, share, *step));
        assert!(
            cluster.recover(id, *needs_scrub),
            "{path} at {share}: {}",
            cluster.rig.run("status")
        );
    }

    // A stopped node is rolled back to a copy: first its whole folder, and then its engine alone.
    for part in ["", engine] {
        let (place, backup) =
            (victims.next().unwrap(), cluster.rig.path(&format!("backup-{part}")));
        let (id, folder) = cluster.kill(place);
        copy(&folder.join(part), &backup);
        assert!(!cluster.recover(id, false), "an intact node was replaced");
        cluster.write();
        cluster.kill(place);
        fs::remove_dir_all(folder.join(part)).unwrap();
        copy(&backup, &folder.join(part));
        assert!(cluster.recover(id, false), "{part:?}: {}", cluster.rig.run("status"));
        assert!(
            cluster.rig.run("status").contains(&format!("replaces node {id}, which lost synced"))
        );
    }

    // A node with a damaged identity file doesn't start.
    let (id, folder) = cluster.kill(victims.next().unwrap());
    let (identity, whole) = (folder.join("node.toml"), fs::read(folder.join("node.toml")).unwrap());
    for at in (0..whole.len()).step_by(whole.len() / (8 * places as usize).min(whole.len())) {
        let mut damaged = whole.clone();
        damaged[at] ^= 4;
        fs::write(&identity, damaged).unwrap();
        assert!(Node::open(&folder, cluster.rig.cluster_file()).is_err(), "byte {at}");
    }
    let is_down = |node: &Value| node["id"] == id && node["up"] == false;
    assert!(cluster.rig.status()["nodes"].as_array().unwrap().iter().any(is_down));
    fs::write(&identity, whole).unwrap();
    assert!(!cluster.recover(id, false));
    cluster.assert_nothing_is_lost();
}

#[test]
#[ignore = "slow"]
fn a_node_on_fjall_is_refilled_after_damage_or_a_rollback() {
    survives_damage_and_rollback(
        "fjall",
        Kind { path: "fjall/0.jnl", step: None, needs_scrub: false },
    );
}

#[test]
#[ignore = "slow"]
fn a_node_on_sled_is_refilled_after_damage_or_a_rollback() {
    survives_damage_and_rollback(
        "sled",
        Kind { path: "sled", step: Some(500), needs_scrub: false },
    );
}

#[test]
#[ignore = "slow"]
fn a_running_node_that_meets_a_damaged_table_is_refilled_and_keeps_its_pieces() {
    let mut cluster = Cluster::new("fjall");
    cluster.write();
    let keyspace = cluster.runtime.block_on(cluster.client().keyspace("quorums")).unwrap();
    for key in 0..700 {
        cluster.runtime.block_on(keyspace.put(format!("filler-{key}"), noise(15_000))).unwrap();
    }
    let tables = cluster.rig.path("cluster/node-2/fjall/keyspaces/1/tables");
    eventually(|| files(&tables).iter().any(|it| it.metadata().unwrap().len() > 6 << 20));
    let segments = cluster.rig.segments(2);
    files(&tables).iter().for_each(|table| flip(table, 0.3, Some(500_000)));
    cluster.rig.command("scrub").output().unwrap();
    eventually(|| {
        cluster.rig.status()["nodes"].as_array().unwrap().iter().any(|it| it["replaces"]["id"] == 2)
    });
    cluster.rig.run("status --wait-healthy 2m");
    assert_eq!(cluster.rig.segments(2), segments);
    cluster.kill(1);
    cluster.values.retain(|name, _| name.starts_with("large"));
    cluster.rig.run("umount linearizable");
    cluster.rig.run("mount linearizable linearizable --daemon");
    cluster
        .values
        .iter()
        .for_each(|(name, it)| assert_holds(cluster.rig.path("linearizable").join(name), it));
}

#[test]
#[ignore = "slow"]
fn a_node_keeps_its_folder_until_the_others_are_known_to_have_the_data() {
    let rig = Rig::with(3, "1+0");
    let data = noise(3 << 20);
    fs::write(rig.mount("a", "").join("f"), &data).unwrap();
    rig.run("umount a");
    rig.stop_nodes();
    let folder = rig.path("cluster/node-2");
    fs::remove_file(folder.join("marks")).unwrap();
    for node in 1..=3 {
        rig.run(&format!("node run --daemon cluster/node-{node}"));
    }
    eventually(|| rig.run("status").contains("and waits: \"vol\" would be without 1 node "));
    assert!(rig.run("status").contains("down: it has lost synced writes"));

    rig.refuses("node accept-loss cluster/node-2", "is held by another process");
    rig.stop_nodes();
    rig.run("node accept-loss cluster/node-2");
    rig.start_nodes();
    rig.run("status --wait-healthy 2m");
    assert_holds(rig.mount("a", "").join("f"), &data);
}

#[test]
#[ignore = "slow"]
fn a_node_that_has_lost_its_log_hands_over_the_eventual_writes_that_only_it_has() {
    let rig = Rig::with(3, "2+1 --consistency eventual");
    let a = rig.mount("a", "");
    rig.kill_nodes(&[2, 3]);
    fs::write(a.join("f"), "on one disk").unwrap();
    rig.run("umount a");
    rig.stop_nodes();
    fs::remove_file(rig.path("cluster/node-1/raft.log")).unwrap();
    rig.start_nodes();
    assert!(rig.run("status --wait-healthy 2m").contains("replaces node 1"));
    assert_holds(rig.mount("a", "").join("f"), b"on one disk");
}

#[test]
fn a_single_node_that_has_lost_writes_does_not_start() {
    let rig = Rig::with(1, "1+0 --consistency eventual");
    let a = rig.mount("a", "");
    fs::write(a.join("early"), "kept").unwrap();
    fs::write(a.join("late"), "the last write").unwrap();
    rig.run("umount a");
    rig.stop_nodes();
    let journal = rig.path("cluster/node-1/fjall/0.jnl");
    let at =
        fs::read(&journal).unwrap().windows(14).position(|it| it == b"the last write").unwrap();
    read_write(&journal).write_all_at(b"T", at as u64).unwrap();
    rig.refuses("local start cluster", "has lost synced writes");
    rig.run("node accept-loss cluster/node-1");
    rig.start_nodes();
    assert_holds(rig.mount("a", "").join("early"), b"kept");
}
