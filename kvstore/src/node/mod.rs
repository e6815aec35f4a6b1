//! A node: the I/O around the state machines.
//!
//! One task owns the Raft groups and the gossip, and on a single-threaded runtime a message reaches
//! it without a thread switch. One thread syncs the Raft log, one the segment files, one the
//! eventual records and one the registers, each taking all that is waiting at once. Piece reads go to
//! the blocking pool, and background work has a thread of its own.

mod blocks;
mod cache;
mod chores;
mod driver;
mod eventual;
mod listener;
mod lobby;
mod peers;
mod registers;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::mpsc::unbounded_channel;
use tokio::sync::watch;

use self::blocks::Blocks;
use self::chores::{Board, Crew, Logbook};
pub use self::chores::{Chore, ChoreError, ChoreStatus, ScrubStatus, Shift};
use self::driver::{Driver, Event};
use self::eventual::{Eventual, Job};
pub use self::listener::Guest;
use self::listener::Listener;
use self::registers::Registers;
use crate::disk::{Folder, PieceStore, RaftLog};
use crate::engine::Engine;
use crate::error::At;
use crate::eventual::Host;
use crate::map::ClusterMap;
use crate::platform::{Listening, worker};
use crate::records::{LogWrite, Replicas};
use crate::registers::Store;
use crate::{Client, ClusterFile, EngineKind, NewNode, NodeError, NodeId, check_cpu};

/// A member of a cluster, with its data folder held and recovered.
pub struct Node {
    cluster: Arc<ClusterFile>,
    address: SocketAddr,
    engine: Arc<dyn Engine>,
    log: RaftLog,
    replicas: Replicas,
    host: Host,
    store: PieceStore,
    chores: Vec<Box<dyn Chore>>,
    folder: Folder,
}

/// The ways to the threads that hold data beside Raft's.
#[derive(Clone)]
struct Stores {
    blocks: Blocks,
    eventual: Eventual,
    registers: Registers,
    logbook: Arc<Logbook>,
    board: Arc<Board>,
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
    pub fn open(folder: &Path, cluster: ClusterFile) -> Result<Self, NodeError> {
        check_cpu()?;
        cluster.require_secret("running a node")?;
        let folder = Folder::open(folder, &cluster)?;
        let (log, recovered) = RaftLog::open(&folder.path)?;
        if let Some(map) = recovered.map() {
            map.recognises(folder.node, folder.incarnation)?;
            map.admits(folder.node, folder.engine)?;
        }
        let listed = cluster.nodes().get(&folder.node);
        let address = listed.or_else(|| recovered.map()?.nodes.get(&folder.node));
        let address = *address.ok_or(NodeError::NotListed(folder.node))?;
        let engine = folder.engine.open(&folder.engine_path())?;
        let replicas = Replicas::open(folder.node, engine.clone(), recovered)?;
        let store = PieceStore::open(folder.node, &folder.path, engine.clone(), replicas.map())?;
        let host = Host::open(folder.node, engine.clone(), replicas.map())?;
        let (cluster, chores) = (cluster.into(), Vec::new());
        Ok(Self { cluster, address, engine, log, replicas, host, store, chores, folder })
    }

    /// The same node, with one more kind of background work.
    pub fn with_chore(mut self, chore: impl Chore + 'static) -> Self {
        self.chores.push(Box::new(chore));
        self
    }

    /// Which node this is.
    pub fn id(&self) -> NodeId {
        self.folder.node
    }

    /// Serves until `stop` completes or the disk fails.
    ///
    /// `guest` is handed each authenticated connection that wants something other than the store.
    pub async fn run(
        self,
        guest: impl Fn(Guest) + Send + Sync + 'static,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let Self { cluster, address, engine, mut log, replicas, host, store, chores, folder } =
            self;
        let (me, logbook) = (folder.node, Logbook::open(engine.clone())?.into());
        let socket = Listening::at(address).await;
        let socket = socket.map_err(|source| NodeError::Listen { address, source })?;
        let (events, inbox) = unbounded_channel();
        let (publish_map, map) = watch::channel(replicas.map().clone());

        let records = replicas.engine();
        let (log_engine, log_events) = (records.clone(), events.clone());
        let (log_writes, log_thread) = worker("raft-log", move |writes: Vec<LogWrite>| {
            let last = writes.last().map_or(0, |write| write.number);
            let outcome = log.commit(writes, &*log_engine);
            let healthy = outcome.is_ok();
            log_events.send(outcome.map_or_else(Event::Failed, |()| Event::Persisted(last))).is_ok()
                && healthy
        })
        .at(&folder.path)?;
        let (blocks, segment_thread) = Blocks::start(store, events.clone()).at(&folder.path)?;
        let (eventual, eventual_thread) =
            Eventual::start(host, engine.clone(), events.clone()).at(&folder.path)?;
        let elements = Store::new(&folder.path, engine.clone());
        let (registers, register_thread) =
            Registers::start(me, replicas.map().clone(), elements, events.clone())
                .at(&folder.path)?;
        registers.follow(replicas.map().clone());
        let stores = Stores { blocks, eventual, registers, logbook, board: Arc::default() };
        let crew =
            Crew::start((me, cluster.clone()), stores.clone(), map.clone(), events.clone(), chores);
        let Crew { stop: stop_chores, thread: chore_thread } = crew.at(&folder.path)?;

        let listener = Listener {
            me,
            cluster: cluster.clone(),
            map,
            events,
            folder: folder.path.clone(),
            stores: stores.clone(),
            guest: Box::new(guest),
            client: Default::default(),
        };
        tracing::info!("{me} serves at {address}");
        let outcome = tokio::select! {
            error = Driver::new(&folder, cluster.clone(), replicas, log_writes, stores.clone(), publish_map).run(inbox) => Err(error),
            never = listener.run(socket) => match never {},
            () = stop => Ok(()),
        };
        // The folder's lock must outlast the threads that write to it.
        drop(stop_chores);
        stores.blocks.stop();
        stores.eventual.queue(Job::Stop);
        stores.registers.stop();
        join_all([chore_thread, log_thread, segment_thread, eventual_thread, register_thread])
            .await;
        outcome.and_then(|()| records.sync())
    }
}
