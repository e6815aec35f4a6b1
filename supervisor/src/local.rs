//! A local cluster: its nodes are daemons on this machine, with their data under one folder.
//!
//! Each node has a subfolder `node-N`. N is not its id: a node that replaces a lost one reuses the
//! subfolder and gets a new id.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use weftfs_kvstore::{
    Address, Client, ClusterFile, ClusterStatus, EngineKind, Labels, NewNode, Node, NodeId,
    check_cpu,
};

use crate::error::{self, At, LocalError as Error};
use crate::launcher::{Daemon, Launcher};
use crate::os::{read_pid, reserve_ports, wait_for_exit};

type Result<T> = std::result::Result<T, Error>;

/// The size of a new cluster, unless another is asked for.
pub const DEFAULT_NODES: usize = 6;
/// The file in a node's data folder that holds its process id while it runs.
pub const PID_FILE: &str = "pid";
const CLUSTER_FILE: &str = "cluster.toml";
const QUORUM_TIMEOUT: Duration = Duration::from_secs(15);
/// A node is tried again, as a killed process may hold its port a moment longer than its folder.
const START_TRIES: u32 = 3;
const POLL_PAUSE: Duration = Duration::from_millis(25);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// What a local cluster should look like once it is started.
pub struct LocalOptions {
    /// The number of nodes. `None` leaves an existing cluster at its size.
    pub nodes: Option<usize>,
    /// The engines of new nodes, assigned round-robin.
    pub engines: Vec<EngineKind>,
    /// The sites of nodes that have none, assigned round-robin.
    pub sites: Vec<String>,
}

/// A local cluster's folder, whose nodes may or may not be running.
pub struct LocalCluster {
    /// The canonical path of the folder.
    pub dir: PathBuf,
    /// The contents of its cluster file.
    pub file: ClusterFile,
}

/// A cluster that serves.
struct Running {
    status: ClusterStatus,
    /// The folder of each node that has one.
    nodes: BTreeMap<NodeId, PathBuf>,
    /// One error for each node that is not serving.
    missing: Vec<Error>,
}

fn is_empty(folder: &Path) -> bool {
    match fs::read_dir(folder) {
        Ok(entries) => entries.flatten().all(|entry| entry.file_name() == "lost+found"),
        Err(error) => error.kind() == std::io::ErrorKind::NotFound,
    }
}

/// Keeps other commands from starting or stopping nodes of the folder until it is dropped.
fn lock_folder(dir: &Path) -> Result<File> {
    let (folder, start) = (File::open(dir).at(dir)?, Instant::now());
    loop {
        match folder.try_lock() {
            Ok(()) => return Ok(folder),
            Err(TryLockError::Error(error)) => return Ok(Err(error).at(dir)?),
            Err(_) if start.elapsed() > STOP_TIMEOUT => {
                return Err(Error::DataBusy(dir.to_owned()));
            }
            Err(_) => std::thread::sleep(POLL_PAUSE),
        }
    }
}

impl LocalCluster {
    /// Returns whether `dir` holds a local cluster.
    pub fn exists(dir: &Path) -> bool {
        dir.join(CLUSTER_FILE).exists()
    }

    /// Opens an existing cluster.
    pub fn open(dir: &Path) -> Result<Self> {
        if !Self::exists(dir) {
            return Err(Error::NoLocalCluster(dir.to_owned()));
        }
        let dir = dir.canonicalize().at(dir)?;
        Ok(Self { file: ClusterFile::load(&dir.join(CLUSTER_FILE))?, dir })
    }

