//! An eventual volume serves on both sides of a partition, and its tree converges afterwards.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::io::Errno;
use weftfs_kvstore::{
    Batch, Code, Consistency, Key, NodeId, Outcome, Quorums, Reach, RecordStore, Volume,
};
use weftfs_lab::{Delay, Side, Testbed};

use crate::rig::{Rig, assert_holds, errno, eventually, noise, read_write};

/// Six nodes that can be cut in two, with close-to-open on one side and without on the other.
struct SplitCluster {
    testbed: Testbed,
    mounts: [PathBuf; 2],
    _rig: Rig,
}

#[derive(Debug, PartialEq)]
struct Inode {
    ino: u64,
    mode: u32,
    links: u64,
    /// A file's content. It is `None` for a directory.
    bytes: Option<Vec<u8>>,
}

/// Every inode of a mount, by its path from the root.
type Tree = BTreeMap<String, Inode>;

fn tree(top: &Path) -> io::Result<Tree> {
    let (mut tree, mut paths) = (Tree::new(), vec![String::new()]);
    while let Some(path) = paths.pop() {
        let full = top.join(&path);
        let found = full.metadata()?;
        let bytes = found.is_file().then(|| fs::read(&full)).transpose()?;
        if bytes.is_none() && tree.values().any(|other| other.ino == found.ino()) {
            return Err(io::Error::other("a directory has two names"));
        }
        for entry in bytes.is_none().then(|| fs::read_dir(&full)).transpose()?.into_iter().flatten()
        {
            paths.push(Path::new(&path).join(entry?.file_name()).to_str().unwrap().to_owned());
        }
        tree.insert(
            path,
            Inode { ino: found.ino(), mode: found.mode(), links: found.nlink(), bytes },
        );
    }
    Ok(tree)
}

#[track_caller]
fn assert_links_are_right(tree: &Tree) {
    let mut links = HashMap::<u64, u64>::new();
    for (path, inode) in tree {
        *links.entry(inode.ino).or_default() += if inode.bytes.is_some() { 1 } else { 2 };
        if let (Some(parent), None) = (Path::new(path).parent(), &inode.bytes) {
            *links.entry(tree[parent.to_str().unwrap()].ino).or_default() += 1;
        }
    }
    for (path, inode) in tree {
        assert_eq!(inode.links, links[&inode.ino], "{path}");
    }
}

/// The paths of the files that hold `text`.
fn holding<'a>(tree: &'a Tree, text: &str) -> Vec<&'a str> {
    let holds = |inode: &Inode| inode.bytes.as_deref() == Some(text.as_bytes());
    tree.iter().filter(|(_, inode)| holds(inode)).map(|(path, _)| &path[..]).collect()
}

impl SplitCluster {
    fn new() -> Self {
        let (_rig, executable) = (Rig::empty(), Path::new(env!("CARGO_BIN_EXE_weftfs")));
        let testbed = Testbed::start(executable, &_rig.path(""), 6, Delay::LAN, 1).unwrap();
        let code = Code::default_for(6);
        testbed
            .create_volume("vol", code, Consistency::Eventual(Quorums::default_for(code)))
            .unwrap();
        let mount = |side| testbed.mount("vol", side, side == Side::A, Duration::from_secs(10));
        Self { mounts: Side::BOTH.map(|side| mount(side).unwrap()), testbed, _rig }
    }

    fn volume(&self, reach: Reach) -> Volume {
        let client = self.testbed.client(Side::A).unwrap();
        self.testbed.block_on(client.volume("vol")).unwrap().with_reach(reach)
    }

    /// Deletes the records with this tag whose value has `name`, as if a batch had not got there.
    fn lose(&self, tag: &'static str, name: &str) {
        let (volume, mut batch) = (self.volume(Reach::Reachable), Batch::default());
        for partition in 0..volume.partitions() {
            let page = self.testbed.block_on(volume.scan(&Key::new(partition, tag), &[], 100));
            for (key, record) in page.unwrap().records {
                if record.value.windows(name.len()).any(|part| part == name.as_bytes()) {
                    batch.delete(Key::new(partition, key));
                }
            }
        }
        assert_eq!(batch.mutations.len(), 1);
        assert_ne!(self.testbed.block_on(volume.commit(batch)).unwrap(), Outcome::Conflict);
    }

    /// Heals the network, waits until every change is checked and on all replicas, and returns the
    /// tree.
    fn settle(&self) -> Tree {
        self.testbed.heal();
        let volume = self.volume(Reach::All);
        let is_checked = |partition| {
            let marks = self.testbed.block_on(volume.scan(&Key::new(partition, "u"), &[], 1));
            marks.is_ok_and(|page| page.records.is_empty())
        };
        // It takes two passes, as a repair may mark a partition that has just been looked at.
        eventually(|| (0..2).all(|_| (0..volume.partitions()).all(is_checked)));
        self.testbed.wait_healthy().unwrap();
        let [a, b] = self.mounts.each_ref().map(|mount| tree(mount).unwrap());
        assert!(a == b, "{:?}\n{:?}", a.keys(), b.keys());
        assert_links_are_right(&a);
        a
    }
}

