//! How a layer above the store runs inside a node: background workers, and connections that it serves.
//!
//! These types are here, and not in the node's crate, so that such a layer depends on the client alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, sleep_until};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::Stream;
use weftfs_kv_core::{ClusterFile, Settings, WorkerStatus};

use crate::client::Client;

const PAUSE: Duration = Duration::from_secs(2);
/// How far background work may run ahead of the throttle.
const BURST: Duration = Duration::from_millis(100);

/// A connection to a node for a service other than the store, such as the proxy.
#[non_exhaustive]
pub struct ProxiedClient {
    /// The connection, after its handshake.
    pub stream: Stream,
    /// The cluster file with the caller's credential, which limits what is done on the caller's behalf.
    pub cluster: ClusterFile,
    /// The permit that counts this connection against the node's limit until it is dropped.
    pub seat: OwnedSemaphorePermit,
    /// The wire version that both ends agreed on.
    pub wire: u16,
}

impl ProxiedClient {
    #[doc(hidden)]
    pub fn new(
        stream: Stream,
        cluster: ClusterFile,
        slot: OwnedSemaphorePermit,
        wire: u16,
    ) -> Self {
        Self { stream, cluster, seat: slot, wire }
    }
}

/// Why a worker's run failed. The node retries it later.
pub type WorkerError = Box<dyn std::error::Error + Send + Sync>;

/// One kind of background work.
#[async_trait(?Send)]
pub trait Worker: Send {
    /// The worker's one-word name, for `status` and the log.
    fn name(&self) -> &'static str;

    /// Does any work that is due, usually none. The node calls it again after a pause or a change of the map,
    /// even after a failure. The future may be dropped at any `await`.
    async fn run(&mut self, context: &WorkerContext) -> Result<(), WorkerError>;

    /// The longest pause between two runs.
    fn pause(&self) -> Duration {
        PAUSE
    }
}

/// The state that the workers share with the rest of the node.
#[derive(Default)]
pub struct Board {
    /// The progress of each worker, by name.
    pub statuses: Mutex<BTreeMap<&'static str, WorkerStatus>>,
    /// Whether this node leads the Raft group of the cluster map.
    pub leads_map: AtomicBool,
    /// The bytes that moves have brought to this node since it started.
    pub filled_bytes: AtomicU64,
    /// The throttle: the time by which the bytes admitted so far are within the rate.
    paid_until: Mutex<Option<Instant>>,
}

/// What a node gives a background worker.
#[derive(Clone)]
pub struct WorkerContext {
    name: &'static str,
    client: Client,
    board: Arc<Board>,
    map: watch::Receiver<Arc<ClusterMap>>,
}

impl WorkerContext {
    #[doc(hidden)]
    pub fn new(
        name: &'static str,
        client: Client,
        board: Arc<Board>,
        map: watch::Receiver<Arc<ClusterMap>>,
    ) -> Self {
        Self { name, client, board, map }
    }

    /// The node's own connection to the cluster.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Whether this node leads the map's group, and so runs cluster-wide work. Two may briefly think so.
    pub fn leads(&self) -> bool {
        self.board.leads_map.load(Ordering::Relaxed)
    }

    /// The cluster's settings, from this node's copy of the map.
    pub fn settings(&self) -> Settings {
        self.map().settings
    }

    /// The names of the volumes and keyspaces that have blocks, each with when its last collection
    /// began: milliseconds since 1970, or zero.
    pub fn epochs(&self) -> BTreeMap<String, u64> {
        let map = self.map();
        let with_blocks = map.volumes.iter().filter(|(id, _)| !map.has_registers(**id));
        with_blocks.map(|(_, it)| (it.info.name.clone(), it.epoch)).collect()
    }

    /// Reports the progress of this run, for `status`.
    pub fn report(&self, done: u64, total: u64) {
        let mut statuses = self.board.statuses.lock();
        let status = statuses.entry(self.name).or_default();
        (status.name, status.done, status.total) = (self.name.to_owned(), done, total);
    }

    /// Waits until the node may read or write this much more in the background.
    pub async fn spend(&self, bytes: u64) {
        let rate = self.map().settings.background_bytes_per_second.max(1);
        let cost = Duration::from_secs_f64((bytes as f64 / rate as f64).min(3600.0));
        let due = {
            let (mut paid_until, now) = (self.board.paid_until.lock(), Instant::now());
            let due = paid_until.unwrap_or(now).max(now) + cost;
            *paid_until.insert(due)
        };
        if due > Instant::now() + BURST {
            sleep_until(due - BURST).await;
        }
    }

    /// The map that the node has adopted. The client's copy is never older.
    #[doc(hidden)]
    pub fn map(&self) -> Arc<ClusterMap> {
        let map = self.map.borrow().clone();
        self.client.router().adopt(map.clone());
        map
    }
}
