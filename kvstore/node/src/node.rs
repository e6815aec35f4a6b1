//! A node: the I/O around the state machines.
//!
//! A node either serves from its data folder (`server::serving`), or has found that the folder lost writes
//! and has the cluster replace it (`server::rejoin`).

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use weftfs_kv_client::{Client, NewNode, ProxiedClient, Worker};
use weftfs_kv_core::error::At;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::locate_blocking;
use weftfs_kv_core::{ClusterFile, EngineKind, NodeError, NodeId, check_cpu};

use crate::disk::{Folder, RaftLog};
use crate::server::{Opened, ProxiedClientHandler, rejoin};

/// A member of a cluster, with its data folder locked and recovered.
pub struct Node {
    cluster: Arc<ClusterFile>,
    state: State,
    workers: Vec<Box<dyn Worker>>,
    folder: Folder,
}

enum State {
    Intact(Box<Opened>),
    /// The folder lacks writes that the node acknowledged, for this reason.
    Lost(String),
}

impl State {
    fn of(folder: &Folder, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let opened = match folder.recorded_loss()? {
            Some(reason) => Err(NodeError::LostWrites(reason)),
            None => Opened::open(folder, cluster),
        };
        opened
            .map(|it| Self::Intact(it.into()))
            .or_else(|error| Self::after(error, folder, cluster))
    }

    /// The state after `error`. It returns the error, unless that is a loss which other nodes can repair.
    fn after(error: NodeError, folder: &Folder, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let Some(reason) = error.loss() else { return Err(error) };
        if let Err(error) = folder.record_loss(&reason) {
            tracing::warn!("cannot record the loss yet: {error}");
        }
        let map = RaftLog::map_in(&folder.path);
        let mut known = cluster.nodes().keys().chain(map.iter().flat_map(|map| map.nodes.keys()));
        let is_other = |node: &NodeId| {
            *node != folder.node && map.as_ref().is_none_or(|map| !map.is_removed(*node))
        };
        if known.any(is_other) {
            Ok(Self::Lost(reason))
        } else {
            Err(NodeError::LostWrites(reason))
        }
    }
}

/// The first map of a new cluster. A host name that doesn't resolve yet has its stand-in there.
fn founding_map(cluster: &ClusterFile) -> std::io::Result<ClusterMap> {
    let found = locate_blocking(&Vec::from_iter(cluster.addresses().values()))?;
    let each = cluster.nodes().iter().zip(found);
    let nodes = each.map(|((id, listed), found)| (*id, found.unwrap_or(*listed))).collect();
    let mut map = ClusterMap::founding(nodes, cluster.engines.clone());
    map.note_names(cluster.addresses().iter().map(|(id, address)| (*id, address)));
    Ok(map)
}

impl Node {
    /// Initialises an empty folder as the data folder of one node of a new cluster.
    ///
    /// This is done once for an id. A node that lost its folder has forgotten its votes, so the
    /// cluster refuses a second folder, and [`Self::join`] makes the node that replaces it.
    ///
    /// This blocks on the disk, and for a few seconds at most on resolving the file's host names.
    pub fn create(folder: &Path, cluster: &ClusterFile, id: NodeId) -> Result<(), NodeError> {
        Self::create_with(folder, cluster, id, cluster.engine(id))
    }

    /// Like [`Self::create`], but overrides the disk engine that the cluster file gives the node.
    pub fn create_with(
        folder: &Path,
        cluster: &ClusterFile,
        id: NodeId,
        engine: EngineKind,
    ) -> Result<(), NodeError> {
        cluster.require_secret("making a node")?;
        if !cluster.nodes().contains_key(&id) {
            return Err(NodeError::NotListed(id));
        }
        let map = founding_map(cluster).at(folder)?;
        map.admits(id, engine)?;
        let _held = Folder::claim_empty(folder)?;
        Folder::create(folder, cluster, map.into(), (id, engine))
    }

    /// Adds a node to a running cluster, with an empty folder as its data folder. It is given its
    /// share of the data once it runs.
    pub async fn join(
        folder: &Path,
        cluster: &ClusterFile,
        client: &Client,
        new: &NewNode,
    ) -> Result<NodeId, NodeError> {
        cluster.require_secret("making a node")?;
        let _held = Folder::claim_empty(folder)?;
        let (id, map) = client.add_node(new).await?;
        Folder::create(folder, cluster, map, (id, new.engine)).map(|()| id)
    }

    /// The id of the node that owns this data folder.
    pub fn id_of(folder: &Path, cluster: &ClusterFile) -> Result<NodeId, NodeError> {
        Folder::owner(folder, cluster)
    }

    /// Whether a process holds this data folder.
    pub fn is_running(folder: &Path) -> bool {
        Folder::is_held(folder)
    }

    /// Locks the folder, and recovers from the last run, however that ended.
    ///
    /// A folder that has lost synced writes is refused if the cluster has no other node. Otherwise
    /// [`Self::run`] has it refilled.
    pub fn open(folder: &Path, cluster: ClusterFile) -> Result<Self, NodeError> {
        check_cpu()?;
        cluster.require_secret("running a node")?;
        let folder = Folder::open(folder, &cluster)?;
        let state = State::of(&folder, &cluster)?;
        Ok(Self { cluster: cluster.into(), state, workers: Vec::new(), folder })
    }

    /// Lets a stopped node that has lost writes go on with what its folder still holds.
    ///
    /// This is for when the other nodes can't refill it. Acknowledged writes may then be missing.
    /// It fails if the folder is too damaged to be opened.
    pub fn accept_loss(folder: &Path, cluster: &ClusterFile) -> Result<(), NodeError> {
        cluster.require_secret("running a node")?;
        let folder = Folder::open(folder, cluster)?;
        folder.accept_loss()?;
        let opened = Opened::open(&folder, cluster).map(drop);
        if let Some(reason) = opened.as_ref().err().and_then(NodeError::loss) {
            folder.record_loss(&reason)?;
        }
        opened
    }

    /// Adds a background worker, which [`Self::run`] starts together with the node's own.
    pub fn with_worker(mut self, worker: impl Worker + 'static) -> Self {
        self.workers.push(Box::new(worker));
        self
    }

    #[doc(hidden)]
    #[deprecated = "use `with_worker`"]
    pub fn with_chore(self, worker: impl Worker + 'static) -> Self {
        self.with_worker(worker)
    }

    /// The node's id. It changes if the node loses writes and is replaced.
    pub fn id(&self) -> NodeId {
        self.folder.node
    }

    /// Serves until `stop` completes or the disk fails.
    ///
    /// `proxied` is handed each authenticated connection that wants something other than the store.
    ///
    /// A node that finds that it has lost synced writes stops serving. Once the other nodes are known
    /// to have its data, it starts again under a new id, and they refill it.
    pub async fn run(
        self,
        proxied: impl Fn(ProxiedClient) + Send + Sync + 'static,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let Self { cluster, mut state, mut workers, mut folder } = self;
        let (proxied, mut stop): (ProxiedClientHandler, _) = (Arc::new(proxied), pin!(stop));
        loop {
            state = match state {
                State::Intact(opened) => {
                    match opened.serve(&folder, &cluster, &mut workers, &proxied, &mut stop).await {
                        Ok(()) => return Ok(()),
                        Err(error) => State::after(error, &folder, &cluster)?,
                    }
                }
                State::Lost(reason) => {
                    tokio::select! {
                        biased;
                        outcome = rejoin::run(&mut folder, &cluster, &reason) => outcome?,
                        () = &mut stop => return Ok(()),
                    }
                    State::of(&folder, &cluster)?
                }
            };
        }
    }
}