#[test]
fn both_sides_of_a_partition_change_the_tree_and_it_converges() {
    let (cluster, large) = (SplitCluster::new(), noise(1_500_000));
    let [a, b] = &cluster.mounts;
    for dir in ["shared", "x", "y", "removed", "moved", "twice", "twice/gone"] {
        fs::create_dir(a.join(dir)).unwrap();
    }
    for name in "x/in y/in linked renamed deleted edited both kept unlinked pair".split(' ') {
        fs::write(a.join(name), name).unwrap();
    }
    fs::hard_link(a.join("pair"), a.join("pair 2")).unwrap();
    fs::write(a.join("coded"), &large).unwrap();
    cluster.settle();

    cluster.testbed.cut(3);
    for (side, top) in [("a", a), ("b", b)] {
        let own = |name: &str| format!("{name} {side}");
        fs::write(top.join(own("shared/file")), own("file")).unwrap();
        fs::create_dir(top.join(own("shared/dir"))).unwrap();
        File::create_new(top.join("same")).unwrap().write_all(own("same").as_bytes()).unwrap();
        fs::create_dir(top.join("same dir")).unwrap();
        fs::write(top.join("same dir/f"), own("inside")).unwrap();
        fs::hard_link(top.join("linked"), top.join(own("link"))).unwrap();
        fs::rename(top.join("renamed"), top.join(own("renamed"))).unwrap();
        fs::rename(top.join("moved"), top.join(own("shared/moved"))).unwrap();
        fs::remove_dir(top.join("twice/gone")).unwrap();
        fs::write(top.join("both"), own("both")).unwrap();
        // The three nodes of a side can hold m+1 complete copies.
        let data = [side.as_bytes(), &large].concat();
        fs::write(top.join(own("large")), &data).unwrap();
        assert_holds(top.join(own("large")), &data);
    }
    fs::rename(a.join("x"), a.join("y/x")).unwrap();
    fs::rename(b.join("y"), b.join("x/y")).unwrap();
    fs::remove_dir(a.join("removed")).unwrap();
    fs::write(b.join("removed/late"), "late").unwrap();
    fs::remove_file(a.join("deleted")).unwrap();
    fs::write(a.join("edited"), "the edit").unwrap();
    fs::rename(b.join("edited"), b.join("edited and renamed")).unwrap();
    fs::set_permissions(b.join("edited and renamed"), Permissions::from_mode(0o600)).unwrap();
    fs::rename(a.join("kept"), a.join("kept here")).unwrap();
    fs::remove_file(b.join("kept")).unwrap();
    fs::write(a.join("unlinked"), "written unaware").unwrap();
    fs::remove_file(b.join("unlinked")).unwrap();
    fs::remove_file(a.join("pair")).unwrap();
    fs::remove_file(b.join("pair 2")).unwrap();
    assert!(b.join("deleted").exists() && !b.join("shared/file a").exists());

    let tree = cluster.settle();
    for (text, paths) in [
        ("file a", &["shared/file a"][..]),
        ("file b", &["shared/file b"]),
        ("same b", &["same"]),
        ("same a", &["same.conflict-"]),
        ("inside b", &["same dir/f"]),
        ("inside a", &["same dir.conflict-"]),
        ("linked", &["link a", "link b", "linked"]),
        ("renamed", &["renamed a", "renamed b"]),
        ("both b", &["both"]),
        ("x/in", &["lost+found/y."]),
        ("y/in", &["lost+found/y."]),
        ("late", &["lost+found/late."]),
        ("deleted", &[]),
        ("the edit", &["edited and renamed"]),
        ("kept", &["kept here"]),
        ("written unaware", &["lost+found/unlinked."]),
        ("pair", &[]),
    ] {
        let found = holding(&tree, text);
        let is_right = found.len() == paths.len()
            && found.iter().zip(paths).all(|(it, start)| it.starts_with(start));
        assert!(is_right, "{text} is at {found:?}");
    }
    assert!(tree.contains_key("shared/moved b") && !tree.contains_key("shared/moved a"));
    assert_eq!(tree["edited and renamed"].mode & 0o777, 0o600);
    assert_eq!(tree["lost+found"].mode & 0o777, 0o700);
    assert_holds(b.join("large a"), &[b"a", &large[..]].concat());
}

/// One side's random changes. No file that it makes is deleted or replaced, by either side.
fn churn(top: &Path, mut dirs: Vec<PathBuf>, side: &str, random: &mut StdRng) -> Vec<String> {
    let mut made = Vec::new();
    for step in 0..120 {
        let [from, to] = [(); 2].map(|()| {
            let name = ["p", "q", "r", "s"].choose(random).unwrap();
            top.join(dirs.choose(random).unwrap()).join(name)
        });
        // Most of these calls fail, as the names are taken, gone or of the other kind.
        let _ = match random.random_range(0..8) {
            0 | 1 => File::create_new(&to).and_then(|mut file| {
                made.push(format!("{side} {step}"));
                write!(file, "{side} {step}")
            }),
            2 | 3 => fs::create_dir(&to).map(|()| dirs.push(to.clone())),
            4 => fs::remove_dir(&to),
            5 => fs::hard_link(&from, &to),
            _ => {
                let (cwd, flags) = (rustix::fs::CWD, rustix::fs::RenameFlags::NOREPLACE);
                rustix::fs::renameat_with(cwd, &from, cwd, &to, flags).map_err(Into::into)
            }
        };
    }
    made
}

