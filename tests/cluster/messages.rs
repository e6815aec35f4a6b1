//! What the commands ask and tell a new user.

use std::fs;
use std::io::Write;

use crate::rig::{Rig, assert_holds};

#[test]
#[ignore = "needs script"]
fn destroying_data_is_confirmed_only_at_a_terminal() {
    let rig = Rig::with(1, "1+0");
    let file = rig.mount("a", "").join("f");
    let answering = |arguments: &str, answer: &str| {
        let mut terminal = rig.on_terminal(arguments);
        let mut keys = terminal.stdin.take().unwrap();
        keys.write_all(answer.as_bytes()).unwrap();
        let output = terminal.wait_with_output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    fs::write(&file, "old").unwrap();
    for command in ["snapshot create vol s", "kv create k", "volume create other"] {
        rig.run(command);
    }
    fs::write(&file, "new").unwrap();
    for (command, report, before) in [
        ("snapshot restore vol s", "rolled volume vol back to snapshot s", b"new"),
        ("snapshot delete vol s", "deleted snapshot s of volume vol", b"old"),
        ("kv drop k", "deleted keyspace k", b"old"),
        ("volume delete other", "deleted volume other", b"old"),
    ] {
        let (succeeded, said) = answering(command, "\n");
        assert!(!succeeded && said.contains("? [y/N]") && said.contains("nothing was"), "{said}");
        assert_holds(&file, before);
        let (succeeded, said) = answering(command, "y\n");
        assert!(succeeded && said.contains(report), "{said}");
    }
    assert!(answering("volume delete other", "").1.contains("there is no volume"));
    rig.run("kv create k");
    assert_eq!(answering("kv drop k --yes", ""), (true, "deleted keyspace k\r\n".to_owned()));
    rig.run("volume create other");
    assert_eq!(rig.run("volume delete other"), "deleted volume other\n");
}

#[test]
fn a_refusal_names_the_setting_that_is_off_or_fixed() {
    let rig = Rig::with(1, "1+0");
    assert!(rig.run("local start cluster").starts_with("1 node is serving;"));
    fs::write(rig.mount("a", "").join("f"), "only").unwrap();
    for (arguments, cause) in [
        ("restore a/f", "keeps no old versions"),
        ("versions a/deleted", "keeps no old versions"),
        ("versions a", "is a directory"),
        ("restore a/", "is a directory"),
        ("clone a a/copy", "lies within what is to be cloned"),
        ("volume set vol --code 2+1", "--code can't be changed"),
        ("volume set vol --versions 5 --consistency=eventual", "--consistency can't be changed"),
        ("volume set vol --key-file key", "--key-file can't be changed"),
        ("kv set k --protocol treas", "--protocol can't be changed once a keyspace"),
        ("volume set vol --colour red", "unexpected argument"),
    ] {
        rig.refuses(arguments, cause);
    }
    let warning = || String::from_utf8(rig.command("versions a/f").output().unwrap().stderr);
    assert!(warning().unwrap().contains("`weftfs volume set vol --versions"));
    rig.run("volume set vol --versions 5");
    assert_eq!(warning().unwrap(), "");
}

#[test]
#[ignore = "slow"]
fn status_tells_growth_and_elections_from_losses() {
    let rig = Rig::with(3, "2+1");
    let state = || rig.run("status").split(',').next().unwrap().to_owned();
    rig.run("status --wait-healthy 2m");
    // The leader of at least one group dies, as the volume's partitions are spread over all nodes.
    rig.kill_nodes(&[1]);
    assert_eq!(state(), "degraded");
    rig.kill_nodes(&[2]);
    crate::rig::eventually(|| state() == "without a quorum");

    rig.start_nodes();
    rig.run("status --wait-healthy 2m");
    let addresses = weftfs_supervisor::os::reserve_ports(1).unwrap().0;
    rig.run(&format!("node add cluster/node-4 {}", addresses[0]));
    assert_eq!(state(), "rebalancing");
    rig.run("cluster update");
    rig.start_nodes();
    crate::rig::eventually(|| {
        let state = state();
        assert_ne!(state, "degraded");
        state == "healthy"
    });
}
