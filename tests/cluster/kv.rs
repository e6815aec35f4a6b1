//! `weftfs kv`, `weftfs bench kv`, and the choice of engines.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::rig::{Rig, assert_holds, noise};

fn exit_code(rig: &Rig, arguments: &str) -> Option<i32> {
    rig.command(arguments).output().unwrap().status.code()
}

#[test]
fn values_come_from_arguments_files_and_standard_input() {
    let rig = Rig::with(3, "2+1");
    assert!(
        rig.run("kv create k").contains("1/2 of a value over 16 KiB on each of 3 disks, 1.50x")
    );
    let mut watch = rig.command("kv watch k a --limit 3");
    let mut watch = watch.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(
        BufReader::new(watch.stderr.take().unwrap()).lines().next().unwrap().unwrap(),
        "watching"
    );
    rig.run("kv put k a -1");
    fs::write(rig.path("line"), "\tx\n").unwrap();
    rig.run("kv append k a --file line");
    let large = noise(4 << 20);
    fs::write(rig.path("large"), &large).unwrap();
    let mut put = rig.command("kv put k large");
    assert!(put.stdin(File::open(rig.path("large")).unwrap()).status().unwrap().success());
    assert!(rig.command("kv get k large").output().unwrap().stdout == large);
    rig.run("kv cas k large small --expect-file large");
    assert_eq!(rig.run("kv scan k"), "a\t-1\\tx\\n\nlarge\tsmall\n");
    assert_eq!(rig.run("kv scan k --from b --keys-only --limit 1"), "large\n");
    rig.run("kv delete k a");
    let heard = String::from_utf8(watch.wait_with_output().unwrap().stdout).unwrap();
    let heard: Vec<_> = heard
        .lines()
        .map(|it| it.split('\t').collect::<Vec<_>>())
        .map(|it| [&it[..1], &it[2..]].concat().join(" "))
        .collect();
    assert_eq!(heard, ["put a -1", "put a -1\\tx\\n", "delete a"]);

    let version = rig.run("kv cas k c 1 --absent");
    assert_eq!(rig.run("kv get k c --with-version"), format!("{version}1"));
    rig.run(&format!("kv cas k c 2 --expect-version {version}"));
    for unmet in ["kv get k a", "kv cas k c 3 --expect 1", "kv cas k c 3 --absent"] {
        assert_eq!(exit_code(&rig, unmet), Some(3));
    }
    rig.refuses("kv put k c --file /dev/zero", "limit of 4 MiB");
    rig.refuses(&format!("kv put k {} v", "n".repeat(1025)), "limit of 1024");
    assert!(
        !rig.command("kv get k c")
            .stdout(File::create("/dev/full").unwrap())
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(rig.run("kv get k c"), "2");
}

#[test]
fn what_a_keyspace_cannot_be_or_do_is_refused() {
    let rig = Rig::with(5, "3+2");
    let created = rig.run("kv create r --protocol treas --delta 1");
    assert!(
        created.contains("1/2 of a value on each of 5 disks") && created.contains("quorums of 4")
    );
    assert!(rig.run("kv create abd --protocol treas -k 1").contains("a copy of a value"));
    for (arguments, cause) in [
        ("kv cas r a v --absent", "no consensus"),
        ("kv watch r", "treas has no watch"),
        ("kv create vol", "exists already"),
        ("kv get vol a", "no keyspace named"),
        ("kv drop vol", "no keyspace named"),
        ("volume delete r --force", "no volume named"),
        ("kv create x --faults 3", "7 replicas need"),
        ("kv create x --protocol oreas --faults 3", "n=5 f=3"),
        ("kv create x --delta 2", "--delta is not for"),
        ("bench kv --protocol treas --workload cas", "no consensus"),
        ("bench kv --value-size 5MiB", "16 to 4MiB"),
    ] {
        rig.refuses(arguments, cause);
    }
    rig.run("kv drop abd");
    assert_eq!(
        (rig.run("kv list").lines().count(), rig.run("volume list").lines().count()),
        (2, 1)
    );
    rig.kill_nodes(&[1, 2]);
    assert_eq!(rig.status()["keyspaces"][0]["leaderless_partitions"], 128);
}

#[test]
#[ignore = "slow"]
fn files_live_on_either_disk_engine_and_never_in_memory() {
    let (rig, data) = (Rig::empty(), noise(3 << 20));
    rig.refuses("local start none --nodes 2 --engines memory", "every node is in memory");
    rig.run("local start cluster --nodes 4 --engines sled,memory,fjall");
    rig.refuses("local start cluster --engines fjall", "other engines");
    rig.refuses("node init other --id 1 --engine memory", "can't have the engine memory");
    rig.refuses("volume create wide --code 3+1", "has 3 with a disk");
    rig.run("volume create vol");
    fs::write(rig.mount("a", "").join("file"), &data).unwrap();
    rig.run("umount a");
    assert_eq!(rig.status()["nodes"][1]["engine"], "memory");
    assert_eq!(rig.status()["nodes"][1]["stored_bytes"], 0);
    rig.kill_nodes(&[1, 2, 3, 4]);
    rig.start_nodes();
    assert_holds(rig.mount("b", "").join("file"), &data);
    rig.run("umount b");

    rig.stop_nodes();
    let identity = rig.path("cluster/node-1/node.toml");
    fs::write(&identity, fs::read_to_string(&identity).unwrap().replace("sled", "fjall")).unwrap();
    rig.refuses("node run cluster/node-1", "another engine");
}

#[test]
#[ignore = "slow"]
fn bench_runs_every_mix_and_counts_the_bytes_that_the_code_implies() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 7");
    let bench = |flags: &str| -> serde_json::Value {
        let json = rig.run(&format!("bench kv --json --duration 200ms {flags}"));
        serde_json::from_str::<serde_json::Value>(&json).unwrap()["workloads"].take()
    };
    let load = &bench("--protocol treas --delta 1 --value-size 1MiB --records 24 --workload c")[0];
    let share = |bytes: &serde_json::Value| bytes.as_f64().unwrap() / f64::from(24 << 20);
    for bytes in load["disk_bytes_by_node"].as_array().unwrap() {
        assert!((0.33..0.36).contains(&share(bytes)), "{load}");
    }
    assert!((2.33..2.4).contains(&share(&load["wire_bytes"])), "{load}");

    let rows = bench(
        "--records 200 --value-size 128 --keys uniform --workload a,b,c,d,e,f,write-only,cas",
    );
    let rows = rows.as_array().unwrap();
    assert!(rows.len() == 9 && rows.iter().all(|it| it["misses"] == 0 && it["operations"] != 0));
    assert!(rows[5]["latency"]["scan"]["p99_ms"].is_f64() && rows[8]["latency"]["cas"].is_object());
    assert_eq!(rig.run("kv list").lines().count(), 1);
}
