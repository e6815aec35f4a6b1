//! The nodes and mounts of a fault run, each on its own host, and the means to harm and mend them.
//!
//! Clients reach a mount through a symbolic link. A killed mount stays where it is and gives errors,
//! and its successor gets a new mountpoint. So no call ever meets the empty directory below a mount,
//! and takes a file for absent.

use std::cell::{Cell, RefCell};
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use rustix::process::Signal;
use tokio::runtime::{Builder, Runtime};
use weftfs_kvstore::{Client, ClusterFile, Node, NodeId};

use super::FaultRun;
use super::namespaces::{Namespaces, address};
use super::schedule::{Fault, Host};
use crate::clients::{PATIENCE, Pace};
use crate::error::{Error, Result};
use crate::testbed::processes::{MOUNTS, Processes};
use crate::testbed::wait_healthy;

/// The mounts' `--timeout`. It outlasts an election, and not the longer faults.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);
const VOLUME: &str = "faults";
const CLUSTER_FILE: &str = "cluster.toml";
const PORT: u16 = 7400;

/// It must be used on the thread that made it. All of it is gone once it is dropped.
pub(super) struct Site<'a> {
    plan: &'a FaultRun,
    pace: Pace<'a>,
    pub processes: Processes,
    pub network: Namespaces,
    cluster: ClusterFile,
    mountpoints_made: Cell<usize>,
    /// The mountpoints of killed mounts.
    dead: RefCell<Vec<PathBuf>>,
    runtime: Runtime,
}

impl<'a> Site<'a> {
    /// Starts nothing yet, so that a failure to start leaves its logs to be kept.
    pub fn new(plan: &'a FaultRun, pace: Pace<'a>) -> Result<Self> {
        let network = Namespaces::new(plan.hosts())?;
        let processes = Processes::new(&plan.executable, &plan.data)?;
        let nodes = (1..=plan.nodes).map(|it| SocketAddr::from((address(Host::Node(it)), PORT)));
        let cluster = ClusterFile::generate(&nodes.collect::<Vec<_>>())?;
        cluster.save(&processes.folder.join(CLUSTER_FILE))?;
        let runtime = Builder::new_current_thread().enable_all().build().map_err(Error::System)?;
        let (mountpoints_made, dead) = Default::default();
        Ok(Self { plan, pace, processes, network, cluster, mountpoints_made, dead, runtime })
    }

    /// Returns once the volume is mounted everywhere.
    pub fn open(&self) -> Result<()> {
        for number in 1..=self.plan.nodes {
            Node::create(&self.path(Host::Node(number)), &self.cluster, NodeId(number.into()))?;
            self.start(Host::Node(number))?;
        }
        self.wait_healthy()?;
        let (client, code) = (self.client()?, self.plan.code);
        let consistency = self.plan.level.model.consistency(code);
        self.runtime.block_on(client.create_volume(VOLUME, code, consistency))?;
        self.plan.mounts().try_for_each(|mount| self.start(mount))?;
        self.wait_healthy()
    }

    /// A node's data, or the link to a mount.
    pub fn path(&self, host: Host) -> PathBuf {
        self.processes.folder.join(host.to_string())
    }

    fn client(&self) -> Result<Client> {
        Ok(self.runtime.block_on(Client::connect(&self.cluster, PATIENCE))?)
    }

    pub fn wait_healthy(&self) -> Result<()> {
        let client = self.client()?;
        let go_on = || self.pace.go_on().and_then(|()| self.processes.check());
        wait_healthy(|| self.runtime.block_on(client.status()), go_on)
    }

    /// The leader of the partition that has this inode. An eventual volume has none.
    pub fn leader(&self, inode: u64) -> Result<Option<Host>> {
        let status = self.runtime.block_on(self.client()?.status());
        let leaders = status.volumes.first().map_or(&[][..], |volume| &volume.leaders);
        // The low byte of an inode's number is its partition.
        let leader = usize::from(inode as u8).checked_rem(leaders.len()).and_then(|at| leaders[at]);
        Ok(leader.map(|node| Host::Node(node.0 as u8)))
    }

