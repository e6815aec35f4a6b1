//! Killed and frozen processes, damaged files and garbage on the wire.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use weftfs_kvstore::net::{Service, Stream, dial};
use weftfs_kvstore::{Batch, Client, Key, Outcome, RecordStore};

use crate::rig::{Rig, assert_holds, errno, eventually, noise, read_write};

const SIZE: usize = 6 << 20;
const ALL: [u32; 6] = [1, 2, 3, 4, 5, 6];

/// A cluster with a file "f" of `SIZE` bytes, written through the mount "a".
fn with_file(flags: &str) -> (Rig, PathBuf, Vec<u8>) {
    let (rig, data) = (Rig::new(), noise(SIZE));
    let a = rig.mount("a", flags);
    fs::write(a.join("f"), &data).unwrap();
    (rig, a, data)
}

fn segment(rig: &Rig, node: u32) -> File {
    read_write(rig.path(&format!("cluster/node-{node}/segments/1/00000001.seg")))
}

#[test]
fn data_takes_one_and_a_half_times_its_size_and_a_copy_takes_nothing() {
    let (rig, a, data) = with_file("");
    fs::write(a.join("copy"), data).unwrap();
    assert_eq!(rig.stored_bytes(), SIZE as u64 * 3 / 2);
}

#[test]
#[ignore = "slow"]
fn any_code_that_fits_survives_m_lost_nodes() {
    for (nodes, code, lost) in
        [(3, "2+1", &[2][..]), (5, "1+2", &[1, 5]), (7, "3+3", &[1, 2, 3]), (8, "5+1", &[8])]
    {
        let (rig, data) = (Rig::with(nodes, code), noise(2_345_678));
        let a = rig.mount("a", "");
        fs::write(a.join("before"), &data).unwrap();
        rig.kill_nodes(lost);
        fs::write(a.join("during"), &data[1..]).unwrap();
        let b = rig.mount("b", "");
        assert_holds(b.join("before"), &data);
        assert_holds(b.join("during"), &data[1..]);
    }
}

#[test]
#[ignore = "slow"]
fn a_degraded_write_survives_two_other_losses_and_is_recoded() {
    let (rig, data) = (Rig::new(), noise(SIZE));
    let a = rig.mount("a", "");
    rig.kill_nodes(&[1, 2]);
    fs::write(a.join("f"), &data).unwrap();
    assert_eq!(rig.stored_bytes(), SIZE as u64 * 3);
    rig.start_nodes();
    rig.kill_nodes(&[3, 4]);
    assert_holds(rig.mount("b", "").join("f"), &data);
    rig.start_nodes();
    rig.run("status --wait-healthy 2m");
    assert_eq!(rig.stored_bytes(), SIZE as u64 * 3 / 2);
}

#[tokio::test]
#[ignore = "slow"]
async fn a_node_that_missed_more_than_the_log_keeps_catches_up() {
    let rig = Rig::with(3, "2+1");
    let client = Client::connect(&rig.cluster_file(), Duration::from_secs(60)).await.unwrap();
    let (volume, value) = (client.volume("vol").await.unwrap(), noise(200_000));
    let keys: Vec<_> = (0..200).map(|number| Key::new(number % 2, number.to_string())).collect();
    let put = async |key: &Key| {
        let mut batch = Batch::default();
        batch.put(key.clone(), value.clone());
        assert_ne!(volume.commit(batch).await.unwrap(), Outcome::Conflict);
    };
    rig.kill_nodes(&[1]);
    for key in &keys {
        put(key).await;
    }
    assert!(fs::metadata(rig.path("cluster/node-2/raft.log")).unwrap().len() < 30 << 20);
    rig.start_nodes();
    rig.run("status --wait-healthy 2m");

    // Only node 1 then has the newest entries, so it must lead, and answer from its own copy.
    rig.kill_nodes(&[2]);
    put(&keys[0]).await;
    put(&keys[1]).await;
    rig.kill_nodes(&[3]);
    rig.run("node run cluster/node-2 --daemon");
    assert!(volume.get(&keys).await.unwrap().iter().all(|it| it.as_ref().unwrap().value == value));
}

#[test]
#[ignore = "slow"]
fn a_mount_can_be_ended_while_its_cluster_is_gone() {
    let (rig, a, _) = with_file("--timeout 1s");
    let b = rig.mount("b", "--timeout 1s");
    let mut open = File::create(b.join("g")).unwrap();
    rig.kill_nodes(&ALL);
    rig.run("umount a");
    assert!(!a.join("f").exists());
    open.write_all(b"lost").unwrap();
    rig.refuses("umount --lazy b", "are lost");
    assert_eq!(errno(open.sync_all()), Errno::IO);
    assert!(!b.join("f").exists());
}

#[test]
#[ignore = "slow"]
fn reads_and_writes_go_on_while_two_nodes_are_frozen() {
    let (rig, a, data) = with_file("");
    let b = rig.mount("b", "");
    rig.signal_nodes(&[2, 5], Signal::STOP);
    assert_holds(b.join("f"), &data);
    fs::write(a.join("g"), &data[1..]).unwrap();
    assert_holds(b.join("g"), &data[1..]);
    rig.signal_nodes(&[2, 5], Signal::CONT);
    rig.run("status --wait-healthy 2m");
}

