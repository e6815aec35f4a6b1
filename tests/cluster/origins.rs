//! A command that takes a path acts on the cluster that the path is in. It learns which that is
//! from the mount's *origin*, which names the mount's cluster file.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

use rustix::process::{getegid, geteuid};
use weftfs_fs::{Mount, MountOptions, Mountpoint};
use weftfs_kvstore::ClusterFile;
use weftfs_proxy::{Options, Proxy};

use crate::rig::{Rig, assert_holds};

const THERE: &str = "--cluster other/cluster.toml";

/// Two clusters, each with a volume "vol". The rig's own is mounted at "a", and has "f" in two versions.
struct Clusters(Rig);

impl Clusters {
    fn start() -> Self {
        let clusters = Self(Rig::with(1, "1+0 --versions all"));
        clusters.0.run("local start other --nodes 1");
        clusters.0.run(&format!("volume create vol --versions all {THERE}"));
        let file = clusters.0.mount("a", "").join("f");
        ["here 1", "here 2"].iter().for_each(|text| fs::write(&file, text).unwrap());
        clusters
    }

    #[track_caller]
    fn assert_first_is_unchanged(&self) {
        assert_holds(self.0.path("a/f"), b"here 2");
        assert_eq!(fs::read_dir(self.0.path("a")).unwrap().count(), 1);
    }
}

impl Drop for Clusters {
    fn drop(&mut self) {
        for arguments in ["umount b", "local stop other"] {
            self.0.command(arguments).output().unwrap();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn each_command_goes_to_the_cluster_of_its_path_whatever_file_it_is_given() {
    let clusters = Clusters::start();
    let (rig, b) = (&clusters.0, clusters.0.mount("b", THERE));
    fs::write(b.join("f"), "there 1").unwrap();
    fs::write(b.join("f"), "there two").unwrap();

    assert!(rig.run("versions b/f").contains(" 9 B"));
    assert!(rig.run("info b/f").contains("0..9  in the iblock"));
    let mut watch = rig.command("watch b --limit 1");
    let mut watch = watch.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    BufReader::new(watch.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    rig.run("clone b/f b/g");
    assert_holds(b.join("g"), b"there two");
    let mut event = String::new();
    watch.stdout.take().unwrap().read_to_string(&mut event).unwrap();
    assert!(watch.wait().unwrap().success() && event.contains("/b/g\""), "{event}");
    rig.run("restore b/f");
    assert_holds(b.join("f"), b"there 1");
    rig.refuses("clone a/f b/h", "is in another volume");
    rig.refuses("clone b/f a/h", "is in another volume");
    assert!(rig.command("clone b/f b/h").env_remove("WEFTFS_CLUSTER").status().unwrap().success());
    assert_holds(b.join("h"), b"there 1");

    // One bind mount shows a part of the volume, and another covers a mount of the first cluster.
    for dir in ["b/d", "part", "top", "top/d"] {
        fs::create_dir(rig.path(dir)).unwrap();
    }
    let script = "mount --bind b/d part && mount --bind a top/d && mount --bind b top &&
        \"$0\" clone b/f part/bound && \"$0\" clone top/d/bound top/d/covering";
    let mut bound = Command::new("unshare");
    bound.args(["--mount", "sh", "-c", script, env!("CARGO_BIN_EXE_weftfs")]);
    bound.env("WEFTFS_CLUSTER", "cluster/cluster.toml").current_dir(rig.path(""));
    assert!(bound.status().unwrap().success());
    assert_holds(b.join("d/covering"), b"there 1");
    clusters.assert_first_is_unchanged();
}

#[test]
fn a_given_file_of_the_right_cluster_comes_before_the_mounts_own() {
    let clusters = Clusters::start();
    let rig = &clusters.0;
    rig.run(&format!("credential create rw rw.toml --volume vol {THERE}"));
    rig.run(&format!("credential create ro ro.toml --volume vol --access read-only {THERE}"));
    fs::write(rig.mount("b", "--cluster rw.toml").join("f"), "there").unwrap();
    rig.refuses("clone b/f b/g --cluster ro.toml", "read-only");
    rig.refuses("clone b/f b/g --cluster mistyped.toml", "No such file");
    assert!(!rig.path("b/g").exists());

    fs::copy(rig.path("cluster/cluster.toml"), rig.path("rw.toml")).unwrap();
    rig.refuses("clone b/f b/g", "was mounted with the cluster file");
    rig.run(&format!("clone b/f b/g {THERE}"));
    assert_holds(rig.path("b/g"), b"there");
    clusters.assert_first_is_unchanged();
}

#[test]
fn a_mount_without_an_origin_is_recognised_by_its_top_directory() {
    let clusters = Clusters::start();
    let (rig, runtime) = (&clusters.0, tokio::runtime::Runtime::new().unwrap());
    let at = Mountpoint::prepare(&rig.mountpoint("c"), MountOptions::default()).unwrap();
    let file = ClusterFile::load(&rig.path("other/cluster.toml")).unwrap();
    let mut options = Options::default();
    options.first_owner = (geteuid().as_raw(), getegid().as_raw());
    let proxy = runtime.block_on(Proxy::connect(&file, "vol", options)).unwrap();
    let mount = runtime.block_on(Mount::start(proxy, "vol", at)).unwrap();
    fs::write(rig.path("c/f"), "there").unwrap();

    for command in ["clone c/f c/g", "restore c/f", "versions c/f", "watch c", "info c/f"] {
        rig.refuses(command, "is not in the cluster of this cluster file");
    }
    rig.refuses("clone a/f c/g", "is in another volume");
    rig.run(&format!("clone c/f c/g {THERE}"));
    assert_holds(rig.path("c/g"), b"there");
    clusters.assert_first_is_unchanged();
    runtime.block_on(mount.serve(async {})).unwrap();
}
