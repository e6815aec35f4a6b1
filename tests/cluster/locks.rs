//! `fcntl` and `flock` through the kernel.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::rig::{Rig, eventually, head, read_write};

#[test]
fn both_sorts_hold_across_mounts_and_ignore_each_other() {
    let rig = Rig::new();
    let paths = rig.pair("").map(|mount| mount.join("f"));
    let [a, b] = paths.each_ref().map(read_write);
    a.lock().unwrap();
    assert!(b.try_lock_shared().is_err() && read_write(&paths[0]).try_lock().is_err());

    fcntl_lock(&b, FlockOperation::NonBlockingLockExclusive).unwrap();
    assert_eq!(fcntl_lock(&a, FlockOperation::NonBlockingLockShared), Err(Errno::AGAIN));
    // Any close by the process ends its range locks.
    drop(File::open(&paths[1]));
    fcntl_lock(&a, FlockOperation::NonBlockingLockShared).unwrap();

    drop(a);
    b.lock().unwrap();
}

#[test]
fn a_counter_under_a_lock_loses_no_step() {
    let rig = Rig::new();
    let files = rig.pair("").map(|mount| read_write(mount.join("count")));
    std::thread::scope(|scope| {
        for file in &files {
            scope.spawn(move || {
                for _ in 0..40 {
                    file.lock().unwrap();
                    let count = head(file).parse().unwrap_or(0) + 1;
                    file.write_all_at(format!("{count}").as_bytes(), 0).unwrap();
                    file.unlock().unwrap();
                }
            });
        }
    });
    files[0].lock().unwrap();
    assert_eq!(head(&files[0]), "80");
}

#[test]
fn a_signal_ends_the_wait_for_a_lock() {
    let rig = Rig::new();
    let [a, b] = rig.pair("").map(|mount| mount.join("f"));
    let holder = read_write(a);
    holder.lock().unwrap();
    let waiter = Command::new("flock").args(["-w", "0.5", "-E", "42"]).arg(b).arg("true").status();
    assert_eq!(waiter.unwrap().code(), Some(42));
}

#[test]
#[ignore = "slow"]
fn a_lock_ends_with_its_mount() {
    let rig = Rig::new();
    let [a, b] = rig.pair("").map(|mount| read_write(mount.join("f")));
    a.lock().unwrap();
    assert!(b.try_lock().is_err());
    rig.signal("a.pid", Signal::KILL);
    eventually(|| b.try_lock().is_ok());
}
