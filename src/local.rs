//! `weftfs local`: a cluster whose nodes are processes on this machine, with their data in one folder.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use weftfs_kvstore::{Client, ClusterFile, Node, NodeId, check_cpu};

use crate::cli::{COMMAND_TIMEOUT, LocalCommand, SizeArg};
use crate::error::{At, Error, Result};
use crate::node::PID_FILE;
use crate::process::{self, Daemon};
use crate::say;

pub const DEFAULT_NODES: usize = 6;
const CLUSTER_FILE: &str = "cluster.toml";
/// Below the ports of outgoing connections, so that none takes that of a node that is down.
const PORTS: Range<u16> = 20_000..32_000;
/// A process that has just been killed may hold its port for a moment longer than its folder.
const START_TRIES: u32 = 3;
const POLL_PAUSE: Duration = Duration::from_millis(25);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

pub fn run(command: &LocalCommand) -> Result<()> {
    match command {
        LocalCommand::Start { dir, size } => {
            let cluster = LocalCluster::open_or_found(dir, size)?;
            cluster.start()?.into_iter().next().map_or(Ok(()), Err)?;
            let (nodes, file) = (cluster.file.nodes().len(), cluster.file_path());
            say(format_args!("{nodes} nodes are serving; the cluster file is {}", file.display()));
            Ok(())
        }
        LocalCommand::Stop { dir } => LocalCluster::open(dir)?.stop(),
    }
}

pub struct LocalCluster {
    pub dir: PathBuf,
    pub file: ClusterFile,
}

/// Keeps other commands from starting or stopping nodes of the folder until it is dropped.
fn exclude_others(dir: &Path) -> Result<File> {
    let (folder, start) = (File::open(dir).at(dir)?, Instant::now());
    loop {
        match folder.try_lock() {
            Ok(()) => return Ok(folder),
            Err(TryLockError::Error(error)) => return Err(error).at(dir),
            Err(_) if start.elapsed() > STOP_TIMEOUT => {
                return Err(Error::DataBusy(dir.to_owned()));
            }
            Err(_) => std::thread::sleep(POLL_PAUSE),
        }
    }
}

impl LocalCluster {
    pub fn exists(dir: &Path) -> bool {
        dir.join(CLUSTER_FILE).exists()
    }

    fn open(dir: &Path) -> Result<Self> {
        if !Self::exists(dir) {
            return Err(Error::NoLocalCluster(dir.to_owned()));
        }
        let dir = dir.canonicalize().at(dir)?;
        Ok(Self { file: ClusterFile::load(&dir.join(CLUSTER_FILE))?, dir })
    }

