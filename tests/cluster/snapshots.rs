//! Snapshots and clones.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::fs::{XattrFlags, getxattr, setxattr};
use rustix::io::Errno;

use crate::rig::{Rig, assert_holds, errno, eventually, noise};

/// By path: the mode, links, mtime, an extended attribute, and the bytes or the target.
type Tree = BTreeMap<PathBuf, (u32, u64, i64, Option<u8>, Vec<u8>)>;

fn tree(top: &Path) -> Tree {
    let (mut all, mut left) = (Tree::new(), vec![top.to_owned()]);
    while let Some(dir) = left.pop() {
        for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
            let (it, mut value) = (fs::symlink_metadata(&path).unwrap(), [0]);
            let bytes = match fs::read_link(&path) {
                Ok(target) => target.into_os_string().into_encoded_bytes(),
                Err(_) if it.is_dir() => (left.push(path.clone()), Vec::new()).1,
                Err(_) => fs::read(&path).unwrap(),
            };
            let tag = getxattr(&path, "user.tag", &mut value).ok().map(|_| value[0]);
            let name = path.strip_prefix(top).unwrap().to_owned();
            all.insert(name, (it.mode(), it.nlink(), it.mtime_nsec(), tag, bytes));
        }
    }
    all
}

fn populate(top: &Path) -> Tree {
    fs::create_dir_all(top.join("d/e")).unwrap();
    fs::write(top.join("d/large"), noise(9 << 20 | 5)).unwrap();
    (0..70).for_each(|it| fs::write(top.join(format!("d/e/{it}")), noise(it * 100)).unwrap());
    fs::hard_link(top.join("d/e/1"), top.join("d/link")).unwrap();
    symlink("e/2", top.join("d/symlink")).unwrap();
    setxattr(top.join("d/e"), "user.tag", b"x", XattrFlags::empty()).unwrap();
    tree(top)
}

fn disturb(top: &Path) {
    fs::remove_file(top.join("d/large")).unwrap();
    fs::write(top.join("d/link"), "other").unwrap();
    fs::rename(top.join("d/e/3"), top.join("moved")).unwrap();
    fs::remove_file(top.join("d/e/4")).unwrap();
    fs::create_dir_all(top.join("d/e/4/new")).unwrap();
    fs::set_permissions(top.join("d"), fs::Permissions::from_mode(0o700)).unwrap();
    setxattr(top.join("d/e"), "user.tag", b"y", XattrFlags::empty()).unwrap();
}

fn keeps_restores_and_frees(consistency: &str) {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3");
    rig.run(&format!("volume create vol --consistency {consistency}"));
    rig.refuses("snapshot create vol one", "never been mounted");
    let a = rig.mount("a", "");
    let (original, kept) = (populate(&a), a.join(".snapshots/one"));
    rig.run("snapshot create vol one");
    rig.refuses("snapshot create vol one", "already");
    rig.refuses("snapshot create vol a/b", "label");
    disturb(&a);
    rig.run("gc vol");
    assert!(rig.run("fsck vol").contains(": 0 problems"));
    assert!(tree(&kept) == original);
    assert!(rig.run("snapshot list vol").ends_with("  one\n"));
    assert_eq!(fs::read_dir(a.join(".snapshots")).unwrap().count(), 1);
    // For any user but root, the kernel refuses some of these first, with EACCES.
    let changes = [
        fs::write(kept.join("d/link"), "x"),
        fs::write(kept.join("new"), "x"),
        fs::remove_file(kept.join("d/link")),
        fs::rename(a.join("moved"), kept.join("moved")),
        fs::hard_link(kept.join("d/link"), a.join("stolen")),
        fs::set_permissions(kept.join("d"), fs::Permissions::from_mode(0o777)),
        fs::create_dir(a.join(".snapshots/two")),
        fs::remove_dir(&kept),
        fs::rename(a.join("d"), a.join(".snapshots")),
    ];
    assert_eq!(changes.map(errno), [Errno::ROFS; 9]);

    let untouched = fs::metadata(a.join("d/e/5")).unwrap().ino();
    rig.run("snapshot restore vol one");
    assert!(tree(&a) == original);
    assert_eq!(fs::metadata(a.join("d/e/5")).unwrap().ino(), untouched);
    fs::remove_file(a.join("d/large")).unwrap();
    rig.run("snapshot delete vol one");
    rig.refuses("snapshot restore vol one", "no snapshot");
    assert!(!kept.exists());
    eventually(|| (rig.run("gc vol"), rig.stored_bytes()).1 < 1 << 20);
}