    /// Opens the cluster in `dir`, or creates one there. Starts no node.
    pub fn open_or_create(dir: &Path, options: &LocalOptions) -> Result<Self> {
        let (nodes, engines) = (options.nodes, &options.engines);
        check_cpu()?;
        fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).at(dir)?;
        // This is a node's folder, which its process keeps locked, so don't wait for the lock.
        if dir.join(PID_FILE).exists() && !Self::exists(dir) {
            return Err(Error::NotLocalCluster(dir.to_owned()));
        }
        let _lock = lock_folder(dir)?;
        if !Self::exists(dir) {
            if !is_empty(dir) {
                return Err(Error::NotLocalCluster(dir.to_owned()));
            }
            let file = ClusterFile::generate(&reserve_ports(nodes.unwrap_or(DEFAULT_NODES))?.0)?;
            let new = Self { dir: dir.to_owned(), file: file.with_engines(engines)? };
            for id in new.file.nodes().keys() {
                Node::create(&new.node_folder(id.0), &new.file, *id)?;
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

    /// Returns the path of the cluster file.
    pub fn file_path(&self) -> PathBuf {
        self.dir.join(CLUSTER_FILE)
    }

    /// Returns whether any node is running.
    pub fn is_running(&self) -> bool {
        self.folders().iter().any(|folder| Node::is_running(folder))
    }

    fn node_folder(&self, number: u32) -> PathBuf {
        self.dir.join(format!("node-{number}"))
    }

    /// Returns the `node-N` subfolders that are not empty.
    fn folders(&self) -> Vec<PathBuf> {
        let names =
            fs::read_dir(&self.dir).into_iter().flatten().flatten().map(|it| it.file_name());
        let numbers = names.filter_map(|name| name.to_str()?.strip_prefix("node-")?.parse().ok());
        let numbers: BTreeSet<_> = numbers.collect();
        numbers.into_iter().map(|it| self.node_folder(it)).filter(|it| !is_empty(it)).collect()
    }

    /// Returns each node's folder, and an error for each folder that is not a node's.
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

    fn spawn(&self, folder: &Path) -> std::result::Result<Daemon, error::Error> {
        let mut command = Launcher::current()?.node(folder, &self.file_path());
        Daemon::spawn(command.args(["--daemon", "--log-file"]).arg(folder.join("log")))
    }

    /// Starts the nodes that are down, replaces those whose folders are gone, grows the cluster,
    /// and waits until it serves. Returns an error for each node that is missing.
    pub fn start(&mut self, options: &LocalOptions) -> Result<Vec<Error>> {
        let _lock = lock_folder(&self.dir)?;
        let (_, mut errors) = self.nodes();
        let Running { status, nodes, missing } = match self.bring_up() {
            Err(error) => return Err(errors.into_iter().next().unwrap_or(error)),
            Ok(up) => up,
        };
        if !errors.is_empty() {
            // Replace nothing: an unreadable folder may belong to a node that only looks lost.
            errors.extend(missing);
            return Ok(errors);
        }
        let own: Vec<_> = status
            .members()
            .filter(|it| nodes.contains_key(&it.id) || self.file.nodes().contains_key(&it.id))
            .collect();
        let wanted = options.nodes.unwrap_or(own.len());
        if wanted < own.len() {
            return Err(Error::Shrink(own.len()));
        }
        let mut new = Vec::new();
        for lost in own.iter().filter(|it| it.failure.is_some() && !nodes.contains_key(&it.id)) {
            let mut node = NewNode::named(lost.known_as.clone());
            (node.engine, node.replaces) = (lost.engine, Some(lost.id));
            new.push(node);
        }
        let mut engines = options.engines.iter().cycle().skip(own.len());
        let (addresses, _) = reserve_ports(wanted - own.len())?;
        for address in addresses {
            let mut node = NewNode::at(address);
            node.engine = engines.next().copied().unwrap_or_default();
            new.push(node);
        }
        let mut listed: BTreeMap<_, _> =
            own.iter().map(|it| (it.id, (it.known_as.clone(), it.engine))).collect();
        let joined = block_on(self.join(&new, &mut listed));
        let file =
            self.file.with_named_nodes(listed.into_iter().map(|(id, it)| (id, it.0, it.1)))?;
        if file != self.file {
            file.save_over(&self.file_path())?;
            self.file = file;
        }
        let missing = if new.is_empty() { missing } else { self.bring_up()?.missing };
        if !options.sites.is_empty() {
            block_on(self.label(&options.sites))?;
        }
        Ok(joined.err().into_iter().chain(missing).collect())
    }

    async fn label(&self, sites: &[String]) -> Result<()> {
        let client = Client::connect(&self.file, QUORUM_TIMEOUT).await?;
        let status = client.status().await;
        let unlabelled = status.members().filter(|it| it.labels.site.is_none()).map(|it| it.id);
        let given: BTreeMap<_, _> = unlabelled.zip(sites.iter().cycle()).collect();
        let set = |node, labels: &mut Labels| labels.site = Some(given[&node].clone());
        Ok(client.label_nodes(&Vec::from_iter(given.keys().copied()), set).await?)
    }

    /// Adds the `new` nodes, all before any starts, so that no data moves twice.
    async fn join(
        &self,
        new: &[NewNode],
        listed: &mut BTreeMap<NodeId, (Address, EngineKind)>,
    ) -> Result<()> {
        let folders = (1..).map(|number| self.node_folder(number)).filter(|it| is_empty(it));
        for (node, folder) in new.iter().zip(folders) {
            let client = Client::connect(&self.file, QUORUM_TIMEOUT).await?;
            let id = Node::join(&folder, &self.file, &client, node).await?;
            listed.retain(|old, _| Some(*old) != node.replaces);
            listed.insert(id, (node.known_as(), node.engine));
        }
        Ok(())
    }

    /// Starts the nodes that are down, and returns once the cluster serves.
    fn bring_up(&self) -> Result<Running> {
        let (mut tries, mut failed) = (BTreeMap::<PathBuf, u32>::new(), BTreeMap::new());
        let mut since = Instant::now();
        loop {
            // The ids are read in each round, as a node that has lost writes takes a new one.
            let (mut nodes, _) = self.nodes();
            let is_out_of_tries =
                |tries: &BTreeMap<_, _>, folder: &PathBuf| tries.get(folder) == Some(&START_TRIES);
            // A start that succeeds counts too, as the node may die again and again.
            let due = nodes
                .iter()
                .filter(|(_, it)| !is_out_of_tries(&tries, it) && !Node::is_running(it));
            let started: Vec<_> = due.map(|(id, folder)| (*id, self.spawn(folder))).collect();
            for (id, daemon) in started {
                *tries.entry(nodes[&id].clone()).or_default() += 1;
                let failure = daemon.and_then(Daemon::wait).err();
                failed.insert(id, failure.map_or(Error::Died(id), Error::from));
                // A node's recovery can take any time, so leave half the timeout after it.
                since = since.max(Instant::now() - QUORUM_TIMEOUT / 2);
            }
            let status = block_on(async {
                Ok(Client::connect(&self.file, QUORUM_TIMEOUT).await?.status().await)
            });
            status.iter().for_each(|status| self.add_successors(status, &mut nodes));
            let (silent, serving) = self.assess(status.ok());
            let is_down = |id: &NodeId| nodes.get(id).is_none_or(|it| !Node::is_running(it));
            let is_given_up =
                |id| nodes.get(id).is_none_or(|it| is_out_of_tries(&tries, it) && is_down(id));
            let is_settled = silent.keys().all(is_given_up);
            let is_hopeless = is_settled && silent.len() * 2 >= self.file.nodes().len();
            if (is_settled && serving.is_ok()) || is_hopeless || since.elapsed() > QUORUM_TIMEOUT {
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

    /// Adds the new id of each node that is taking one. The map has that id before the node's
    /// folder does, so it is matched by address.
    fn add_successors(&self, status: &ClusterStatus, nodes: &mut BTreeMap<NodeId, PathBuf>) {
        for (old, folder) in nodes.clone().into_iter().filter(|(_, it)| Node::is_running(it)) {
            let address = self.file.addresses().get(&old);
            if let Some(successor) = status.members().find(|it| Some(&it.known_as) == address) {
                nodes.entry(successor.id).or_insert(folder);
            }
        }
    }

    /// Returns why each unreachable node doesn't answer, and either the status, if the other nodes
    /// serve and have their weights, or what the cluster still lacks.
    fn assess(
        &self,
        status: Option<ClusterStatus>,
    ) -> (BTreeMap<NodeId, String>, std::result::Result<ClusterStatus, &'static str>) {
        let Some(status) = status else {
            let silent = self.file.nodes().keys().map(|id| (*id, "no answer".to_owned()));
            return (silent.collect(), Err("no node answers"));
        };
        let silent = status.members().filter_map(|it| Some((it.id, it.failure.clone()?))).collect();
        let have_weights = status.members().all(|node| node.failure.is_some() || node.weight > 0);
        let serving = match (status.is_serving(), have_weights) {
            (false, _) => Err("no leader"),
            (true, false) => Err("a node has no weight"),
            (true, true) => Ok(status),
        };
        (silent, serving)
    }

    /// Stops every node, and waits until their processes are gone.
    pub fn stop(&self) -> Result<()> {
        let _lock = lock_folder(&self.dir)?;
        // A node loses nothing by being killed, but starts faster after an orderly stop.
        for signals in [&[Signal::TERM, Signal::CONT][..], &[Signal::KILL]] {
            let running: Vec<_> = self.folders().iter().filter_map(|it| node_process(it)).collect();
            for pid in &running {
                signals.iter().for_each(|signal| _ = kill_process(*pid, *signal));
            }
            let start = Instant::now();
            for pid in running {
                let left = STOP_TIMEOUT.saturating_sub(start.elapsed());
                wait_for_exit(pid.as_raw_nonzero().get().unsigned_abs(), left);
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

/// Returns the process of the node in `folder`. The pid file may be stale, so the process must also
/// have the folder open.
fn node_process(folder: &Path) -> Option<Pid> {
    let folder = folder.canonicalize().ok()?;
    let pid = read_pid(&folder.join(PID_FILE))?;
    let mut open = fs::read_dir(format!("/proc/{}/fd", pid.as_raw_nonzero())).ok()?.flatten();
    open.any(|file| fs::read_link(file.path()).is_ok_and(|target| target == folder)).then_some(pid)
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(error::Error::System)?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}
