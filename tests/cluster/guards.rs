//! Rules that the kernel leaves to a mount: set-id bits, interrupted waits, `flock` beside `fcntl`,
//! and appends.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::fs::{IFlags, ioctl_setflags};
use rustix::process::{Pid, Signal, kill_process};

use crate::rig::{Rig, eventually, read_write};

const NOBODY: u32 = 65534;

/// What `program` prints, or the name of the error that it ends with.
#[track_caller]
fn python(dir: &Path, program: &str) -> String {
    let wrapper = "import errno, fcntl, mmap, os, signal, sys, threading, time
def become_nobody(*groups): os.setgroups(groups); os.setgid(65534); os.setuid(65534)
try: exec(sys.argv[1])
except OSError as error: print(errno.errorcode.get(error.errno, error.errno))";
    let mut python = Command::new("python3");
    let output = python.args(["-c", wrapper, program]).current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

/// A mount in namespaces of its own, in the foreground, until it is dropped.
struct Confined(Child);

impl Confined {
    /// Mounts with `/proc` hidden. Also returns a path to the mountpoint that leads into those
    /// namespaces.
    fn without_proc(rig: &Rig) -> (Self, std::path::PathBuf) {
        fs::create_dir(rig.path("confined")).unwrap();
        let script = "mount -t tmpfs none /proc && exec \"$0\" mount vol confined -o allow_other";
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c", script, env!("CARGO_BIN_EXE_weftfs")]);
        command.env("WEFTFS_CLUSTER", "cluster/cluster.toml").current_dir(rig.path(""));
        let mount = Self(command.stdout(Stdio::null()).spawn().unwrap());
        let path = Path::new("/proc").join(mount.0.id().to_string()).join("cwd/confined");
        let outside = fs::metadata(rig.path("confined")).unwrap().dev();
        eventually(|| fs::metadata(&path).is_ok_and(|it| it.dev() != outside));
        (mount, path)
    }
}

impl Drop for Confined {
    fn drop(&mut self) {
        kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
        self.0.wait().unwrap();
    }
}

/// The owner and the mode of a file, what is done to it, and the error and the mode that ext4 comes to.
const SET_ID_CASES: [(u32, u32, &str, &str, u32); 24] = [
    (0, 0o6755, "become_nobody(); os.chown('f', -1, -1)", "EPERM", 0o6755),
    (0, 0o6777, "become_nobody(); os.chown('f', -1, -1)", "EPERM", 0o6777),
    (0, 0o2755, "become_nobody(); os.fchown(os.open('f', os.O_RDONLY), -1, -1)", "EPERM", 0o2755),
    (0, 0o6755, "become_nobody(); os.chown('f', 0, 0)", "EPERM", 0o6755),
    (0, 0o6755, "become_nobody(); os.truncate('f', 0)", "EACCES", 0o6755),
    (0, 0o6777, "become_nobody(); os.utime('f')", "", 0o6777),
    (0, 0o755, "become_nobody(); os.chown('f', -1, -1)", "", 0o755),
    (NOBODY, 0o6755, "become_nobody(); os.chown('f', -1, -1)", "", 0o755),
    (NOBODY, 0o6755, "os.chown('f', -1, -1)", "", 0o755),
    (0, 0o6777, "become_nobody(); os.write(os.open('f', os.O_RDWR), b'x')", "", 0o777),
    (0, 0o6777, "become_nobody(); os.truncate('f', 1)", "", 0o777),
    (0, 0o6777, "become_nobody(); os.open('f', os.O_WRONLY | os.O_TRUNC)", "", 0o777),
    (
        0,
        0o6755,
        "f = os.open('f', os.O_RDWR); become_nobody(); os.posix_fallocate(f, 0, 9)",
        "",
        0o755,
    ),
    (
        0,
        0o6777,
        "become_nobody(); f = os.open('f', os.O_RDWR); os.copy_file_range(f, f, 1, 0, 4)",
        "",
        0o777,
    ),
    (
        0,
        0o6755,
        "f = os.open('f', os.O_RDWR); os.posix_fallocate(f, 0, 9); os.write(f, b'x')",
        "",
        0o6755,
    ),
    (0, 0o6755, "os.open('f', os.O_WRONLY | os.O_TRUNC)", "", 0o6755),
    // A set-group-id bit on a file that the group can't run is cleared only by an outsider.
    (0, 0o2666, "become_nobody(); os.write(os.open('f', os.O_RDWR), b'x')", "", 0o666),
    (0, 0o2666, "become_nobody(); os.write(os.open('f', os.O_WRONLY), b'x')", "", 0o666),
    (0, 0o2666, "become_nobody(); os.truncate('f', 1)", "", 0o666),
    (0, 0o2666, "become_nobody(); os.open('f', os.O_WRONLY | os.O_TRUNC)", "", 0o666),
    (0, 0o2666, "become_nobody(); os.chown('f', -1, -1)", "EPERM", 0o2666),
    (0, 0o2666, "os.chown('f', 1, 1)", "", 0o2666),
    (NOBODY, 0o6666, "become_nobody(); os.write(os.open('f', os.O_RDWR), b'x')", "", 0o2666),
    (NOBODY, 0o2666, "become_nobody(); os.truncate('f', 1)", "", 0o2666),
];

#[test]
#[ignore = "needs root and Python"]
fn only_the_owner_root_or_a_writer_clears_set_id_bits() {
    let rig = Rig::with(1, "1+0");
    let mounts = [("a", "on"), ("b", "off")]
        .map(|(name, it)| rig.mount(name, &format!("-o allow_other,suid --close-to-open {it}")));
    for (here, there) in [(&mounts[0], &mounts[1]), (&mounts[1], &mounts[0])] {
        let file = there.join("f");
        let make = |owner, bits| {
            let _ = fs::remove_file(&file);
            fs::write(&file, "program").unwrap();
            chown(&file, Some(owner), Some(owner)).unwrap();
            set_mode(&file, bits);
        };
        for (owner, before, program, error, after) in SET_ID_CASES {
            make(owner, before);
            assert_eq!((&python(here, program)[..], mode(&file)), (error, after), "{program}");
        }
        // A handle that root has open gives another user no right to the file.
        make(0, 0o6755);
        python(here, "os.open('f', os.O_RDWR); become_nobody(); os.chown('f', -1, -1)");
        assert_eq!(mode(&file), 0o6755);
        // The bit of an append-only file can't be cleared, and must not stop an append.
        make(0, 0o2666);
        let set = |flags| ioctl_setflags(fs::File::open(&file).unwrap(), flags).unwrap();
        set(IFlags::APPEND);
        let append = "become_nobody(); os.write(os.open('f', os.O_WRONLY | os.O_APPEND), b'x')";
        assert_eq!(python(here, append), "");
        set(IFlags::empty());
        // The bits are set on another mount after the open.
        make(0, 0o755);
        let program = format!(
            "f = os.open('f', os.O_RDWR); os.chmod({file:?}, 0o6755); os.fstat(f)
become_nobody(); os.posix_fallocate(f, 0, 9)"
        );
        assert_eq!((&python(here, &program)[..], mode(&file)), ("", 0o755));
    }
}

#[test]
#[ignore = "needs root and Python"]
fn a_mount_without_proc_keeps_the_two_sorts_of_lock_apart_and_its_waiters_can_be_killed() {
    let rig = Rig::with(1, "1+0");
    let holder = read_write(rig.mount("a", "").join("f"));
    let (_mount, confined) = Confined::without_proc(&rig);
    holder.lock().unwrap();
    let other = read_write(confined.join("f"));
    assert!(matches!(other.try_lock(), Err(fs::TryLockError::WouldBlock)));
    fcntl_lock(&other, FlockOperation::NonBlockingLockExclusive).unwrap();

    for wait in ["fcntl.flock(f, fcntl.LOCK_EX)", "fcntl.lockf(f, fcntl.LOCK_EX)"] {
        let mut waiter = Command::new("python3");
        let program = "import fcntl, signal; f = open('f', 'r+'); signal.alarm(1); ";
        waiter.args(["-c", &format!("{program}{wait}")]).current_dir(&confined);
        let mut waiter = waiter.spawn().unwrap();
        eventually(|| waiter.try_wait().unwrap().is_some());
        let signal = std::os::unix::process::ExitStatusExt::signal(&waiter.wait().unwrap());
        assert_eq!(signal, Some(Signal::ALARM.as_raw()), "{wait}");
    }
    holder.unlock().unwrap();
    other.try_lock().unwrap();
}

#[test]
#[ignore = "needs Python"]
fn a_signal_interrupts_only_the_thread_that_takes_it() {
    let rig = Rig::with(1, "1+0");
    let [a, _] = rig.pair("");
    let program = "holder, handled, outcomes = open('../b/f', 'w'), [], []
fcntl.flock(holder, fcntl.LOCK_EX)
signal.signal(signal.SIGUSR1, lambda *_: handled.append(1))
def wait():
    try: outcomes.append(fcntl.flock(open('f'), fcntl.LOCK_SH))
    except OSError as error: outcomes.append(error.errno)
def disturb():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    for _ in range(8): time.sleep(0.3); os.kill(os.getpid(), signal.SIGUSR1)
    holder.close()
threads = [threading.Thread(target=it) for it in (wait, wait, disturb)]
for thread in threads: thread.start()
wait()
for thread in threads: thread.join()
print(outcomes, bool(handled))";
    assert_eq!(python(&a, program), "[None, None, None] True");
}

#[test]
#[ignore = "needs root and Python"]
fn an_access_list_keeps_the_set_group_id_bit_for_root_and_the_group() {
    let rig = Rig::with(1, "1+0");
    let (with_proc, (_mount, without_proc)) =
        (rig.mount("a", "-o allow_other"), Confined::without_proc(&rig));
    let dir = with_proc.join("d");
    fs::create_dir(&dir).unwrap();
    let set_list = "rules = [(1, 7, -1), (2, 5, 1), (4, 5, -1), (16, 5, -1), (32, 5, -1)]
import struct; acl = struct.pack('<I', 2) + b''.join(struct.pack('<HHi', *it) for it in rules)";
    for (mount, group, caller, after) in [
        (&without_proc, 7, "pass", 0o2755),
        (&without_proc, NOBODY, "become_nobody()", 0o2755),
        (&without_proc, 7, "become_nobody()", 0o755),
        (&with_proc, 7, "become_nobody(7)", 0o2755),
        (&with_proc, 7, "become_nobody(8)", 0o755),
    ] {
        chown(&dir, Some(NOBODY), Some(group)).unwrap();
        set_mode(&dir, 0o2700);
        let program =
            format!("{set_list}\n{caller}; os.setxattr('d', 'system.posix_acl_access', acl)");
        assert_eq!((&python(mount, &program)[..], mode(&dir)), ("", after), "{mount:?} {caller}");
    }
}

#[test]
fn without_close_to_open_an_append_that_fits_one_request_stays_whole() {
    // However it is aligned, a record lies within 256 pages, and so fits one request.
    const RECORD_BYTES: usize = 255 * 4096;
    let rig = Rig::with(1, "1+0");
    let paths = rig.pair("--close-to-open off").map(|mount| mount.join("log"));
    File::create(&paths[0]).unwrap();
    std::thread::scope(|scope| {
        for (path, mark) in paths.iter().zip([1, 2]) {
            let mut log = File::options().append(true).open(path).unwrap();
            scope.spawn(move || {
                (0..8).for_each(|_| log.write_all(&vec![mark; RECORD_BYTES]).unwrap())
            });
        }
    });
    let log = fs::read(&paths[0]).unwrap();
    assert_eq!(log.len(), 16 * RECORD_BYTES);
    assert!(log.chunks(RECORD_BYTES).all(|record| record.iter().all(|it| *it == record[0])));
}

#[test]
#[ignore = "needs Python"]
fn after_an_fstat_mappings_sendfile_and_rwf_append_follow_another_mount() {
    let rig = Rig::with(1, "1+0");
    let [a, _] = rig.pair("--close-to-open off");
    let program = "there, here = (os.open(it, os.O_RDWR | os.O_CREAT) for it in ('../b/f', 'f'))
os.write(there, b'old'); os.fstat(here)
view, (out, pipe) = mmap.mmap(here, 3, prot=mmap.PROT_READ), os.pipe()
def look(): os.fstat(here); os.sendfile(pipe, here, 0, 3); print(view[:].decode(), os.read(out, 3).decode())
look(); os.pwrite(there, b'new', 0); look()
os.write(there, b'+b'); os.fstat(here); os.pwritev(here, [b'+a'], 0, os.RWF_APPEND)
print(os.pread(there, 9, 0).decode())";
    assert_eq!(python(&a, program), "old old\nnew new\nnew+b+a");
}
