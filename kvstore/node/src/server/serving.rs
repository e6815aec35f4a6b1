//! Opening a data folder, and serving from it.
//!
//! One task owns the Raft groups and the gossip, and on a single-threaded runtime a message reaches
//! it without a thread switch. One thread syncs the Raft log, one the segment files, one the
//! eventual records, one the registers and one the marks, each taking all that is waiting at once.
//! Piece reads go to the blocking pool, and background work has a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::mpsc::unbounded_channel;
use tokio::sync::watch;
use weftfs_kv_client::Worker;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::error::At;
use weftfs_kv_core::net::Listening;
use weftfs_kv_core::platform::worker;
use weftfs_kv_core::{Address, ClusterFile, NodeError};

use super::admission::WritePools;
use super::driver::{Driver, Outlets};
use super::listener::{Listener, ProxiedClientHandler};
use crate::block::PieceStore;
use crate::disk::{Folder, RaftLog};
use crate::engine::Checked;
use crate::eventual::Host;
use crate::marks::Marks;
use crate::progress::{ProgressLog, Tracker, Trust};
use crate::raft::{LogWrite, Replicas};
use crate::register::Store;
use crate::stores::block::Blocks;
use crate::stores::eventual::{Eventual, Job};
use crate::stores::register::Registers;
use crate::stores::{Checkpoint, Event, Stores};
use crate::workers::Workers;

/// How long a node that has lost writes waits for the last reads of its engine to end.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_PAUSE: Duration = Duration::from_millis(10);

/// What a data folder holds, recovered and checked against its marks.
pub(crate) struct Opened {
    address: Address,
    marks: Arc<Marks>,
    progress: ProgressLog,
    engine: Arc<Checked>,
    log: RaftLog,
    replicas: Replicas,
    host: Host,
    store: PieceStore,
    checkpoint: Checkpoint,
}

impl Opened {
    pub fn open(folder: &Folder, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let (me, (log, recovered)) = (folder.node, RaftLog::open(&folder.path)?);
        let map = recovered.map();
        let map = map.ok_or_else(|| NodeError::Damaged("the start of the Raft log".to_owned()))?;
        folder.check_membership(map)?;
        map.admits(me, folder.engine)?;
        let address = map.address(me, cluster).ok_or(NodeError::NotListed(me))?;
        let (marks, mut progress) = Marks::open(&folder.path)?;
        let log = log.with_mark(marks.log.clone())?;
        let engine = Checked::open(folder.engine, &folder.engine_path(), marks.engine.clone())?;
        let engine = Arc::new(engine);
        let replicas = Replicas::open(me, engine.clone(), recovered)?;
        let store = PieceStore::open(me, &folder.path, engine.clone(), replicas.map())?;
        let host = Host::open(me, engine.clone(), replicas.map())?;
        let checkpoint = Checkpoint::open(engine.clone())?;
        progress.begin_run(now_micros());
        marks.save(&progress)?;
        let marks = marks.into();
        Ok(Self { address, marks, progress, engine, log, replicas, host, store, checkpoint })
    }

    /// Serves until `stop` completes or something fails. After a loss, the engine is closed by then.
    pub async fn serve(
        self,
        folder: &Folder,
        cluster: &Arc<ClusterFile>,
        workers: &mut Vec<Box<dyn Worker>>,
        proxied: &ProxiedClientHandler,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let engine = Arc::downgrade(&self.engine);
        let outcome = self.run_threads(folder, cluster, workers, proxied, stop).await;
        if outcome.as_ref().is_err_and(|error| error.loss().is_some()) {
            let closing = async {
                while engine.strong_count() > 0 {
                    tokio::time::sleep(CLOSE_PAUSE).await;
                }
            };
            let _ = tokio::time::timeout(CLOSE_TIMEOUT, closing).await;
        }
        outcome
    }

    async fn run_threads(
        self,
        folder: &Folder,
        cluster: &Arc<ClusterFile>,
        workers: &mut Vec<Box<dyn Worker>>,
        proxied: &ProxiedClientHandler,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let Self { address, marks, progress, engine, mut log, replicas, host, store, checkpoint } =
            self;
        let (me, path, socket) = (folder.node, &folder.path, Listening::at(&address).await?);
        let (events, inbox) = unbounded_channel();
        let (publish_map, map) = watch::channel(replicas.map().clone());
        let (publish_trust, trust) = watch::channel(Trust::Checking);

        let records = replicas.engine();
        let (log_engine, log_events) = (records.clone(), events.clone());
        let (log_writes, log_thread) = worker("raft-log", move |writes: Vec<LogWrite>| {
            let last = writes.last().map_or(0, |write| write.number);
            let outcome = log.commit(writes, &*log_engine);
            Event::report(&log_events, outcome.map(|()| Event::Persisted(last)))
        })
        .at(path)?;
        let (its_marks, mark_events) = (marks.clone(), events.clone());
        let (saves, mark_thread) = worker("marks", move |logs: Vec<ProgressLog>| {
            let save =
                |log| Event::report(&mark_events, its_marks.save(&log).map(|()| Event::Saved(log)));
            logs.into_iter().all(save)
        })
        .at(path)?;
        let (blocks, segment_thread) = Blocks::start(store, events.clone()).at(path)?;
        let (eventual, eventual_thread) =
            Eventual::start(host, engine.clone(), events.clone()).at(path)?;
        let elements = Store::new(path, engine.clone());
        let (registers, register_thread) =
            Registers::start(me, replicas.map().clone(), elements, events.clone()).at(path)?;
        registers.follow(replicas.map().clone());
        let (checkpoint, board) = (checkpoint.into(), Arc::default());
        let stores = Stores { engine, marks, blocks, eventual, registers, checkpoint, board };
        let running = Workers::start(
            (me, cluster.clone()),
            stores.clone(),
            map.clone(),
            events.clone(),
            std::mem::take(workers),
        );
        let running = running.at(path)?;

        let listener = Listener {
            me,
            cluster: cluster.clone(),
            map,
            trust,
            events,
            folder: path.clone(),
            stores: stores.clone(),
            pools: WritePools::new(),
            proxied: proxied.clone(),
            client: Default::default(),
        };
        let outlets = Outlets { log: log_writes, saves, map: publish_map, trust: publish_trust };
        let tracker = Tracker::new(me, progress);
        let mut driver =
            Driver::new(folder, cluster.clone(), (replicas, tracker), stores.clone(), outlets);
        tracing::info!("{me} serves at {address}");
        let outcome = tokio::select! {
            error = driver.run(inbox) => Err(error),
            never = listener.run(socket) => match never {},
            () = stop => Ok(()),
        };
        let progress = driver.into_progress();
        // The folder's lock must outlast the threads that write to it.
        *workers = running.stop().await;
        stores.blocks.stop();
        stores.eventual.queue(Job::Stop);
        stores.registers.stop();
        join_all([log_thread, mark_thread, segment_thread, eventual_thread, register_thread]).await;
        outcome.and_then(|()| records.sync()).and_then(|()| stores.marks.save(&progress))
    }
}
