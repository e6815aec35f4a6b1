//! When one mount sees another's writes, with the kernel's caches in between.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::process::Command;

use rustix::fs::OFlags;
use rustix::process::Signal;

use crate::rig::{Rig, assert_holds, eventually, head, noise, read_write};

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

#[test]
#[ignore = "slow"]
fn two_mounts_fill_their_own_parts_of_a_file() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3");
    let thin = format!("--proxy {}", rig.cluster_file().nodes().values().next().unwrap());
    let volumes = [
        ("", ["", thin.as_str()]),
        ("--consistency sequential", ["", "--close-to-open off"]),
        ("--consistency eventual --read-quorum 2 --write-quorum 2", ["", ""]),
        ("--compression lz4 --key-file key", ["--key-file key"; 2]),
    ];
    for (settings, flags) in volumes {
        rig.run(&format!("volume create vol {settings}"));
        let [a, b] = [rig.mount("a", flags[0]), rig.mount("b", flags[1])];
        for half in [5, 9000, 1_234_567] {
            let (name, data) = (half.to_string(), noise(2 * half));
            let first = read_write(a.join(&name));
            eventually(|| b.join(&name).exists());
            let files = [first, read_write(b.join(&name))];
            for (file, at) in files.iter().zip([0, half]) {
                file.set_len(data.len() as u64).unwrap();
                file.write_all_at(&data[at..at + half], at as u64).unwrap();
            }
            files.iter().for_each(|file| file.sync_all().unwrap());
            drop(files);
            assert_holds(b.join(&name), &data);
        }
        for command in ["umount a", "umount b", "volume delete vol"] {
            rig.run(command);
        }
    }
}

/// Two mounts each map one half of a file. The halves meet within a page, and each `stat` or `open`
/// refreshes a session under its mapping.
const MAPPED_HALVES: &str = "
import mmap, os
half = 3 * 4096 + 128
for look in None, os.stat, lambda path: open(path).close():
    open('a/f', 'wb').write(bytes(2 * half))
    files = [open(top + '/f', 'r+b') for top in 'ab']
    views = [mmap.mmap(file.fileno(), 0) for file in files]
    for _ in range(2):
        parts = [os.urandom(half), os.urandom(half)]
        views[0][:half], views[1][half:] = parts
        views[0].flush()
        if look: look('b/f')
        views[1].flush()
    for it in views + files: it.close()
    for top in 'ab': assert open(top + '/f', 'rb').read() == b''.join(parts), (top, look)
";

#[test]
#[ignore = "needs Python"]
fn stores_through_two_mappings_merge_within_a_page() {
    let rig = Rig::with(3, "2+1");
    let thin = format!("--proxy {}", rig.cluster_file().nodes().values().next().unwrap());
    for flags in ["", "--close-to-open off", &thin] {
        rig.pair(flags);
        let mut python = Command::new("python3");
        let output = python.args(["-c", MAPPED_HALVES]).current_dir(rig.path("")).output().unwrap();
        assert!(output.status.success(), "{flags}: {output:?}");
        rig.run("umount a");
        rig.run("umount b");
    }
}

#[test]
#[ignore = "slow"]
fn an_open_file_commits_by_itself_unless_its_mount_says_close() {
    let rig = Rig::with(3, "2+1");
    let thin = format!("--proxy {}", rig.cluster_file().nodes().values().next().unwrap());
    let reader = rig.mount("reader", "");
    let mounts = [
        ("close", "--commit-after close".to_owned()),
        ("thin-close", format!("--commit-after close {thin}")),
        ("hour", format!("--commit-after 1h {thin}")),
        ("quick", "--commit-after 200ms".to_owned()),
        ("thin", thin),
        ("plain", String::new()),
    ];
    let paths = mounts.each_ref().map(|(name, flags)| rig.mount(name, flags).join(name));
    let files = paths.map(read_write);
    files.iter().for_each(|file| file.write_all_at(b"log", 0).unwrap());
    for (name, _) in &mounts[3..] {
        eventually(|| fs::read(reader.join(name)).unwrap() == b"log");
    }
    mounts[..3].iter().for_each(|(name, _)| assert_holds(reader.join(name), b""));
    drop(files);
    mounts.iter().for_each(|(name, _)| assert_holds(reader.join(name), b"log"));
    rig.refuses("mount vol reader --commit-after soon", "or `close`");
}

#[test]
#[ignore = "slow"]
fn open_files_go_on_after_an_outage() {
    let rig = Rig::with(3, "2+1");
    let thin = format!("--proxy {}", rig.cluster_file().nodes().values().next().unwrap());
    let mounts = [("on", ""), ("off", "--close-to-open off"), ("thin", &thin)];
    let reader = rig.mount("reader", "");
    let paths =
        mounts.map(|(name, flags)| rig.mount(name, &format!("--timeout 2s {flags}")).join(name));
    let (files, data) = (paths.map(read_write), noise(3 << 20));
    let (before, during, after) = (0..1_500_000, 1_500_000..3_000_000, 3_000_000..data.len());
    let write = |file: &File, part: &Range<usize>| {
        file.write_all_at(&data[part.clone()], part.start as u64)
    };
    files.iter().for_each(|file| write(file, &before).unwrap());
    rig.signal_nodes(&[1, 2, 3], Signal::STOP);
    let accepted = files.each_ref().map(|file| write(file, &during).is_ok());
    let synced = files.each_ref().map(|file| file.sync_all().is_ok());
    rig.signal_nodes(&[1, 2, 3], Signal::CONT);
    assert!(!(synced[0] || accepted[1] || synced[2]));
    for ((file, is_accepted), (name, _)) in files.iter().zip(accepted).zip(mounts) {
        eventually(|| is_accepted || write(file, &during).is_ok());
        eventually(|| write(file, &after).and_then(|()| file.sync_all()).is_ok());
        assert_holds(reader.join(name), &data);
    }
}
