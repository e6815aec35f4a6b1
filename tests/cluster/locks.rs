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

/// Runs a Python program, whose arguments are one file's paths on two mounts.
fn run_on_two_mounts(program: &str) {
    let rig = Rig::new();
    let paths = rig.pair("").map(|mount| mount.join("f"));
    drop(read_write(&paths[0]));
    assert!(Command::new("python3").args(["-c", program]).args(paths).status().unwrap().success());
}

#[test]
#[ignore = "needs Python"]
fn crossing_waits_are_a_deadlock_only_for_the_locks_of_processes() {
    run_on_two_mounts(
        "import errno, fcntl, os, signal, struct, sys
def cross(paths, command, seconds):
    pipes, children = [os.pipe(), os.pipe()], []
    for me, path in enumerate(paths):
        children.append(os.fork())
        if children[-1]: continue
        signal.alarm(seconds)
        file = os.open(path, os.O_RDWR)
        lock = lambda at: fcntl.fcntl(file, command, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, at, 1, 0))
        lock(me)
        os.write(pipes[1 - me][1], b'.')
        os.read(pipes[me][0], 1)
        try: lock(1 - me)
        except OSError as error: os._exit(error.errno)
        os._exit(0)
    return sorted(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children)
for paths in sys.argv[1:2] * 2, sys.argv[1:]:
    assert cross(paths, fcntl.F_SETLKW, 60) == [0, errno.EDEADLK]
    # Only root is sure to see which command a blocked thread has given.
    if os.geteuid() == 0:
        assert errno.EDEADLK not in cross(paths, fcntl.F_OFD_SETLKW, 4)",
    );
}

#[test]
#[ignore = "needs Python"]
fn a_handled_signal_fails_no_thread_that_waits_for_a_lock() {
    run_on_two_mounts(
        "import ctypes, fcntl, os, signal, sys, threading, time
libc, results = ctypes.CDLL(None), []
signal.signal(signal.SIGUSR1, lambda *_: None)
signal.siginterrupt(signal.SIGUSR1, False)
def wait():
    with open(sys.argv[1]) as file: results.append(libc.flock(file.fileno(), fcntl.LOCK_EX))
def pester(held):
    for _ in range(10):
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGUSR1)
    held.close()
for path in sys.argv[1:]:
    held = open(path)
    fcntl.flock(held, fcntl.LOCK_EX)
    threads = [threading.Thread(target=it) for it in (wait, wait, wait, lambda: pester(held))]
    for thread in threads: thread.start()
    wait()
    for thread in threads: thread.join()
assert results == [0] * 8, results",
    );
}
