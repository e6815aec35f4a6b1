//! A node: the I/O around the state machines.
//!
//! A node either serves from its data folder (`serving`), or has found that the folder lost writes and
//! has itself replaced (`rejoin`).

mod blocks;
mod cache;
mod chores;
mod driver;
mod eventual;
mod listener;
mod lobby;
mod peers;
mod registers;
mod rejoin;
mod serving;

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

pub use self::chores::{Chore, ChoreError, ChoreStatus, ScrubStatus, Shift};
pub use self::listener::Guest;
use self::listener::GuestHandler;
use self::serving::{Opened, Stores};
use crate::disk::{Folder, RaftLog};
use crate::map::ClusterMap;
use crate::platform::Listening;
use crate::{Client, ClusterFile, EngineKind, NewNode, NodeError, NodeId, check_cpu};

/// A member of a cluster, with its data folder held and recovered.
pub struct Node {
    cluster: Arc<ClusterFile>,
    state: State,
    chores: Vec<Box<dyn Chore>>,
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

    /// Passes `error` on, unless it is a loss that other nodes can make good.
    fn after(error: NodeError, folder: &Folder, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let Some(reason) = error.loss() else { return Err(error) };
        if let Err(error) = folder.record_loss(&reason) {
            tracing::warn!("cannot record the loss yet: {error}");
        }
        let map = logged_map(folder);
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

/// The map in the folder's Raft log, if that can be read.
fn logged_map(folder: &Folder) -> Option<ClusterMap> {
    RaftLog::open(&folder.path).ok()?.1.map().cloned()
}

async fn listen(address: SocketAddr) -> Result<Listening, NodeError> {
    Listening::at(address).await.map_err(|source| NodeError::Listen { address, source })
}

impl Node {
    /// Makes an empty folder the data folder of one of a new cluster's nodes.
    ///
    /// This is done once for an id. A node that lost its folder has forgotten its votes, so the
    /// cluster refuses a second folder, and [`Self::join`] makes the node that replaces it.
    pub fn create(folder: &Path, cluster: &ClusterFile, id: NodeId) -> Result<(), NodeError> {
        Self::create_with(folder, cluster, id, cluster.engine(id))
    }

    /// As [`Self::create`], with another engine on disk than the cluster file gives the node.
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
        let map = ClusterMap::founding(cluster.nodes().clone(), cluster.engines.clone());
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

    /// Whose data folder this is.
    pub fn id_of(folder: &Path, cluster: &ClusterFile) -> Result<NodeId, NodeError> {
        Folder::owner(folder, cluster)
    }

    /// Whether a process holds this data folder.
    pub fn is_running(folder: &Path) -> bool {
        Folder::is_held(folder)
    }

    /// Takes the folder and recovers from however the last run ended.
    ///
    /// A folder that has lost synced writes is refused if the cluster has no other node. Otherwise
    /// [`Self::run`] has it refilled.
    pub fn open(folder: &Path, cluster: ClusterFile) -> Result<Self, NodeError> {
        check_cpu()?;
        cluster.require_secret("running a node")?;
        let folder = Folder::open(folder, &cluster)?;
        let state = State::of(&folder, &cluster)?;
        Ok(Self { cluster: cluster.into(), state, chores: Vec::new(), folder })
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

    /// The same node, with one more kind of background work.
    pub fn with_chore(mut self, chore: impl Chore + 'static) -> Self {
        self.chores.push(Box::new(chore));
        self
    }

    /// Which node this is, until it loses writes and takes a new id.
    pub fn id(&self) -> NodeId {
        self.folder.node
    }

    /// Serves until `stop` completes or the disk fails.
    ///
    /// `guest` is handed each authenticated connection that wants something other than the store.
    ///
    /// A node that finds that it has lost synced writes stops serving. Once the other nodes are known
    /// to have its data, it starts again under a new id, and they refill it.
    pub async fn run(
        self,
        guest: impl Fn(Guest) + Send + Sync + 'static,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let Self { cluster, mut state, mut chores, mut folder } = self;
        let (guest, mut stop): (GuestHandler, _) = (Arc::new(guest), pin!(stop));
        loop {
            state = match state {
                State::Intact(opened) => {
                    match opened.serve(&folder, &cluster, &mut chores, &guest, &mut stop).await {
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
