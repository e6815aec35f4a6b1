//! What credentials allow to commands and mounts. The store's own tests bypass the client's checks.

use std::fs::{self, File};
use std::time::Duration;

use bytes::Bytes;
use rustix::io::Errno;
use weftfs_kvstore::ClusterFile;
use weftfs_kvstore::net::{Caller, NetError, Service, dial};

use crate::rig::{Rig, assert_holds, errno, noise};

#[test]
fn each_credential_allows_what_it_says_and_no_more() {
    let rig = Rig::with(3, "2+1");
    rig.run("volume create other");
    for (name, access) in [("ro", "read-only"), ("rw", "read-write"), ("admin", "admin")] {
        rig.run(&format!("credential create {name} {name}.toml --volume vol --access {access}"));
    }
    rig.refuses("credential create rw again.toml --volume vol", "exists already");
    rig.refuses("credential create late rw.toml --volume vol", "exists");
    assert_eq!(rig.run("credential list").lines().count(), 4);

    let (proxy, data) = (*rig.cluster_file().nodes().values().next().unwrap(), noise(100_000));
    let writer = rig.mount("w", "--cluster rw.toml --timeout 1s");
    fs::write(writer.join("f"), &data).unwrap();
    for (name, flags) in [("r", String::new()), ("thin", format!("--proxy {proxy}"))] {
        let reader = rig.mount(name, &format!("--cluster ro.toml -o rw {flags}"));
        assert_holds(reader.join("f"), &data);
        assert_eq!(errno(fs::write(reader.join("f"), "no")), Errno::ROFS);
        File::open(reader.join("f")).unwrap().lock_shared().unwrap();
    }
    rig.run("fsck vol --cluster ro.toml");
    fs::create_dir(rig.path("empty")).unwrap();
    for arguments in [
        "gc vol --cluster rw.toml",
        "mount other empty --cluster admin.toml",
        &format!("mount other empty --cluster admin.toml --proxy {proxy}"),
        "volume delete vol --force --cluster admin.toml",
        "credential create more more.toml --volume vol --cluster admin.toml",
        "node add empty 127.0.0.1:9 --cluster admin.toml",
        "node run cluster/node-1 --cluster admin.toml",
    ] {
        rig.refuses(arguments, "the credential doesn't allow");
    }
    fs::write(writer.join("f"), "short").unwrap();
    assert_ne!(rig.run("gc vol --cluster admin.toml"), "freed 0 B\n");

    rig.run("credential revoke rw");
    let emptied = File::create(writer.join("f")).and_then(|file| file.sync_all());
    assert_eq!(errno(emptied), Errno::IO);
    assert_eq!(errno(fs::read(writer.join("f"))), Errno::IO);
    rig.refuses("status --cluster rw.toml", "refused the credential");
    assert_holds(rig.path("r/f"), b"short");

    let text = fs::read_to_string(rig.path("ro.toml")).unwrap();
    fs::write(rig.path("raised.toml"), text.replacen("id = 1\naccess", "id = 3\naccess", 1))
        .unwrap();
    rig.refuses("status --cluster raised.toml", "refused the credential");
    rig.run(&format!("cluster init wrong.toml {proxy}"));
    rig.refuses("status --cluster wrong.toml", "refused the credential");
    let bare: Vec<_> = text.lines().filter(|line| !line.starts_with("secret")).collect();
    fs::write(rig.path("none.toml"), bare.join("\n")).unwrap();
    rig.refuses("status --cluster none.toml", "missing field `secret`");
}

#[tokio::test]
#[ignore = "needs a hard limit above 4,096 open files"]
async fn a_credential_cannot_connect_as_a_peer_or_use_up_the_owners_connections() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let rig = Rig::with(1, "1+0");
    rig.run("credential create c c.toml --volume vol --access admin");
    let file = ClusterFile::load(&rig.path("c.toml")).unwrap();
    let address = *file.nodes().values().next().unwrap();
    assert!(matches!(dial(address, &file, Service::Peer).await, Err(NetError::Credential)));

    let mut held = Vec::new();
    for _ in 0..=4096 {
        held.push(Caller::<u8>::new(dial(address, &file, Service::Store).await.unwrap().0));
    }
    let past_the_limit =
        tokio::time::timeout(Duration::from_mins(1), held[4096].call(&0u8, Bytes::new()));
    assert!(past_the_limit.await.unwrap().is_err());
    assert!(held[..4096].iter().all(Caller::is_open));
    assert_eq!(rig.status()["serving"], true);
}
