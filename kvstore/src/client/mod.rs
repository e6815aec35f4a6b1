//! The client: it routes each request in one hop, by its copy of the cluster map.
//!
//! Its protocols reach nodes only through a [`Transport`], and time only through tokio's clock.

mod admin;
mod clock;
mod collection;
mod credentials;
mod eventual;
mod feed;
mod footprint;
mod group;
mod inventory;
mod keyspace;
mod leases;
mod links;
mod membership;
mod pace;
mod put;
mod read;
mod recovery;
mod sequential;
mod snapshots;
mod status;
mod transaction;
mod volume;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

pub use self::collection::{Collection, Swept};
pub use self::credentials::CredentialInfo;
pub use self::eventual::Reach;
pub use self::feed::{Announcement, Cursor, Feed};
pub use self::footprint::Footprint;
use self::group::GroupState;
pub use self::inventory::{BlockStatus, PieceStatus};
pub(crate) use self::keyspace::Salvage;
pub(crate) use self::keyspace::key_after;
pub use self::keyspace::{Change, Expected, Keyspace, Listing, Watch};
pub use self::leases::{Leases, Loan};
use self::links::Links;
pub use self::membership::NewNode;
pub use self::snapshots::Kept;
pub use self::status::{ClusterStatus, KeyspaceStatus, NodeStatus, VolumeStatus};
pub use self::volume::Volume;
use crate::ids::GroupId;
use crate::map::ClusterMap;
use crate::net::NetError;
use crate::wire::{Request, Response};
use crate::{ClusterFile, Error, Failures, NodeId};

/// The pause before nodes that have all just failed are asked again.
const RETRY_PAUSE: Duration = Duration::from_millis(40);
/// Sites whose distances differ by less are equally near.
const NEARER: Duration = Duration::from_millis(2);
/// How far a site counts as until it has answered. A client starts with the first answer, which is a near one.
const UNHEARD: Duration = Duration::from_secs(1);
/// The timeout of a call that starts within this long of another's running out of time.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(3);

#[async_trait]
pub(crate) trait Transport: Send + Sync {
    /// Fails, rather than wait, once the node seems gone.
    async fn call(
        &self,
        node: NodeId,
        request: Request,
        body: Bytes,
    ) -> Result<(Response, Bytes), NetError>;

    /// Why the node seems gone, if it does.
    fn suspicion(&self, node: NodeId) -> Option<NetError>;

    /// About the shortest round trip to the node, if there has been one.
    fn distance(&self, _node: NodeId) -> Option<Duration> {
        None
    }

    /// Learns the addresses of a newer map.
    fn follow(&self, map: &ClusterMap);

    /// The id of the one that it connects with.
    fn credential(&self) -> u32 {
        crate::identity::OWNER
    }
}

/// Why one node gave no useful answer.
#[derive(Clone, Debug, thiserror::Error)]
enum Miss {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("the cluster map changed")]
    NewMap,
    #[error("disk full")]
    Full,
    #[error("{0}")]
    Failed(String),
    #[error("unexpected answer")]
    Unexpected,
    #[error("has yet to hear of the volume")]
    NoReplica,
    #[error("is behind what this client has seen")]
    Behind,
    #[error("has lost its memory")]
    Refilling(u64),
    #[error("has yet to get the map or its data")]
    NotYet,
    #[error("over the quota")]
    Quota,
    #[error("is slow")]
    Slow,
}

impl Miss {
    /// Whether the request may have been carried out all the same.
    fn may_have_arrived(&self) -> bool {
        !matches!(self, Self::NewMap | Self::NoReplica | Self::NotYet)
    }
}

struct Shared {
    /// Random, and new for each process: sequence numbers are counted under it.
    id: u64,
    uniques: AtomicU64,
    transport: Arc<dyn Transport>,
    map: RwLock<Arc<ClusterMap>>,
    groups: Mutex<HashMap<GroupId, GroupState>>,
    watches: Arc<Semaphore>,
    pace: pace::Pace,
}

/// A connection to a cluster. Clones share it.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
    gave_up: Arc<Mutex<Option<Instant>>>,
    /// Only that of a volume with leases has them.
    leases: Option<Leases>,
}

