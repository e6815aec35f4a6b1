//! Volumes on several sites.

use std::fs;
use std::path::Path;
use std::time::Duration;

use weftfs_kvstore::{Consistency, Labels, NodeId, PlacementRule, Unit};
use weftfs_lab::{Delay, Side, Testbed};

use crate::rig::{Rig, assert_holds, noise};

/// The number of bytes that a node has read from its files.
fn read_bytes(folder: &Path, node: u32) -> u64 {
    let pid = fs::read_to_string(folder.join(format!("node-{node}/pid"))).unwrap();
    let counts = fs::read_to_string(format!("/proc/{}/io", pid.trim())).unwrap();
    counts.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
#[ignore = "slow"]
fn nine_nodes_in_three_distant_sites_go_on_without_one_and_keep_out_of_a_forbidden_one() {
    let (rig, weftfs) = (Rig::empty(), Path::new(env!("CARGO_BIN_EXE_weftfs")));
    let testbed = Testbed::start(weftfs, &rig.path(""), 9, Delay::default(), 1).unwrap();
    let (client, nodes) = (testbed.client(Side::A).unwrap(), Vec::from_iter((1..=9).map(NodeId)));
    let site = |node: NodeId| ["west", "middle", "east"][(node.0 as usize - 1) / 3].to_owned();
    testbed
        .block_on(client.label_nodes(&nodes, |node, it: &mut Labels| it.site = Some(site(node))))
        .unwrap();
    let (mut spread, mut confined) = (PlacementRule::default(), PlacementRule::default());
    (spread.survive, confined.avoid) = (Unit::Site, vec!["middle".to_owned()]);
    for (name, rule) in [("spread", &spread), ("confined", &confined)] {
        let create =
            client.create_volume_in(name, "4+2".parse().unwrap(), Consistency::Linearizable, rule);
        testbed.block_on(create).unwrap();
    }
    testbed
        .block_on(client.create_volume_in(
            "copied",
            "1+2".parse().unwrap(),
            Consistency::Linearizable,
            &spread,
        ))
        .unwrap();
    testbed.wait_healthy().unwrap();
    // All nodes are this far apart, those of one site too.
    testbed.network().set_delay(Delay { base: Duration::from_millis(15), jitter: Duration::ZERO });
    let mount = |name, side| testbed.mount(name, side, true, Duration::from_secs(60)).unwrap();
    let (west, east, kept_out) =
        (mount("spread", Side::A), mount("spread", Side::B), mount("confined", Side::A));
    let [before, during] = [noise(3 << 20), noise(3 << 20)];
    fs::write(east.join("before"), &before).unwrap();
    fs::write(kept_out.join("before"), &before).unwrap();

    let (folder, writer) =
        (testbed.cluster_path(Side::A).with_file_name(""), mount("copied", Side::B));
    let files = ["1", "2", "3"].map(|name| (name, noise(8 << 20)));
    files.iter().for_each(|(name, bytes)| fs::write(writer.join(name), bytes).unwrap());
    let (reader, far) =
        (mount("copied", Side::A), || (4..=9).map(|it| read_bytes(&folder, it)).sum::<u64>());
    let read_from_far = files.map(|(name, bytes)| {
        let far_before = far();
        assert_holds(reader.join(name), &bytes);
        far() - far_before
    });
    // A read may go to a distant site to avoid a slow node, and a new mount has yet to learn which
    // are slow. So only one of the reads must stay local.
    assert!(read_from_far.iter().any(|bytes| *bytes < 1 << 20), "{read_from_far:?}");

    testbed.cut(3);
    assert_holds(west.join("before"), &before);
    for dir in (0..4).map(|it| west.join(it.to_string())) {
        fs::create_dir(&dir).and_then(|()| fs::write(dir.join("during"), &during)).unwrap();
    }
    testbed.heal();
    assert_holds(east.join("3/during"), &during);
    // With two of its six nodes away a volume writes complete copies, and recodes them later.
    testbed.cut(2);
    fs::write(kept_out.join("during"), &during).unwrap();
    testbed.heal();
    testbed.wait_healthy().unwrap();
    let holds = |node: &NodeId| folder.join(format!("node-{}/segments/2", node.0)).exists();
    assert_eq!(
        nodes.into_iter().filter(holds).map(|it| it.0).collect::<Vec<_>>(),
        [1, 2, 3, 7, 8, 9]
    );
}

#[test]
#[ignore = "slow"]
fn a_rule_that_cannot_be_kept_is_refused_and_a_site_comes_and_goes_under_load() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3 --node-sites a,b,c");
    rig.refuses("volume create vol --survive site --avoid-sites c", "at most 1 in each");
    rig.refuses("volume create vol --avoid-sites z", "no node is in a site");
    rig.refuses("volume create vol --survive host", "to survive losing a host");
    rig.run("volume create vol --survive site --sites a,b,c");
    rig.refuses("site drain c", "needs 3 nodes");
    rig.refuses("node label 1 --site z", "may not be in that site");
    rig.refuses("node label 1 --site b", "to survive losing a site");
    let (a, data) = (rig.mount("a", ""), noise(2 << 20));
    fs::write(a.join("first"), &data).unwrap();

    rig.run("local start cluster --nodes 4 --node-sites d");
    rig.refuses("site drain c", "to survive losing a site");
    assert_eq!(rig.status()["sites"][3]["stored_bytes"], 0);
    rig.run("volume set vol --sites a,b,c,d");
    let mut drain =
        rig.command("site drain c").stdout(std::process::Stdio::null()).spawn().unwrap();
    let mut written = 0;
    while drain.try_wait().unwrap().is_none() {
        written += 1;
        fs::write(a.join(written.to_string()), &data[written..][..20_000]).unwrap();
    }
    assert!(drain.wait().unwrap().success());
    rig.run("site remove c");
    rig.run("status --wait-healthy 120s");
    assert_eq!(rig.run("site list").lines().skip(1).map(|it| &it[..1]).collect::<String>(), "abd");
    rig.kill_nodes(&[1]);
    let b = rig.mount("b", "");
    assert_holds(b.join("first"), &data);
    (1..=written)
        .step_by(7)
        .for_each(|it| assert_holds(b.join(it.to_string()), &data[it..][..20_000]));
}
