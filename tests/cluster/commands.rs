//! The command line, and what it says to bad input.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use rustix::io::Errno;
use rustix::process::Signal;

use crate::rig::{Rig, assert_holds, errno};

#[test]
fn up_keeps_its_data_and_leaves_nothing_running() {
    let rig = Rig::empty();
    let file = rig.mountpoint("mnt").join("f");
    fs::remove_dir(rig.path("mnt")).unwrap();
    for (signal, before) in
        [(Signal::INT, None), (Signal::TERM, Some("x")), (Signal::TERM, Some("xx"))]
    {
        let mut up = rig.command("up mnt --data cluster --pid-file up.pid");
        let mut up = up.stdout(Stdio::piped()).spawn().unwrap();
        let report = BufReader::new(up.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(report.starts_with("mounted main at "), "{report}");
        assert_eq!(rig.run("volume list"), "main  4+2  linearizable\n");
        assert_eq!(fs::read_to_string(&file).ok().as_deref(), before);
        rig.refuses("up other --data cluster", "is held by another");
        rig.kill_nodes(&[2, 6]);

        // The file is still open at the signal, and must be committed all the same.
        let mut open = File::options().append(true).create(true).open(&file).unwrap();
        open.write_all(b"x").unwrap();
        rig.signal("up.pid", signal);
        assert!(up.wait().unwrap().success());
        assert!(!file.exists());
        rig.refuses("status", "no node of the cluster answers");
    }
}

#[test]
#[ignore = "slow"]
fn volumes_are_separate_and_deleting_one_frees_its_space() {
    let rig = Rig::with(3, "2+1");
    fs::write(rig.mount("a", "").join("f"), vec![1; 100_000]).unwrap();
    rig.run("volume create second");
    assert_eq!(rig.run("volume list"), "vol  2+1  linearizable\nsecond  2+1  linearizable\n");
    rig.refuses("volume delete vol", "is mounted");
    rig.signal("a.pid", Signal::KILL);
    rig.run("volume delete vol");
    rig.run("umount a");
    crate::rig::eventually(|| !rig.path("cluster/node-1/segments/1").exists());
    rig.refuses("mount vol a", "there is no volume named \"vol\"");
    rig.run("volume create vol");
    assert_eq!(fs::read_dir(rig.mount("a", "")).unwrap().count(), 0);
}

#[test]
fn bench_writes_through_one_mount_and_reads_through_another() {
    let rig = Rig::with(3, "2+1 --consistency sequential");
    let [a, _] = rig.pair("");
    let report = rig.run("bench a --reader b --scale 0.01 --runs 1 --json");
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let rows = report["workloads"].as_array().unwrap();
    assert!(rows.len() == 9 && rows.iter().all(|row| row["median"].as_f64().unwrap() > 0.0));
    let text = rig.run("bench a --scale 0.01 --only delete,create");
    let names: Vec<_> = text.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(names, ["WORKLOAD", "create", "delete"]);
    assert_eq!(fs::read_dir(a).unwrap().count(), 0);
    rig.refuses("bench nowhere", "cannot use \"nowhere\"");
    rig.refuses("bench a --only everything", "seq_write");
    rig.refuses("bench a --scale NaN", "from 0.001 to 16");
}

#[test]
#[ignore = "slow"]
fn a_lazily_unmounted_process_leaves_its_successor_alone() {
    let rig = Rig::with(1, "1+0");
    let a = rig.mount("a", "");
    fs::write(a.join("f"), "kept").unwrap();
    fs::rename(rig.path("a.pid"), rig.path("old.pid")).unwrap();
    let mut user = std::process::Command::new("sleep").arg("600").current_dir(&a).spawn().unwrap();
    rig.signal("old.pid", Signal::STOP);
    rig.run("umount --lazy a");
    rig.mount("a", "");
    rig.signal("old.pid", Signal::TERM);
    rig.signal("old.pid", Signal::CONT);
    let old = format!("/proc/{}/exe", fs::read_to_string(rig.path("old.pid")).unwrap().trim());
    crate::rig::eventually(|| fs::read_link(&old).is_err());
    user.kill().and_then(|()| user.wait()).unwrap();
    assert_holds(a.join("f"), b"kept");
}

#[test]
fn nodes_can_be_set_up_one_by_one() {
    let rig = Rig::empty();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    fs::create_dir(rig.path("cluster")).unwrap();
    rig.run(&format!("cluster init cluster/cluster.toml {address}"));
    let mode = fs::metadata(rig.path("cluster/cluster.toml")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    rig.refuses("node init cluster/node-1 --id 2", "lists no node 2");
    rig.refuses("node run cluster/node-1", "is not a node's data folder");
    rig.run("node init cluster/node-1 --id 1");
    rig.refuses("node init cluster/node-1 --id 1", "is not empty");
    rig.run("node run cluster/node-1 --daemon");
    assert!(rig.run("status --wait-healthy 1m").starts_with("healthy, 1 of 1 nodes up"));
}

#[test]
fn bad_arguments_get_one_line_and_change_nothing() {
    let rig = Rig::with(3, "2+1");
    let a = rig.mount("a", "");
    fs::write(a.join("f"), "kept").unwrap();
    fs::create_dir(rig.path("empty")).unwrap();
    for (arguments, cause) in [
        ("volume create big --code 4+2", "a 4+2 code needs 6 nodes and the cluster has 3"),
        ("volume create odd --code 4", "is not a code"),
        ("volume create odd --consistency causal", "invalid value 'causal'"),
        ("volume create odd --replicas 3", "only an eventual volume"),
        ("volume create odd --consistency eventual --replicas 4", "4 replicas need as many nodes"),
        ("volume create odd --consistency eventual --read-quorum 4", "N=3 R=4 W=1 can't be"),
        ("volume create vol", "exists already"),
        ("volume create ../x", "is not a volume or keyspace name"),
        ("mount vol a", "is busy"),
        ("mount vol a --daemon", "is busy"),
        ("mount vol cluster", "is not empty"),
        ("mount vol a/f/x", "cannot use \"a/f/x\" as a mountpoint"),
        ("mount vol empty -o fd=3", "is not a mount option"),
        ("mount vol empty --timeout soon", "write a time"),
        ("mount vol empty --pid-file nowhere/pid", "cannot use \"nowhere/pid\""),
        ("mount vol", "<MOUNTPOINT>"),
        ("umount empty", "no weftfs volume is mounted"),
        ("node run cluster/node-1", "is held by another process"),
        ("local start cluster --nodes 2", "the cluster has 3 nodes"),
        ("local start cluster/node-1", "has files but no cluster.toml"),
        ("local stop empty", "holds no local cluster"),
        ("up empty --data empty/data", "lies within the mountpoint"),
        ("up empty --data new --nodes 3 --code 4+2", "needs 6 nodes"),
        (
            "up empty --data cluster --volume vol --consistency sequential",
            "is 2+1 and linearizable",
        ),
        ("status --cluster nowhere.toml", "No such file"),
    ] {
        rig.refuses(arguments, cause);
    }
    let open = File::open(a.join("f")).unwrap();
    rig.refuses("umount a", "is busy");
    drop(open);
    assert_holds(a.join("f"), b"kept");
    assert_eq!(rig.run("volume list").lines().count(), 1);
    assert!(!rig.path("new").exists() && fs::read_dir(rig.path("empty")).unwrap().count() == 0);
    assert_eq!(errno(File::create(rig.mount("b", "-o ro").join("g"))), Errno::ROFS);
}

#[test]
fn the_cluster_file_may_come_from_any_editor_but_needs_the_right_secret() {
    let rig = Rig::with(1, "1+0");
    let text = fs::read_to_string(rig.path("cluster/cluster.toml")).unwrap();
    fs::write(rig.path("edited.toml"), format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    assert_eq!(rig.run("volume list --cluster edited.toml"), rig.run("volume list"));

    let secret = text.split('"').nth(1).unwrap();
    fs::write(rig.path("wrong.toml"), text.replace(secret, &"0".repeat(64))).unwrap();
    rig.mountpoint("a");
    let address = *rig.cluster_file().nodes().values().next().unwrap();
    for arguments in ["status", "mount vol a --daemon", &format!("mount vol a --proxy {address}")] {
        rig.refuses(&format!("{arguments} --cluster wrong.toml"), "refused the credential");
    }
    rig.stop_nodes();
    rig.refuses("mount vol a", "no node of the cluster answers");
    rig.refuses(&format!("mount vol a --proxy {address}"), "no proxy answers");
    rig.refuses("node run cluster/node-1 --cluster wrong.toml", "another credential");
}

#[test]
fn a_folder_of_an_unknown_format_is_left_alone() {
    let rig = Rig::with(1, "1+0");
    fs::write(rig.mount("a", "").join("f"), "kept").unwrap();
    rig.run("umount a");
    rig.stop_nodes();
    let identity = rig.path("cluster/node-1/node.toml");
    let text = fs::read_to_string(&identity).unwrap();
    fs::write(&identity, text.replace("format = 3", "format = 99")).unwrap();
    rig.refuses("local start cluster", "unknown format \"99\"");
    rig.refuses("up a --data cluster", "unknown format \"99\"");
    fs::write(&identity, text).unwrap();
    rig.start_nodes();
    assert_holds(rig.mount("a", "").join("f"), b"kept");
}
