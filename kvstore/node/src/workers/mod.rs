//! A node's background workers, on a thread of their own so that coding never holds up Raft.
//!
//! All workers share one throttle, and show their progress in the node's report. A restart loses no work:
//! what is left to do follows from the map, the piece index or the checkpoint.

mod blocks;
mod compactor;
mod elements;
mod fill;
mod rebalancer;
mod recode;
mod records;
mod scrub;
mod strays;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use weftfs_kv_client::{Client, Worker, WorkerContext, WorkerError};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::platform::{Thread, blocking, executor};
use weftfs_kv_core::{ClusterFile, NodeError, NodeId};

use crate::stores::{Event, Stores};

const PAUSE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);

/// A [`Worker`] that may also use the node's own data.
#[async_trait(?Send)]
trait NodeWorker: Send {
    fn name(&self) -> &'static str;

    async fn run(&mut self, context: &NodeContext) -> Result<(), WorkerError>;

    fn pause(&self) -> Duration {
        PAUSE
    }
}

#[async_trait(?Send)]
impl NodeWorker for Box<dyn Worker> {
    fn name(&self) -> &'static str {
        Worker::name(&**self)
    }

    async fn run(&mut self, context: &NodeContext) -> Result<(), WorkerError> {
        Worker::run(&mut **self, context).await
    }

    fn pause(&self) -> Duration {
        Worker::pause(&**self)
    }
}

/// A [`WorkerContext`] with access to the node's own data.
struct NodeContext {
    base: WorkerContext,
    me: NodeId,
    stores: Stores,
    events: UnboundedSender<Event>,
}

impl Deref for NodeContext {
    type Target = WorkerContext;

    fn deref(&self) -> &WorkerContext {
        &self.base
    }
}

impl NodeContext {
    /// Runs `read` on the blocking pool.
    async fn on_disk<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Stores) -> Result<T, NodeError> + Send + 'static,
    ) -> Result<T, WorkerError> {
        let stores = self.stores.clone();
        Ok(blocking(move || read(&stores)).await??)
    }

    /// Reports lost writes to the driver, which stops the node and has it replaced and refilled.
    fn report_loss(&self, error: NodeError) -> WorkerError {
        let text = error.to_string();
        let _ = self.events.send(Event::Failed(error));
        text.into()
    }

    /// Runs `worker` after each pause or change of the map, until the node stops.
    async fn drive(self, worker: &mut dyn NodeWorker, mut map: watch::Receiver<Arc<ClusterMap>>) {
        let name = worker.name();
        loop {
            if let Ok(Err(_)) = timeout(worker.pause(), map.changed()).await {
                return;
            }
            self.map();
            let outcome = worker.run(&self).await;
            let mut statuses = self.stores.board.statuses.lock();
            let Err(obstacle) = outcome.map_err(|error| error.to_string()) else {
                statuses.remove(name);
                continue;
            };
            let status = statuses.entry(name).or_default();
            status.name = name.to_owned();
            if status.obstacle.replace(obstacle.clone()).is_none() {
                tracing::warn!("{name} is postponed: {obstacle}");
            }
        }
    }
}

pub(crate) struct Workers {
    stop: oneshot::Sender<()>,
    thread: Thread,
    returned: oneshot::Receiver<Vec<Box<dyn Worker>>>,
}

impl Workers {
    /// Starts the node's own workers, and the `extra` ones of the layers above.
    pub fn start(
        (me, cluster): (NodeId, Arc<ClusterFile>),
        stores: Stores,
        map: watch::Receiver<Arc<ClusterMap>>,
        events: UnboundedSender<Event>,
        mut extra: Vec<Box<dyn Worker>>,
    ) -> std::io::Result<Self> {
        let ((stop, stopped), (give_back, returned)) = (oneshot::channel(), oneshot::channel());
        let work = async move || {
            let client = Client::over_tcp(&cluster, map.borrow().clone(), TIMEOUT);
            let own: [&mut dyn NodeWorker; _] = [
                &mut rebalancer::Rebalancer::default(),
                &mut fill::Fill,
                &mut recode::Recode,
                &mut scrub::Scrub,
                &mut compactor::Compactor::default(),
            ];
            let all =
                extra.iter_mut().map(|it| it as &mut dyn NodeWorker).chain(own).map(|worker| {
                    let base = WorkerContext::new(
                        worker.name(),
                        client.clone(),
                        stores.board.clone(),
                        map.clone(),
                    );
                    NodeContext { base, me, stores: stores.clone(), events: events.clone() }
                        .drive(worker, map.clone())
                });
            tokio::select! {
                _ = join_all(all) => {}
                _ = stopped => {}
            }
            let _ = give_back.send(extra);
        };
        Ok(Self { stop, thread: executor("workers", work)?, returned })
    }

    /// Ends the thread, and returns the extra workers that it was started with.
    pub async fn stop(self) -> Vec<Box<dyn Worker>> {
        drop(self.stop);
        let _ = self.thread.await;
        self.returned.await.unwrap_or_default()
    }
}