#[test]
fn every_closed_file_survives_killing_everything_under_load() {
    let rig = Rig::new();
    let (a, data) = (rig.mount("a", ""), noise(300_000));
    let part = |number: usize| &data[number..][..number * 7919 % 200_000];
    let (progress, closed) = std::sync::mpsc::channel();
    let closed = std::thread::scope(|scope| {
        scope.spawn(|| {
            // A sync reports whether it worked, which dropping the file would not.
            let save = |number: usize| {
                let mut file = File::create(a.join(number.to_string()))?;
                file.write_all(part(number)).and_then(|()| file.sync_all())
            };
            let progress = progress;
            (0..)
                .take_while(|number| save(*number).is_ok())
                .for_each(|it| progress.send(it).unwrap());
        });
        closed.iter().nth(30).unwrap();
        rig.kill_nodes(&ALL);
        rig.signal("a.pid", Signal::KILL);
        closed.iter().last().unwrap_or(30)
    });
    rig.start_nodes();
    let a = rig.mount("a", "");
    (0..=closed).for_each(|number| assert_holds(a.join(number.to_string()), part(number)));
}

#[test]
#[ignore = "slow"]
fn without_a_quorum_calls_fail_and_then_recover() {
    let (rig, a, data) = with_file("--timeout 2s");
    let mut open = File::create(a.join("g")).unwrap();
    rig.kill_nodes(&[1, 2, 3, 4]);
    open.write_all(b"kept").unwrap();
    assert_eq!(errno(open.sync_all()), Errno::IO);
    // By now no lease is left to answer from.
    assert_eq!(errno(fs::read(a.join("f"))), Errno::IO);
    drop(open);
    rig.start_nodes();
    eventually(|| fs::read(a.join("f")).is_ok_and(|found| found == data));
    let b = rig.mount("b", "");
    eventually(|| fs::read(b.join("g")).unwrap() == b"kept");
    eventually(|| fs::write(a.join("g"), "again").is_ok());
}

#[test]
fn a_read_survives_m_damaged_nodes_and_fails_beyond_that() {
    let (rig, _, data) = with_file("");
    let damage = |node| {
        let file = segment(&rig, node);
        for at in (1000..file.metadata().unwrap().len() - 16).step_by(3000) {
            file.write_all_at(&noise(16), at).unwrap();
        }
    };
    damage(1);
    damage(2);
    assert_holds(rig.mount("b", "").join("f"), &data);
    damage(3);
    assert_eq!(errno(fs::read(rig.mount("c", "").join("f"))), Errno::IO);
}

#[test]
#[ignore = "slow"]
fn torn_tails_are_cut_off() {
    let (rig, a, data) = with_file("");
    rig.run("umount a");
    rig.stop_nodes();
    for node in ALL {
        for file in
            [segment(&rig, node), read_write(rig.path(&format!("cluster/node-{node}/raft.log")))]
        {
            file.write_all_at(&noise(777), file.metadata().unwrap().len()).unwrap();
        }
    }
    rig.start_nodes();
    fs::write(rig.mount("a", "").join("after"), &data[1..]).unwrap();
    rig.run("umount a");
    rig.kill_nodes(&ALL);
    rig.start_nodes();
    rig.mount("a", "");
    assert_holds(a.join("f"), &data);
    assert_holds(a.join("after"), &data[1..]);
}

#[test]
#[ignore = "slow"]
fn a_node_with_a_damaged_identity_stays_down_and_the_others_serve() {
    let (rig, _, data) = with_file("");
    rig.run("umount a");
    rig.stop_nodes();
    // This renames the field that has the node's id.
    read_write(rig.path("cluster/node-3/node.toml")).write_all_at(b"m", 11).unwrap();
    rig.refuses("local start cluster", "is damaged");
    assert_holds(rig.mount("a", "").join("f"), &data);
}

#[test]
#[ignore = "slow"]
fn a_thin_mount_moves_to_another_node() {
    let (rig, _, data) = with_file("");
    let first = *rig.cluster_file().nodes().values().next().unwrap();
    let b = rig.mount("b", &format!("--proxy {first}"));
    let mut open = File::create(b.join("g")).unwrap();
    open.write_all(b"uncommitted").unwrap();
    rig.kill_nodes(&[1]);
    assert_eq!(errno(open.sync_all()), Errno::IO);
    assert_holds(b.join("f"), &data);
}

#[tokio::test]
async fn a_bad_frame_ends_its_connection_only() {
    let rig = Rig::with(1, "1+0");
    let (a, cluster) = (rig.mount("a", ""), rig.cluster_file());
    let address = *cluster.nodes().values().next().unwrap();
    let short_head = [&[0; 4][..], &[4, 0, 0, 0], &[0; 12], b"junk"].concat();
    for frame in [vec![0xff; 64], short_head] {
        for service in [None, Some(Service::Store), Some(Service::Peer), Some(Service::Guest)] {
            let mut stream = match service {
                Some(service) => dial(address, &cluster, service).await.unwrap().0,
                None => Stream::Plain(tokio::net::TcpStream::connect(address).await.unwrap()),
            };
            let stream = stream.io();
            stream.write_all(&frame).await.unwrap();
            let mut answer = Vec::new();
            let _ = stream.read_to_end(&mut answer).await;
            assert!(answer.is_empty() || service.is_none());
        }
    }
    fs::write(a.join("f"), "alive").unwrap();
    assert_eq!(rig.status()["healthy"], true);
}
