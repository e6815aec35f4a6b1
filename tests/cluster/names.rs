//! Host names and IPv6 addresses, and nodes that move.
//!
//! Each test runs in mount and network namespaces of its own, where a file of the test is the only source
//! of names, and every port is free.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use rustix::process::Signal;
use weftfs_kvstore::Node;

use crate::rig::{Rig, assert_holds, eventually, noise};

const HOSTS: &str = "WEFTFS_TEST_HOSTS";
const ISOLATE: &str = r#"ip link set lo up && mount --bind hosts /etc/hosts &&
    mount --bind nsswitch.conf /etc/nsswitch.conf && exec "$@""#;

/// The file that the namespace has as `/etc/hosts`.
struct Hosts(PathBuf);

impl Hosts {
    fn set(&self, lines: &[&str]) {
        fs::write(&self.0, lines.join("\n") + "\n").unwrap();
    }
}

/// Starts the calling test again inside its namespaces, and runs `body` there.
fn isolated(body: impl FnOnce(&Rig, &Hosts)) {
    let rig = Rig::empty();
    if let Some(path) = env::var_os(HOSTS) {
        fs::create_dir(rig.path("cluster")).unwrap();
        return body(&rig, &Hosts(path.into()));
    }
    fs::write(rig.path("hosts"), "").unwrap();
    fs::write(rig.path("nsswitch.conf"), "hosts: files\n").unwrap();
    let output = Command::new("unshare")
        .args(["--mount", "--propagation=private", "--net", "sh", "-c", ISOLATE, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--ignored", "--exact", std::thread::current().name().unwrap()])
        .current_dir(rig.path(""))
        .env(HOSTS, rig.path("hosts"))
        .env("RESOLV_MULTI", "on")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && report.contains(" 1 passed"), "{report}");
}

fn start(rig: &Rig, node: u32) {
    rig.run(&format!("node run cluster/node-{node} --daemon"));
}

fn stop(rig: &Rig, node: u32) {
    rig.signal_nodes(&[node], Signal::TERM);
    eventually(|| !Node::is_running(&rig.path(&format!("cluster/node-{node}"))));
}

fn found(rig: &Rig, addresses: &str) {
    rig.run(&format!("cluster init cluster/cluster.toml {addresses}"));
    for node in rig.cluster_file().nodes().keys().map(|id| id.0) {
        rig.run(&format!("node init cluster/node-{node} --id {node}"));
    }
}

/// The status, or null while no node answers. The command also fails for a cluster that is not healthy.
fn status(rig: &Rig) -> serde_json::Value {
    let output = rig.command("status --json").output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_default()
}

fn await_health(rig: &Rig) {
    eventually(|| status(rig)["healthy"] == true);
}

fn listed(rig: &Rig) -> Vec<String> {
    rig.cluster_file().addresses().values().map(ToString::to_string).collect()
}

#[test]
#[ignore = "needs root, for namespaces"]
fn nodes_that_move_are_found_again_by_nodes_and_mounts() {
    isolated(|rig, hosts| {
        hosts.set(&["127.0.0.11 one", "127.0.0.12 two", "127.0.0.13 three", "127.0.0.14 four"]);
        found(rig, "one:7000 two:7000 three:7000");
        (1..=3).for_each(|node| start(rig, node));
        await_health(rig);
        rig.run("volume create vol --code 2+1");
        let (full, data) = (rig.mount("a", ""), noise(300_000));
        fs::write(full.join("before"), &data).unwrap();

        // No file lists the node that replaces the third, so all learn its name from the map.
        stop(rig, 3);
        rig.refuses("node add cluster/node-4 two:7000", "is the address of node 2");
        rig.refuses("node add cluster/node-4 five:7000", "cannot resolve \"five\"");
        rig.run("node add cluster/node-4 four:7000 --replace 3");
        start(rig, 4);
        await_health(rig);
        let thin = rig.mount("b", "--proxy four:7000");

        // One node moves to IPv6, and another takes the address that it has left.
        hosts.set(&["127.0.0.11 one", "127.0.0.12 two", "::1 four"]);
        stop(rig, 4);
        start(rig, 4);
        await_health(rig);
        stop(rig, 2);
        hosts.set(&["127.0.0.11 one", "127.0.0.14 two", "::1 four"]);
        start(rig, 2);
        await_health(rig);

        // The two that have moved are now the only quorum.
        stop(rig, 1);
        eventually(|| fs::write(full.join("after"), &data[1..]).is_ok());
        eventually(|| fs::read(thin.join("after")).is_ok_and(|read| read == data[1..]));
        assert_holds(thin.join("before"), &data);

        rig.run("cluster update");
        assert_eq!(listed(rig), ["one:7000", "two:7000", "four:7000"]);
        // The address that a node has left is free for another.
        hosts.set(&["127.0.0.11 one", "127.0.0.14 two", "::1 four", "127.0.0.12 five"]);
        rig.run("node add cluster/node-5 five:7000");
    });
}

#[test]
#[ignore = "needs root, for namespaces"]
fn a_name_that_does_not_resolve_is_one_node_down() {
    isolated(|rig, hosts| {
        hosts.set(&["127.0.0.11 one", "0.0.0.0 late"]);
        found(rig, "one:7000 [::1]:7000 late:7000");
        rig.refuses("node run cluster/node-3", "cannot resolve \"late\"");
        hosts.set(&["127.0.0.11 one"]);
        rig.refuses("node run cluster/node-3", "cannot resolve \"late\"");
        (1..=2).for_each(|node| start(rig, node));
        rig.run("volume create vol --code 2+1");
        let late = status(rig)["nodes"][2].clone();
        assert_eq!(late["address"], "late:7000");
        assert!(late["failure"].as_str().unwrap().contains("cannot resolve"), "{late}");
        let mount = rig.mount("a", "--proxy [::1]:7000");
        fs::write(mount.join("file"), "kept").unwrap();

        hosts.set(&["127.0.0.11 one", "127.0.0.13 late"]);
        start(rig, 3);
        await_health(rig);
        stop(rig, 1);
        eventually(|| fs::write(mount.join("other"), "new").is_ok());
        assert_holds(mount.join("file"), b"kept");
    });
}

#[test]
#[ignore = "needs root, for namespaces"]
fn a_name_with_several_addresses_works_whichever_the_node_has() {
    isolated(|rig, hosts| {
        hosts.set(&["::1 localhost", "127.0.0.1 localhost"]);
        // The first two nodes share a port, so each has an address of the other's name.
        found(rig, "127.0.0.1:7001 [::1]:7001 localhost:7003");
        (1..=3).for_each(|node| start(rig, node));
        await_health(rig);
        let text = fs::read_to_string(rig.path("cluster/cluster.toml")).unwrap();
        for (from, to) in [
            ("127.0.0.1:7001", "localhost:7001"),
            ("[::1]:7001", "localhost:7001"),
            ("localhost:7003", "127.0.0.1:7003"),
            ("localhost:7003", "[::1]:7003"),
        ] {
            fs::write(rig.path("other.toml"), text.replace(from, to)).unwrap();
            let status = rig.run("status --json --cluster other.toml");
            let status: serde_json::Value = serde_json::from_str(&status).unwrap();
            assert!((0..3).all(|node| status["nodes"][node]["up"] == true), "{to}: {status}");
        }
    });
}
