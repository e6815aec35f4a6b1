//! `weftfs local`: a cluster whose nodes are processes on this machine, with their data in one folder.
//!
//! A folder `node-N` is a place for a node. One that replaces a lost node has the old N and a new id.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Subcommand;
use rustix::process::{Pid, Signal, kill_process};
use weftfs_kvstore::{
    Client, ClusterFile, ClusterStatus, EngineKind, Labels, NewNode, Node, NodeId, check_cpu,
};

use crate::cli::{COMMAND_TIMEOUT, SizeArg};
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

#[derive(Subcommand)]
pub enum LocalCommand {
    /// Start the nodes that are down, replace those whose folders are gone, and return once all serve
    Start {
        /// The cluster's folder, made if need be
        dir: PathBuf,
        #[command(flatten)]
        size: SizeArg,
    },
    /// Stop the nodes
    Stop {
        /// The cluster's folder
        dir: PathBuf,
    },
}

pub fn run(command: &LocalCommand) -> Result<()> {
    match command {
        LocalCommand::Start { dir, size } => {
            let mut cluster = LocalCluster::open_or_found(dir, size)?;
            cluster.start(size)?.into_iter().next().map_or(Ok(()), Err)?;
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

/// A cluster that serves.
struct Running {
    status: ClusterStatus,
    /// The folder of each node that has one.
    nodes: BTreeMap<NodeId, PathBuf>,
    /// Why any node is not among those that serve.
    missing: Vec<Error>,
}

fn is_empty(folder: &Path) -> bool {
    match fs::read_dir(folder) {
        Ok(entries) => entries.flatten().all(|entry| entry.file_name() == "lost+found"),
        Err(error) => error.kind() == std::io::ErrorKind::NotFound,
    }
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
            if !is_empty(dir) {
                return Err(Error::NotLocalCluster(dir.to_owned()));
            }
            let file = ClusterFile::generate(&free_addresses(nodes.unwrap_or(DEFAULT_NODES))?)?;
            let new = Self { dir: dir.to_owned(), file: file.with_engines(engines)? };
            for id in new.file.nodes().keys() {
                Node::create(&new.place(id.0), &new.file, *id)?;
            }
            new.file.save(&new.file_path())?;
        }
        let cluster = Self::open(dir)?;
        let has = cluster.file.nodes().keys().map(|id| cluster.file.engine(*id));
        let grows = nodes.is_some_and(|wanted| wanted > has.len());
        let sorted = |mut engines: Vec<EngineKind>| {
            engines.sort_by_key(EngineKind::to_string);
            engines
        };
        let asked =
            sorted(engines.iter().copied().cycle().take(has.len().max(engines.len())).collect());
        if !(grows || engines.is_empty() || asked == sorted(has.collect())) {
            return Err(Error::OtherEngines);
        }
        Ok(cluster)
    }

    pub fn file_path(&self) -> PathBuf {
        self.dir.join(CLUSTER_FILE)
    }

    pub fn is_running(&self) -> bool {
        self.folders().iter().any(|folder| Node::is_running(folder))
    }

    fn place(&self, number: u32) -> PathBuf {
        self.dir.join(format!("node-{number}"))
    }

    /// The places that hold something.
    fn folders(&self) -> Vec<PathBuf> {
        let names =
            fs::read_dir(&self.dir).into_iter().flatten().flatten().map(|it| it.file_name());
        let numbers = names.filter_map(|name| name.to_str()?.strip_prefix("node-")?.parse().ok());
        let numbers: BTreeSet<_> = numbers.collect();
        numbers.into_iter().map(|it| self.place(it)).filter(|it| !is_empty(it)).collect()
    }

    /// Each node's folder, and why any other folder is not a node's.
    fn nodes(&self) -> (BTreeMap<NodeId, PathBuf>, Vec<Error>) {
        let (mut nodes, mut errors) = (BTreeMap::new(), Vec::new());
        for folder in self.folders() {
            match Node::id_of(&folder, &self.file) {
                Ok(id) => _ = nodes.entry(id).or_insert(folder),
                Err(error) => errors.push(error.into()),
            }
        }
        (nodes, errors)
    }

    fn spawn(&self, folder: &Path) -> Result<Daemon> {
        let (log, file) = (folder.join("log"), self.file_path());
        let words = ["node", "run", "--daemon", "--cluster"].map(OsStr::new).into_iter();
        Daemon::spawn(words.chain([
            file.as_ref(),
            "--log-file".as_ref(),
            log.as_ref(),
            folder.as_ref(),
        ]))
    }

    /// Returns once the cluster serves, with why any node is not among those that do.
    pub fn start(&mut self, size: &SizeArg) -> Result<Vec<Error>> {
        let _alone = exclude_others(&self.dir)?;
        let (_, mut errors) = self.nodes();
        let Running { status, nodes, missing } = match self.bring_up() {
            Err(error) => return Err(errors.into_iter().next().unwrap_or(error)),
            Ok(up) => up,
        };
        if !errors.is_empty() {
            // A folder that can't be read may be that of a node that would pass for lost.
            errors.extend(missing);
            return Ok(errors);
        }
        let own: Vec<_> = status
            .members()
            .filter(|it| nodes.contains_key(&it.id) || self.file.nodes().contains_key(&it.id))
            .collect();
        let wanted = size.nodes.unwrap_or(own.len());
        if wanted < own.len() {
            return Err(Error::Shrink(own.len()));
        }
        let mut new = Vec::new();
        for lost in own.iter().filter(|it| it.failure.is_some() && !nodes.contains_key(&it.id)) {
            let mut node = NewNode::at(lost.address);
            (node.engine, node.replaces) = (lost.engine, Some(lost.id));
            new.push(node);
        }
        let mut engines = size.engines.each.iter().cycle().skip(own.len());
        for address in free_addresses(wanted - own.len())? {
            let mut node = NewNode::at(address);
            node.engine = engines.next().copied().unwrap_or_default();
            new.push(node);
        }
        let mut listed: BTreeMap<_, _> =
            own.iter().map(|it| (it.id, (it.address, it.engine))).collect();
        let joined = process::block_on(self.join(&new, &mut listed));
        let file = self.file.with_nodes(listed.into_iter().map(|(id, it)| (id, it.0, it.1)))?;
        if file != self.file {
            file.save_over(&self.file_path())?;
            self.file = file;
        }
        let missing = if new.is_empty() { missing } else { self.bring_up()?.missing };
        if !size.node_sites.is_empty() {
            process::block_on(self.label(&size.node_sites))?;
        }
        Ok(joined.err().into_iter().chain(missing).collect())
    }

    async fn label(&self, sites: &[String]) -> Result<()> {
        let client = Client::connect(&self.file, COMMAND_TIMEOUT).await?;
        let status = client.status().await;
        let bare = status.members().filter(|it| it.labels.site.is_none()).map(|it| it.id);
        let given: BTreeMap<_, _> = bare.zip(sites.iter().cycle()).collect();
        let set = |node, labels: &mut Labels| labels.site = Some(given[&node].clone());
        Ok(client.label_nodes(&Vec::from_iter(given.keys().copied()), set).await?)
    }

    /// All are added before any starts, so that no data moves twice.
    async fn join(
        &self,
        new: &[NewNode],
        listed: &mut BTreeMap<NodeId, (SocketAddr, EngineKind)>,
    ) -> Result<()> {
        let places = (1..).map(|number| self.place(number)).filter(|place| is_empty(place));
        for (node, place) in new.iter().zip(places) {
            let client = Client::connect(&self.file, COMMAND_TIMEOUT).await?;
            let id = Node::join(&place, &self.file, &client, node).await?;
            listed.retain(|old, _| Some(*old) != node.replaces);
            listed.insert(id, (node.address, node.engine));
        }
        Ok(())
    }

    /// Starts the nodes that are down, and returns once the cluster serves.
    fn bring_up(&self) -> Result<Running> {
        let (mut tries, mut failed) = (BTreeMap::<PathBuf, u32>::new(), BTreeMap::new());
        let mut since = Instant::now();
        loop {
            // Read in each round, as a node that has lost writes takes a new id.
            let (mut nodes, _) = self.nodes();
            let is_tried_out =
                |tries: &BTreeMap<_, _>, folder: &PathBuf| tries.get(folder) == Some(&START_TRIES);
            // A start that succeeds counts too, as the node may die again and again.
            let due =
                nodes.iter().filter(|(_, it)| !is_tried_out(&tries, it) && !Node::is_running(it));
            let started: Vec<_> = due.map(|(id, folder)| (*id, self.spawn(folder))).collect();
            for (id, daemon) in started {
                *tries.entry(nodes[&id].clone()).or_default() += 1;
                failed.insert(id, daemon.and_then(Daemon::wait).err().unwrap_or(Error::Died(id)));
                // Recovery may take any time.
                since = since.max(Instant::now() - COMMAND_TIMEOUT / 2);
            }
            let status = process::block_on(async {
                Ok(Client::connect(&self.file, COMMAND_TIMEOUT).await?.status().await)
            });
            status.iter().for_each(|status| self.add_successors(status, &mut nodes));
            let (silent, serving) = self.assess(status.ok());
            let is_down = |id: &NodeId| nodes.get(id).is_none_or(|it| !Node::is_running(it));
            let is_given_up =
                |id| nodes.get(id).is_none_or(|it| is_tried_out(&tries, it) && is_down(id));
            let is_settled = silent.keys().all(is_given_up);
            let is_hopeless = is_settled && silent.len() * 2 >= self.file.nodes().len();
            if (is_settled && serving.is_ok()) || is_hopeless || since.elapsed() > COMMAND_TIMEOUT {
                let why = |(id, failure)| match failed.remove(&id).filter(|_| is_down(&id)) {
                    None if nodes.contains_key(&id) => Error::Unresponsive(id, failure),
                    error => error.unwrap_or(Error::NoFolder(id)),
                };
                let mut missing: Vec<_> = silent.into_iter().map(why).collect();
                return match serving {
                    Ok(status) => Ok(Running { status, nodes, missing }),
                    Err(lack) if missing.is_empty() => Err(Error::Unhealthy(lack.to_owned())),
                    Err(_) => Err(missing.remove(0)),
                };
            }
            std::thread::sleep(POLL_PAUSE);
        }
    }

    /// The map names a node's successor before the node's folder does. Both have one address.
    fn add_successors(&self, status: &ClusterStatus, nodes: &mut BTreeMap<NodeId, PathBuf>) {
        for (old, folder) in nodes.clone().into_iter().filter(|(_, it)| Node::is_running(it)) {
            let address = self.file.nodes().get(&old);
            if let Some(successor) = status.members().find(|it| Some(&it.address) == address) {
                nodes.entry(successor.id).or_insert(folder);
            }
        }
    }

    /// Why each node that doesn't answer doesn't, and the status if the others serve and the map has
    /// weighed them, or else which of the two is lacking.
    fn assess(
        &self,
        status: Option<ClusterStatus>,
    ) -> (BTreeMap<NodeId, String>, std::result::Result<ClusterStatus, &'static str>) {
        let Some(status) = status else {
            let silent = self.file.nodes().keys().map(|id| (*id, "no answer".to_owned()));
            return (silent.collect(), Err("no node answers"));
        };
        let silent = status.members().filter_map(|it| Some((it.id, it.failure.clone()?))).collect();
        let are_weighed = status.members().all(|node| node.failure.is_some() || node.weight > 0);
        let serving = match (status.is_serving(), are_weighed) {
            (false, _) => Err("no leader"),
            (true, false) => Err("a node has no weight"),
            (true, true) => Ok(status),
        };
        (silent, serving)
    }

    pub fn stop(&self) -> Result<()> {
        let _alone = exclude_others(&self.dir)?;
        // A node loses nothing by being killed, but starts faster after an orderly stop.
        for signals in [&[Signal::TERM, Signal::CONT][..], &[Signal::KILL]] {
            let running: Vec<_> = self.folders().iter().filter_map(|it| holder(it)).collect();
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
        while let Some(folder) = self.folders().into_iter().find(|it| Node::is_running(it)) {
            if start.elapsed() > STOP_TIMEOUT {
                return Err(Error::StillRunning(folder));
            }
            std::thread::sleep(POLL_PAUSE);
        }
        Ok(())
    }
}

/// The node's process. An id left by one that was killed may be another program's by now.
fn holder(folder: &Path) -> Option<Pid> {
    let folder = folder.canonicalize().ok()?;
    let pid: u32 = fs::read_to_string(folder.join(PID_FILE)).ok()?.trim().parse().ok()?;
    let mut open = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    open.find(|file| fs::read_link(file.path()).is_ok_and(|target| target == folder))?;
    Pid::from_raw(pid.try_into().ok()?)
}

fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let tries = (0..PORTS.len()).map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(PORTS)));
    let held: Vec<_> =
        tries.filter_map(|address| TcpListener::bind(address).ok()).take(count).collect();
    let addresses: Vec<_> = held.iter().filter_map(|socket| socket.local_addr().ok()).collect();
    if addresses.len() == count { Ok(addresses) } else { Err(Error::NoPorts) }
}