    fn launch(&self, host: Host, words: &[&str], path: &Path) -> Result<()> {
        let file = self.processes.folder.join(CLUSTER_FILE);
        let paths = [path.as_ref(), "--cluster".as_ref(), file.as_ref()];
        let arguments: Vec<_> = words.iter().map(OsStr::new).chain(paths).collect();
        self.network.within(host, || self.processes.start(&host.to_string(), &arguments))
    }

    fn start(&self, host: Host) -> Result<()> {
        if let Host::Node(_) = host {
            return self.launch(host, &["node", "run"], &self.path(host));
        }
        let number = self.mountpoints_made.replace(self.mountpoints_made.get() + 1);
        let path = self.processes.folder.join(MOUNTS).join(number.to_string());
        let unusable = |source: io::Error| Error::Folder { path: path.clone(), source };
        fs::create_dir(&path).map_err(unusable)?;
        let session = format!("--close-to-open={}", self.plan.level.close_to_open);
        let timeout = format!("--timeout={}ms", TIMEOUT.as_millis());
        // Mounting takes a quorum, which may not be back yet.
        let mut outcome = Ok(());
        self.pace.wait(|| {
            self.processes.kill(&[host.to_string()]);
            outcome = self.launch(host, &["mount", &session, &timeout, VOLUME], &path);
            outcome.is_ok()
        })?;
        outcome?;
        let (link, new) = (self.path(host), self.processes.folder.join("link"));
        let old = fs::read_link(&link);
        symlink(&path, &new).and_then(|()| fs::rename(&new, &link)).map_err(unusable)?;
        old.into_iter().for_each(|old| self.dead.borrow_mut().push(old));
        Ok(())
    }

    pub fn inflict(&self, fault: &Fault) -> Result<()> {
        if !fault.cut.is_empty() {
            self.network.cut(&fault.cut)?;
        }
        self.signal(&fault.stopped, Signal::STOP);
        self.processes.kill(&fault.killed.iter().map(Host::to_string).collect::<Vec<_>>());
        Ok(())
    }

    pub fn mend(&self, fault: &Fault) -> Result<()> {
        self.network.cut(&[])?;
        self.signal(&fault.stopped, Signal::CONT);
        fault.killed.iter().try_for_each(|host| self.start(*host))
    }

    fn signal(&self, hosts: &[Host], signal: Signal) {
        hosts.iter().for_each(|host| self.processes.signal(&host.to_string(), signal));
    }

    /// Takes away the mounts that were killed. No client may be running.
    pub fn clear_dead_mounts(&self) -> Result<()> {
        let clear = |path: PathBuf| {
            self.processes.stop("umount", &["umount".as_ref(), "--lazy".as_ref(), path.as_ref()])
        };
        self.dead.take().into_iter().try_for_each(clear)
    }

    /// Replaces every mount with one that has nothing in its caches.
    pub fn remount(&self) -> Result<()> {
        for mount in self.plan.mounts() {
            let link = self.path(mount);
            // It complains of the writes that failed in a fault, and ends the mount all the same.
            let _ = self.processes.stop(&mount.to_string(), &["umount".as_ref(), link.as_ref()]);
            fs::remove_file(&link).map_err(|source| Error::Folder { path: link, source })?;
            self.start(mount)?;
        }
        Ok(())
    }

    /// Fails unless `weftfs fsck` finds nothing. Returns its last line.
    pub fn fsck(&self) -> Result<String> {
        let file = self.processes.folder.join(CLUSTER_FILE);
        let words = ["fsck", VOLUME, "--verify", "--cluster"].map(OsStr::new);
        self.processes.run("fsck", &[&words[..], &[file.as_ref()]].concat(), || self.pace.go_on())
    }
}