#[test]
#[ignore = "needs root"]
fn a_snapshot_keeps_a_tree_restores_it_and_frees_it() {
    keeps_restores_and_frees("linearizable");
}

#[test]
#[ignore = "needs root"]
fn an_eventual_snapshot_keeps_a_tree_restores_it_and_frees_it() {
    keeps_restores_and_frees("eventual --read-quorum 2 --write-quorum 2");
}

#[test]
fn a_clone_is_equal_takes_no_room_and_is_independent_of_its_source() {
    let rig = Rig::with(3, "2+1");
    let [a, b] = rig.pair("");
    let (original, stored) = (populate(&a.join("tree")), rig.stored_bytes());
    rig.run("snapshot create vol one");
    rig.run("clone a/tree b/copy");
    disturb(&a.join("tree"));
    rig.run("clone a/.snapshots/one/tree/d/large a/file");
    assert!(tree(&b.join("copy")) == original);
    assert_holds(b.join("file"), &original[Path::new("d/large")].4);
    assert_eq!(rig.stored_bytes(), stored);
    rig.refuses("clone a/tree a/copy", "something else is at");
    rig.refuses("clone a/tree a/tree/d/inner", "within");
    rig.refuses("clone a/tree a/no/where", "no such file");
    rig.refuses("clone a/tree a/.snapshots/one/x", "can't be changed");
    rig.refuses("clone a/tree outside", "not in a mounted");
    assert!(rig.run("fsck vol").contains(": 0 problems"));
}

/// A Python program that runs until it is dropped.
struct Load(Child);

impl Drop for Load {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn python(dir: &Path, program: &str) -> Command {
    let mut command = Command::new("python3");
    command.current_dir(dir).args(["-c", program]);
    command
}

#[test]
#[ignore = "needs Python"]
fn a_snapshot_under_load_has_a_moving_file_once_and_a_sound_database() {
    const RENAMES: &str = "import os
while True:
    for at in range(4): os.rename(f'{at}/f', f'{(at + 1) % 4}/f')";
    const TRANSACTIONS: &str = "import os, sqlite3
db = sqlite3.connect('db')
db.execute('create table rows (number integer primary key, bytes)')
db.execute('create index by_bytes on rows (bytes)')
while True:
    with db: db.executemany('insert into rows values (null, ?)', [(os.urandom(900),) for _ in range(7)])";
    const CHECK: &str = "import sqlite3
db = sqlite3.connect('db')
assert db.execute('pragma integrity_check').fetchall() == [('ok',)]
rows = db.execute('select count(*) from rows').fetchone()[0]
assert rows % 7 == 0
print(rows)";
    let rig = Rig::with(3, "2+1");
    let [a, b] = rig.pair("");
    (0..4).for_each(|dir| fs::create_dir(a.join(dir.to_string())).unwrap());
    fs::write(a.join("0/f"), "f").unwrap();
    let mut loads =
        [(&a, RENAMES), (&b, TRANSACTIONS)].map(|(dir, it)| Load(python(dir, it).spawn().unwrap()));
    eventually(|| fs::metadata(a.join("db")).is_ok_and(|it| it.len() > 30_000));
    (0..16).for_each(|label| _ = rig.run(&format!("snapshot create vol {label}")));
    assert!(loads.iter_mut().all(|load| load.0.try_wait().unwrap().is_none()));
    drop(loads);

    let mut counts = Vec::new();
    for label in 0..16 {
        let (kept, copy) =
            (a.join(format!(".snapshots/{label}")), rig.path(&format!("copy-{label}")));
        assert_eq!(
            (0..4).filter(|dir| kept.join(format!("{dir}/f")).exists()).count(),
            1,
            "{label}"
        );
        // The check runs on a copy, as SQLite writes when it rolls a journal back.
        fs::create_dir(&copy).unwrap();
        for name in ["db", "db-journal"].into_iter().filter(|it| kept.join(it).exists()) {
            fs::copy(kept.join(name), copy.join(name)).unwrap();
        }
        let checked = python(&copy, CHECK).output().unwrap();
        assert!(checked.status.success(), "{label}: {checked:?}");
        counts.push(String::from_utf8(checked.stdout).unwrap().trim().parse::<u32>().unwrap());
    }
    assert!(counts.is_sorted() && counts[0] < counts[15], "{counts:?}");
}
