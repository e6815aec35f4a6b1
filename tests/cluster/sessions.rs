//! When one mount sees another's writes, with the kernel's caches in between.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::OFlags;
use rustix::process::Signal;

use crate::rig::{Rig, assert_holds, head, read_write};

#[test]
fn an_open_file_keeps_its_bytes_until_its_path_is_used() {
    let rig = Rig::new();
    let [a, b] = rig.pair("").map(|mount| mount.join("f"));
    fs::write(&a, "old").unwrap();
    let reader = File::open(&b).unwrap();
    for (before, after) in [("old", "new"), ("new", "longer"), ("longer", "x")] {
        assert_eq!(head(&reader), before);
        fs::write(&a, after).unwrap();
        assert_eq!(
            (reader.metadata().unwrap().len(), head(&reader)),
            (before.len() as u64, before.into())
        );
        assert_eq!(fs::metadata(&b).unwrap().len(), after.len() as u64);
        assert_eq!(head(&reader), after);
    }
}

#[test]
fn cached_pages_never_outlive_a_rewrite_of_the_same_size_and_time() {
    let rig = Rig::new();
    let [a, b] = rig.pair("").map(|mount| mount.join("f"));
    for round in 10..40 {
        let (writer, reader) = if round % 3 == 0 { (&b, &a) } else { (&a, &b) };
        let file = read_write(writer);
        file.write_all_at(round.to_string().as_bytes(), 0).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        drop(file);
        assert_holds(reader, round.to_string().as_bytes());
        assert_holds(writer, round.to_string().as_bytes());
    }
}

#[test]
fn without_close_to_open_each_write_is_seen_at_once() {
    let rig = Rig::new();
    let [a, b] = rig.pair("--close-to-open off").map(|mount| read_write(mount.join("f")));
    a.write_all_at(b"ab", 0).unwrap();
    assert_eq!(head(&b), "ab");
    b.write_all_at(b"BC", 1).unwrap();
    assert_eq!(head(&a), "aBC");
}

#[test]
fn appends_through_two_mounts_all_land() {
    for flags in ["--close-to-open on", "--close-to-open off"] {
        let rig = Rig::new();
        let logs = rig.pair(flags).map(|mount| mount.join("log"));
        let reader = read_write(&logs[0]);
        std::thread::scope(|scope| {
            for (writer, log) in logs.iter().enumerate() {
                scope.spawn(move || {
                    for line in 0..50 {
                        let mut file = File::options().append(true).open(log).unwrap();
                        file.write_all(format!("{writer} {line}\n").as_bytes()).unwrap();
                    }
                });
            }
            (0..200).for_each(|_| assert!(!head(&reader).contains('\0')));
        });
        let text = fs::read_to_string(&logs[0]).unwrap();
        assert_eq!(text.lines().collect::<std::collections::HashSet<_>>().len(), 100);
    }
}

#[test]
fn a_synchronous_write_outlives_its_mount() {
    let rig = Rig::new();
    let [a, b] = rig.pair("");
    let files = [("plain", false), ("log", true)].map(|(name, appends)| {
        let mut options = File::options();
        options.write(true).create(true).append(appends).custom_flags(OFlags::DSYNC.bits() as i32);
        let mut file = options.open(a.join(name)).unwrap();
        file.write_all(b"kept").unwrap();
        file
    });
    rig.signal("a.pid", Signal::KILL);
    assert_holds(b.join("plain"), b"kept");
    assert_holds(b.join("log"), b"kept");
    drop(files);
}
