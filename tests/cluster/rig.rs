//! The rig of a cluster test: a local cluster and its mounts in a temporary folder.
//!
//! It drives them through the `weftfs` command, as a user would, and cleans up when it is dropped.

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{Signal, kill_process};
use tempfile::TempDir;
use weftfs_kvstore::ClusterFile;
use weftfs_supervisor::{Launcher, PID_FILE, os};

/// Lets one test run at a time. Starting a process closes a copy of every open file, and a close
/// would commit another test's writes.
static TURN: Mutex<()> = Mutex::new(());

pub struct Rig {
    /// The `weftfs` that runs every command, node and mount.
    pub binary: PathBuf,
    folder: TempDir,
    mountpoints: RefCell<Vec<String>>,
    _turn: MutexGuard<'static, ()>,
}

impl Rig {
    pub fn empty() -> Self {
        let _turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let binary = env!("CARGO_BIN_EXE_weftfs").into();
        Self { binary, folder: TempDir::new().unwrap(), mountpoints: RefCell::default(), _turn }
    }

    /// Starts a cluster with a volume called "vol".
    pub fn with(nodes: usize, code: &str) -> Self {
        let rig = Self::empty();
        rig.run(&format!("local start cluster --nodes {nodes}"));
        rig.run(&format!("volume create vol --code {code}"));
        rig
    }

    pub fn new() -> Self {
        Self::with(6, "4+2")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn cluster_file(&self) -> ClusterFile {
        ClusterFile::load(&self.path("cluster/cluster.toml")).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Launcher(self.binary.clone()).command(arguments.split_whitespace());
        command.current_dir(self.folder.path()).env("WEFTFS_CLUSTER", "cluster/cluster.toml");
        command
    }

    /// Starts a command on a terminal of its own, which the child's input and output lead to.
    pub fn on_terminal(&self, arguments: &str) -> Child {
        let mut script = Command::new("script");
        script.args(["-qec", &format!("exec \"$WEFTFS\" {arguments}"), "/dev/null"]);
        script.current_dir(self.folder.path()).env("WEFTFS", &self.binary).env("SHELL", "/bin/sh");
        script.env("WEFTFS_CLUSTER", "cluster/cluster.toml");
        script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
    }

    fn output(&self, arguments: &str) -> (bool, String, String) {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        (status.success(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        let (succeeded, stdout, stderr) = self.output(arguments);
        assert!(succeeded, "weftfs {arguments}: {stderr}");
        stdout
    }

    /// The command must fail with one line, which has `cause` and then a remedy.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, cause: &str) {
        let (succeeded, _, stderr) = self.output(arguments);
        let has_remedy = stderr.split_once(cause).is_some_and(|(_, rest)| rest.contains("; "));
        assert!(
            !succeeded && has_remedy && stderr.lines().count() == 1,
            "weftfs {arguments}: {stderr}"
        );
    }

    /// Makes a directory that is unmounted when the rig is dropped.
    pub fn mountpoint(&self, name: &str) -> PathBuf {
        let _ = fs::create_dir(self.path(name));
        self.mountpoints.borrow_mut().push(name.to_owned());
        self.path(name)
    }

    #[track_caller]
    pub fn mount(&self, name: &str, flags: &str) -> PathBuf {
        let path = self.mountpoint(name);
        self.run(&format!("mount vol {name} --daemon --pid-file {name}.pid {flags}"));
        path
    }

    /// Mounts the volume at "a" and at "b".
    pub fn pair(&self, flags: &str) -> [PathBuf; 2] {
        ["a", "b"].map(|name| self.mount(name, flags))
    }

    pub fn signal(&self, pid_file: &str, signal: Signal) {
        let pid = os::read_pid(&self.path(pid_file)).unwrap();
        kill_process(pid, signal).unwrap();
        // A stop takes a moment. A mount that read a request meanwhile would leave its caller unkillable.
        let is_running = |thread: fs::DirEntry| {
            let status = fs::read_to_string(thread.path().join("status")).unwrap_or_default();
            ["State:\tR", "State:\tS"].iter().any(|state| status.contains(state))
        };
        let threads = || fs::read_dir(format!("/proc/{}/task", pid.as_raw_nonzero()));
        if signal == Signal::STOP {
            eventually(|| !threads().into_iter().flatten().flatten().any(is_running));
        }
    }

    pub fn signal_nodes(&self, nodes: &[u32], signal: Signal) {
        nodes
            .iter()
            .for_each(|node| self.signal(&format!("cluster/node-{node}/{PID_FILE}"), signal));
    }

    pub fn kill_nodes(&self, nodes: &[u32]) {
        self.signal_nodes(nodes, Signal::KILL);
    }

    /// Deletes the folder of a node that has been killed.
    pub fn lose_folder(&self, node: u32) {
        let folder = self.path(&format!("cluster/node-{node}"));
        eventually(|| !weftfs_kvstore::Node::is_running(&folder));
        fs::remove_dir_all(folder).unwrap();
    }

    /// Returns a node's segment files of the first volume.
    pub fn segments(&self, node: u32) -> Vec<PathBuf> {
        let folder = fs::read_dir(self.path(&format!("cluster/node-{node}/segments/1"))).unwrap();
        folder.map(|entry| entry.unwrap().path()).collect()
    }

    /// Damages each of a node's larger pieces.
    pub fn flip_bytes(&self, node: u32) {
        for file in self.segments(node).iter().map(read_write) {
            for offset in (5000..file.metadata().unwrap().len()).step_by(200_000) {
                let mut byte = [0];
                file.read_exact_at(&mut byte, offset).unwrap();
                file.write_all_at(&[!byte[0]], offset).unwrap();
            }
        }
    }

    pub fn start_nodes(&self) {
        self.run("local start cluster");
    }

    /// Returns once the nodes' processes are gone.
    pub fn stop_nodes(&self) {
        self.run("local stop cluster");
    }

    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.run("status --json")).unwrap()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.status()["volumes"][0]["stored_bytes"].as_u64().unwrap()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        for name in self.mountpoints.take() {
            if !self.output(&format!("umount {name}")).0 {
                self.output(&format!("umount --lazy {name}"));
            }
        }
        self.output("local stop cluster");
    }
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::fill(&mut bytes[..]);
    bytes
}

#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, expected: &[u8]) {
    let found = fs::read(&path).unwrap();
    assert!(found == expected, "{:?} has {} other bytes", path.as_ref(), found.len());
}

/// Asserts that no file, mount or process is left of a testbed in `folder`.
#[track_caller]
pub fn assert_clean(folder: &Path) {
    let name = folder.to_str().unwrap();
    assert_eq!(fs::read_dir(folder).unwrap().count(), 0);
    assert!(!fs::read_to_string("/proc/self/mountinfo").unwrap().contains(name));
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let mut lines = processes.filter_map(|it| fs::read_to_string(it.path().join("cmdline")).ok());
    assert_eq!(lines.find(|line| line.contains(name)), None);
}

#[track_caller]
pub fn errno<T: std::fmt::Debug>(outcome: std::io::Result<T>) -> Errno {
    Errno::from_io_error(&outcome.unwrap_err()).unwrap()
}

/// Waits until `holds`. The time limit only keeps a broken test from hanging.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(120), "it never came about");
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub fn read_write(path: impl AsRef<Path>) -> fs::File {
    fs::File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Reads the first bytes of an open file.
pub fn head(file: &fs::File) -> String {
    let mut bytes = [0; 64];
    let len = std::os::unix::fs::FileExt::read_at(file, &mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes[..len]).into_owned()
}