    pub fn open_or_found(dir: &Path, size: &SizeArg) -> Result<Self> {
        let (nodes, engines) = (size.nodes, &size.engines.each);
        check_cpu()?;
        fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).at(dir)?;
        // A running node holds the same lock on its own folder, which isn't worth waiting for.
        if dir.join(PID_FILE).exists() && !Self::exists(dir) {
            return Err(Error::NotLocalCluster(dir.to_owned()));
        }
        let _alone = exclude_others(dir)?;
        if !Self::exists(dir) {
            if fs::read_dir(dir).at(dir)?.flatten().any(|entry| entry.file_name() != "lost+found") {
                return Err(Error::NotLocalCluster(dir.to_owned()));
            }
            let file = ClusterFile::generate(&free_addresses(nodes.unwrap_or(DEFAULT_NODES))?)?;
            let new = Self { dir: dir.to_owned(), file: file.with_engines(engines)? };
            new.ids().try_for_each(|id| Node::create(&new.folder(id), &new.file, id))?;
            new.file.save(&new.file_path())?;
        }
        let cluster = Self::open(dir)?;
        match (cluster.file.nodes().len(), nodes) {
            (has, Some(wanted)) if has != wanted => Err(Error::Resize { has, wanted }),
            _ if !engines.is_empty() && cluster.file.with_engines(engines)? != cluster.file => {
                Err(Error::OtherEngines)
            }
            _ => Ok(cluster),
        }
    }

    pub fn file_path(&self) -> PathBuf {
        self.dir.join(CLUSTER_FILE)
    }

    pub fn is_running(&self) -> bool {
        self.ids().any(|id| Node::is_running(&self.folder(id)))
    }

    fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.file.nodes().keys().copied()
    }

    fn folder(&self, id: NodeId) -> PathBuf {
        self.dir.join(format!("node-{}", id.0))
    }

    fn spawn(&self, id: NodeId) -> Result<Daemon> {
        let (folder, file) = (self.folder(id), self.file_path());
        if !folder.exists() {
            return Err(Error::FolderGone(id));
        }
        let log = folder.join("log");
        let words = ["node", "run", "--daemon", "--cluster"].map(OsStr::new).into_iter();
        Daemon::spawn(words.chain([
            file.as_ref(),
            "--log-file".as_ref(),
            log.as_ref(),
            folder.as_ref(),
        ]))
    }

    /// Returns once the cluster serves, with why any node is not among those that do.
    pub fn start(&self) -> Result<Vec<Error>> {
        let _alone = exclude_others(&self.dir)?;
        let (mut tries, mut failed) = (BTreeMap::<NodeId, u32>::new(), BTreeMap::new());
        let mut since = Instant::now();
        loop {
            let is_down = |id: &NodeId| !Node::is_running(&self.folder(*id));
            // A start that succeeds counts too, as the node may die again and again.
            let is_due = |id: &NodeId| tries.get(id) != Some(&START_TRIES) && is_down(id);
            let started: Vec<_> =
                self.ids().filter(is_due).map(|id| (id, self.spawn(id))).collect();
            for (id, daemon) in started {
                *tries.entry(id).or_default() += 1;
                failed.insert(id, daemon.and_then(Daemon::wait).err().unwrap_or(Error::Died(id)));
                // Recovery may take any time.
                since = since.max(Instant::now() - COMMAND_TIMEOUT / 2);
            }
            let (silent, is_serving) = self.probe();
            let is_given_up = |id| tries.get(id) == Some(&START_TRIES) && is_down(id);
            let is_settled = silent.iter().all(is_given_up);
            let is_hopeless = is_settled && silent.len() * 2 >= self.file.nodes().len();
            if (is_settled && is_serving) || is_hopeless || since.elapsed() > COMMAND_TIMEOUT {
                let why = |id| {
                    failed.remove(&id).filter(|_| is_down(&id)).unwrap_or(Error::Unresponsive(id))
                };
                let mut errors: Vec<_> = silent.into_iter().map(why).collect();
                return match is_serving {
                    true => Ok(errors),
                    false if errors.is_empty() => Err(Error::Unhealthy("no leader".to_owned())),
                    false => Err(errors.remove(0)),
                };
            }
            std::thread::sleep(POLL_PAUSE);
        }
    }

    /// The nodes that don't answer, and whether the others serve.
    fn probe(&self) -> (Vec<NodeId>, bool) {
        let ask = async { Ok(Client::connect(&self.file, COMMAND_TIMEOUT).await?.status().await) };
        let Ok(status) = process::block_on(ask) else { return (self.ids().collect(), false) };
        let silent = status.nodes.iter().filter(|node| node.failure.is_some());
        (silent.map(|node| node.id).collect(), status.is_serving())
    }

    pub fn stop(&self) -> Result<()> {
        let _alone = exclude_others(&self.dir)?;
        // A node loses nothing by being killed, but starts faster after an orderly stop.
        for signals in [&[Signal::TERM, Signal::CONT][..], &[Signal::KILL]] {
            let running: Vec<_> = self.ids().filter_map(|id| self.holder(id)).collect();
            for pid in &running {
                signals.iter().for_each(|signal| _ = kill_process(*pid, *signal));
            }
            let start = Instant::now();
            for pid in running {
                let left = STOP_TIMEOUT.saturating_sub(start.elapsed());
                process::has_ended(pid.as_raw_nonzero().get().unsigned_abs(), left);
            }
        }
        let start = Instant::now();
        while let Some(id) = self.ids().find(|id| Node::is_running(&self.folder(*id))) {
            if start.elapsed() > STOP_TIMEOUT {
                return Err(Error::StillRunning(id));
            }
            std::thread::sleep(POLL_PAUSE);
        }
        Ok(())
    }

    /// The node's process. An id left by one that was killed may be another program's by now.
    fn holder(&self, id: NodeId) -> Option<Pid> {
        let folder = self.folder(id).canonicalize().ok()?;
        let pid: u32 = fs::read_to_string(folder.join(PID_FILE)).ok()?.trim().parse().ok()?;
        let mut open = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
        open.find(|file| fs::read_link(file.path()).is_ok_and(|target| target == folder))?;
        Pid::from_raw(pid.try_into().ok()?)
    }
}

fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let tries = (0..PORTS.len()).map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(PORTS)));
    let held: Vec<_> =
        tries.filter_map(|address| TcpListener::bind(address).ok()).take(count).collect();
    let addresses: Vec<_> = held.iter().filter_map(|socket| socket.local_addr().ok()).collect();
    if addresses.len() == count { Ok(addresses) } else { Err(Error::NoPorts) }
}