#[test]
#[ignore = "slow"]
fn random_changes_on_both_sides_lose_no_file_with_a_partition_or_without() {
    let (cluster, seed, mut made) = (SplitCluster::new(), rand::random::<u32>().into(), Vec::new());
    for round in 0..3u64 {
        let dirs = ["", "p", "q", "r", "p/p", "p/q", "q/r"]
            .map(|it| Path::new(&round.to_string()).join(it));
        dirs.iter().for_each(|dir| fs::create_dir(cluster.mounts[0].join(dir)).unwrap());
        cluster.settle();
        if round != 1 {
            cluster.testbed.cut(3);
        }
        std::thread::scope(|scope| {
            let sides = [0, 1].map(|side| {
                let (top, dirs) = (&cluster.mounts[side as usize], dirs.to_vec());
                let mut random = StdRng::seed_from_u64(u64::wrapping_add(seed, 2 * round + side));
                scope.spawn(move || churn(top, dirs, &format!("{round} {side}"), &mut random))
            });
            made.extend(sides.into_iter().flat_map(|side| side.join().unwrap()));
        });
        let tree = cluster.settle();
        for text in &made {
            assert!(!holding(&tree, text).is_empty(), "{text} is lost, with seed {seed}");
        }
    }
    assert!(made.len() > 10);
}

#[test]
#[ignore = "slow"]
fn a_mount_reads_its_own_writes_down_to_the_last_replica_and_after_all_crash() {
    let rig = Rig::with(3, "2+1 --consistency eventual");
    let [a, b] = rig.pair("--timeout 10s");
    assert!(rig.run("volume list").contains("eventual N=3 R=1 W=1"));
    for (step, lost) in [[1, 2], [1, 3], [2, 3]].iter().enumerate() {
        let dir = a.join(step.to_string());
        fs::create_dir(&dir).unwrap();
        fs::write(dir.join("f"), "before").unwrap();
        rig.kill_nodes(lost);
        assert_holds(dir.join("f"), b"before");
        fs::write(dir.join("new"), "during").unwrap();
        fs::rename(dir.join("new"), dir.join("f")).unwrap();
        rig.start_nodes();
    }
    rig.kill_nodes(&[1, 2, 3]);
    rig.start_nodes();
    for step in 0..3 {
        assert_holds(a.join(format!("{step}/f")), b"during");
        eventually(|| fs::read(b.join(format!("{step}/f"))).is_ok_and(|it| it == b"during"));
    }

    // A lock excludes the users of one mount.
    let [held, beside, elsewhere] = [&a, &a, &b].map(|top| read_write(top.join("0/f")));
    held.lock().unwrap();
    assert!(beside.try_lock().is_err() && elsewhere.try_lock().is_ok());
    held.unlock().unwrap();
    beside.try_lock().unwrap();
    assert_eq!(errno(File::create_new(a.join("0/f"))), Errno::EXIST);
}

#[test]
#[ignore = "slow"]
fn a_conflict_is_repaired_while_a_node_stays_away() {
    let cluster = SplitCluster::new();
    let [a, b] = &cluster.mounts;
    cluster.settle();
    cluster.testbed.cut(3);
    fs::write(a.join("f"), "a").unwrap();
    fs::write(b.join("f"), "b").unwrap();
    cluster.testbed.network().cut([2, 3].map(NodeId));
    for top in [a, b] {
        eventually(|| {
            tree(top).is_ok_and(|it| ["a", "b"].iter().all(|text| holding(&it, text).len() == 1))
        });
    }
}

#[test]
#[ignore = "slow"]
fn a_mount_that_races_with_nobody_is_left_alone_and_half_made_changes_are_repaired() {
    let cluster = SplitCluster::new();
    let [a, _] = &cluster.mounts;
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(4) {
        fs::create_dir_all(a.join("brief/inner")).unwrap();
        fs::write(a.join("brief/inner/f"), "brief").unwrap();
        fs::rename(a.join("brief/inner/f"), a.join("brief/f")).unwrap();
        fs::remove_dir_all(a.join("brief")).unwrap();
        assert_eq!(a.metadata().unwrap().nlink(), 2);
    }
    assert_eq!(Vec::from_iter(cluster.settle().keys()), [""]);

    // While nodes are away, changes stay marked as unchecked.
    cluster.testbed.network().cut([2, 3].map(NodeId));
    fs::write(a.join("half unlinked"), "kept").unwrap();
    fs::create_dir(a.join("half made")).unwrap();
    cluster.lose("e", "half unlinked");
    cluster.lose("l", "half made");
    assert_eq!(Vec::from_iter(cluster.settle().keys()), ["", "half unlinked"]);
}