impl Client {
    /// Returns as soon as one node has answered, and fails if none does.
    ///
    /// Later calls ride out failures for up to `timeout`. Once one has run out of time, those that
    /// follow it closely wait three seconds at most, so that a queue of them doesn't multiply the wait.
    pub async fn connect(cluster: &ClusterFile, timeout: Duration) -> Result<Self, Error> {
        crate::check_cpu()?;
        let links = Links::new(cluster);
        let ask = |node| {
            let links = &links;
            async move {
                let map = |node| links.call(node, Request::Map, Bytes::new());
                match map(node).await {
                    // The file is from before that node was replaced.
                    Err(NetError::OtherNode(other)) if !cluster.nodes().contains_key(&other) => {
                        links.add([(&other, &cluster.nodes()[&node])]);
                        (node, map(other).await)
                    }
                    answer => (node, answer),
                }
            }
        };
        let mut answers: FuturesUnordered<_> = cluster.nodes().keys().copied().map(ask).collect();
        let (mut failures, mut refused) = (Failures::default(), None);
        while let Some((node, answer)) = answers.next().await {
            match answer {
                Ok((Response::Map(map), _)) if map.is_sound() => {
                    return Ok(Self::new(rand::random(), links.clone(), map, timeout));
                }
                Ok((Response::Failed(reason), _)) => failures.note(node, reason),
                Ok(_) => failures.note(node, Miss::Unexpected),
                Err(NetError::Credential) => refused = cluster.nodes().get(&node).copied(),
                Err(error) => failures.note(node, error),
            }
        }
        Err(refused.map_or(Error::Unreachable(failures), Error::Credential))
    }

    pub(crate) fn over_tcp(cluster: &ClusterFile, map: Arc<ClusterMap>, timeout: Duration) -> Self {
        Self::new(rand::random(), Links::new(cluster), map, timeout)
    }

    pub(crate) fn new(
        id: u64,
        transport: Arc<dyn Transport>,
        map: Arc<ClusterMap>,
        timeout: Duration,
    ) -> Self {
        transport.follow(&map);
        let shared = Shared {
            id,
            uniques: id.into(),
            transport,
            map: RwLock::new(map),
            groups: Mutex::default(),
            pace: Default::default(),
            watches: Semaphore::new(keyspace::MAX_WATCHES).into(),
        };
        Self { shared: shared.into(), timeout, gave_up: Arc::default(), leases: None }
    }

    /// The same connection, for calls with a timeout of their own.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, gave_up: Arc::default(), ..self.clone() }
    }

    pub(crate) fn seems_up(&self, node: NodeId) -> bool {
        self.shared.transport.suspicion(node).is_none()
    }

    /// How far each node's site is. Nodes without one are all equally near.
    fn distances(&self, map: &ClusterMap, nodes: &[NodeId]) -> Vec<Duration> {
        let of_site = |site| {
            let there = map.extras.labels.keys().filter(|it| map.site(**it) == Some(site));
            there.filter_map(|it| self.shared.transport.distance(*it)).min().unwrap_or(UNHEARD)
        };
        nodes.iter().map(|node| map.site(*node).map(of_site).unwrap_or_default()).collect()
    }

    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.shared.map.read().clone()
    }

    /// A number that this client never gets twice, and that no other is likely to.
    fn unique(&self) -> u64 {
        self.shared.uniques.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn adopt(&self, map: Arc<ClusterMap>) {
        let mut current = self.shared.map.write();
        if map.supersedes(&current) {
            self.shared.transport.follow(&map);
            *current = map;
        }
    }

    /// Takes `node`'s map if that is newer.
    pub(crate) async fn refresh_map(&self, node: NodeId) {
        let _ = self.call(node, Request::Map, Bytes::new(), self.deadline()).await;
    }

    fn patience(&self) -> Duration {
        self.timeout.min(Duration::from_hours(24 * 365))
    }

    fn deadline(&self) -> Instant {
        let outage = self.gave_up.lock().is_some_and(|at| at.elapsed() < OUTAGE_TIMEOUT);
        Instant::now() + if outage { self.timeout.min(OUTAGE_TIMEOUT) } else { self.patience() }
    }

    /// Waits before another try, or returns false if there is no time for one.
    async fn pause(&self, length: Duration, deadline: Instant) -> bool {
        tokio::time::sleep_until(deadline.min(Instant::now() + length)).await;
        !self.is_past(deadline)
    }

    fn is_past(&self, deadline: Instant) -> bool {
        let now = Instant::now();
        if now >= deadline {
            *self.gave_up.lock() = Some(now);
        }
        now >= deadline
    }

    /// Fails without a try for a node that seems gone. The transport goes on probing it.
    async fn call(
        &self,
        node: NodeId,
        request: Request,
        body: Bytes,
        deadline: Instant,
    ) -> Result<(Response, Bytes), Miss> {
        if let Some(reason) = self.shared.transport.suspicion(node) {
            return Err(reason.into());
        }
        let answer = timeout_at(deadline, self.shared.transport.call(node, request, body)).await;
        match answer.unwrap_or(Err(NetError::Silent))? {
            (Response::Map(map), _) => {
                self.adopt(map);
                Err(Miss::NewMap)
            }
            (Response::Full, _) => Err(Miss::Full),
            (Response::OverQuota, _) => Err(Miss::Quota),
            (Response::NotYet, _) => Err(Miss::NotYet),
            (Response::Failed(reason), _) => Err(Miss::Failed(reason)),
            answer => Ok(answer),
        }
    }
}
