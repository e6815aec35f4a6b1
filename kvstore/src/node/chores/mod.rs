//! A node's background work, on a thread of its own so that coding never holds up Raft.
//!
//! Each kind is a [`Chore`]. All share one throttle, and show their progress in the node's report.
//! None loses work to a restart: what is left to do follows from the map, the index or the logbook.

mod blocks;
mod elements;
mod fill;
mod logbook;
mod recode;
mod records;
mod scrub;
mod steward;
mod strays;
mod tidy;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};

pub(super) use self::logbook::Logbook;
pub use self::scrub::ScrubStatus;
use super::Stores;
use super::driver::Event;
use crate::map::ClusterMap;
use crate::platform::{Thread, blocking, executor};
use crate::{Client, ClusterFile, NodeError, NodeId};

const PAUSE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);
/// How far the throttle lets work run ahead.
const BURST: Duration = Duration::from_millis(100);

/// Why a chore is put off.
pub type ChoreError = Box<dyn std::error::Error + Send + Sync>;

/// One kind of background work.
#[async_trait(?Send)]
pub trait Chore: Send {
    /// One word, for `status` and the log.
    fn name(&self) -> &'static str;

    /// Does what is due, which is mostly nothing. It is called again after a pause or a change of the
    /// map, also when it fails, and may be dropped at any `await`.
    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError>;

    /// The longest pause.
    fn pause(&self) -> Duration {
        PAUSE
    }
}

/// A chore that is at work, or has been put off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChoreStatus {
    /// Which.
    pub name: String,
    /// Of `total` steps.
    pub done: u64,
    /// Zero if it is not known.
    pub total: u64,
    /// Why its last try failed, if it did.
    pub obstacle: Option<String>,
}

/// What the chores and the rest of the node tell each other.
#[derive(Default)]
pub(super) struct Board {
    pub statuses: Mutex<BTreeMap<&'static str, ChoreStatus>>,
    pub leads_map: AtomicBool,
    pub filled_bytes: AtomicU64,
    /// When the work that has been let through is paid for.
    paid_until: Mutex<Option<Instant>>,
}

/// What a chore works with.
#[derive(Clone)]
pub struct Shift {
    me: NodeId,
    name: &'static str,
    client: Client,
    stores: Stores,
    map: watch::Receiver<Arc<ClusterMap>>,
    events: UnboundedSender<Event>,
}

impl Shift {
    /// The node's own connection to the cluster.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Whether it falls to this node to do what one does for all. At times two may think so.
    pub fn leads(&self) -> bool {
        self.stores.board.leads_map.load(Ordering::Relaxed)
    }

    /// As this node last heard.
    pub fn settings(&self) -> crate::Settings {
        self.map().settings
    }

    /// The names of the volumes and keyspaces that have blocks, each with when its last collection
    /// began: milliseconds since 1970, or zero.
    pub fn epochs(&self) -> BTreeMap<String, u64> {
        let map = self.map();
        let with_blocks = map.volumes.iter().filter(|(id, _)| !map.has_registers(**id));
        with_blocks.map(|(_, it)| (it.info.name.clone(), it.epoch)).collect()
    }

    /// Shows how far this run has come.
    pub fn report(&self, done: u64, total: u64) {
        let mut statuses = self.stores.board.statuses.lock();
        let status = statuses.entry(self.name).or_default();
        (status.name, status.done, status.total) = (self.name.to_owned(), done, total);
    }

    /// Waits until the node may read or write this much more in the background.
    pub async fn spend(&self, bytes: u64) {
        let rate = self.map().settings.background_bytes_per_second.max(1);
        let cost = Duration::from_secs_f64((bytes as f64 / rate as f64).min(3600.0));
        let due = {
            let (mut paid_until, now) = (self.stores.board.paid_until.lock(), Instant::now());
            let due = paid_until.unwrap_or(now).max(now) + cost;
            *paid_until.insert(due)
        };
        if due > Instant::now() + BURST {
            sleep_until(due - BURST).await;
        }
    }

    /// The one that the node has taken. The client's is never older.
    fn map(&self) -> Arc<ClusterMap> {
        let map = self.map.borrow().clone();
        self.client.adopt(map.clone());
        map
    }

    /// Runs `read` where it may wait for the disk.
    async fn on_disk<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Stores) -> Result<T, NodeError> + Send + 'static,
    ) -> Result<T, ChoreError> {
        let stores = self.stores.clone();
        Ok(blocking(move || read(&stores)).await??)
    }

    /// Stops the node, which then has itself refilled.
    fn report_loss(&self, error: NodeError) -> ChoreError {
        let text = error.to_string();
        let _ = self.events.send(Event::Failed(error));
        text.into()
    }

    async fn keep_at(mut self, chore: &mut dyn Chore) {
        self.name = chore.name();
        loop {
            if let Ok(Err(_)) = timeout(chore.pause(), self.map.changed()).await {
                return;
            }
            self.map();
            let outcome = chore.run(&self).await;
            let mut statuses = self.stores.board.statuses.lock();
            let Err(obstacle) = outcome.map_err(|error| error.to_string()) else {
                statuses.remove(self.name);
                continue;
            };
            let status = statuses.entry(self.name).or_default();
            status.name = self.name.to_owned();
            if status.obstacle.replace(obstacle.clone()).is_none() {
                tracing::warn!("{} is put off: {obstacle}", self.name);
            }
        }
    }
}

/// The thread of the chores.
pub(super) struct Crew {
    stop: oneshot::Sender<()>,
    thread: Thread,
    returned: oneshot::Receiver<Vec<Box<dyn Chore>>>,
}

impl Crew {
    pub fn start(
        (me, cluster): (NodeId, Arc<ClusterFile>),
        stores: Stores,
        map: watch::Receiver<Arc<ClusterMap>>,
        events: UnboundedSender<Event>,
        mut chores: Vec<Box<dyn Chore>>,
    ) -> std::io::Result<Self> {
        let given = chores.len();
        chores.push(Box::new(steward::Steward::default()));
        chores.push(Box::new(fill::Fill));
        chores.push(Box::new(recode::Recode));
        chores.push(Box::new(scrub::Scrub));
        chores.push(Box::new(tidy::Tidy::default()));
        let ((stop, stopped), (give_back, returned)) = (oneshot::channel(), oneshot::channel());
        let work = async move || {
            let client = Client::over_tcp(&cluster, map.borrow().clone(), TIMEOUT);
            let shift = Shift { me, name: "", client, stores, map, events };
            let all = join_all(chores.iter_mut().map(|chore| shift.clone().keep_at(&mut **chore)));
            tokio::select! {
                _ = all => {}
                _ = stopped => {}
            }
            chores.truncate(given);
            let _ = give_back.send(chores);
        };
        Ok(Self { stop, thread: executor("chores", work)?, returned })
    }

    /// Ends the thread, and returns the chores that it was started with.
    pub async fn stop(self) -> Vec<Box<dyn Chore>> {
        drop(self.stop);
        let _ = self.thread.await;
        self.returned.await.unwrap_or_default()
    }
}
