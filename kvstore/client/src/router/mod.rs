//! The router: it sends each request straight to the right node, by its copy of the cluster map.
//!
//! Every protocol of the client reaches nodes only through a [`Router`], and time only through tokio's
//! clock. [`Partitions`] says which partition a key belongs to. A [`Miss`] is the failure of one node,
//! after which a protocol usually tries another.

pub(crate) mod clock;
pub(crate) mod links;
mod pace;
mod partitions;
pub(crate) mod reports;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::{Mutex, RwLock};
use rand::seq::IndexedRandom;
use tokio::time::{Instant, timeout_at};
use weftfs_kv_core::identity::OWNER;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::{NetError, locate};
use weftfs_kv_core::wire::raft::{Operation, Query};
use weftfs_kv_core::wire::{Maintenance, Request, Response};
use weftfs_kv_core::{Access, Address, ClusterFile, Error, Failures, NodeId, check_cpu};

use self::links::Links;
use self::pace::Pace;
pub(crate) use self::partitions::{Partitions, Shares, replicas_of};

/// The pause before nodes that have all just failed are asked again.
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(40);
/// Sites whose round-trip times differ by less than this count as equally near.
pub(crate) const NEARER: Duration = Duration::from_millis(2);
/// The distance assumed for a site that has not answered yet. The first site to answer is a near one.
const UNHEARD: Duration = Duration::from_secs(1);
/// The shortened timeout of a call that starts within this long after another has timed out.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(3);
/// The timeout of one attempt. A live leader answers, or steps down, well within it.
pub(crate) const ATTEMPT: Duration = Duration::from_secs(5);
/// How long to wait for a node to get a new map. A node that is up needs far less.
const MAP_WAIT: Duration = Duration::from_secs(3);
const MAP_CHECK_PAUSE: Duration = Duration::from_secs(2);

/// How a router reaches nodes: over TCP, or through a test's stand-in.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends a request. It fails, rather than waits, once the node seems down.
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

    /// The address at which the node is dialled, if it is reached by one.
    fn address(&self, _node: NodeId) -> Option<Address> {
        None
    }

    /// Learns the addresses of a newer map.
    fn follow(&self, map: &ClusterMap);

    /// The id of the credential that the transport connects with.
    fn credential(&self) -> u32 {
        OWNER
    }
}

/// Why one node gave no useful answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Miss {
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
    #[error("has yet to get the map or its data, or has too many writes waiting")]
    NotYet,
    #[error("over the quota")]
    Quota,
    #[error("is slow")]
    Slow,
}

impl Miss {
    /// Whether the request may have been carried out all the same.
    pub(crate) fn may_have_arrived(&self) -> bool {
        !matches!(self, Self::NewMap | Self::NoReplica | Self::NotYet)
    }
}

struct Shared {
    /// A random client id, new for each connection. Raft groups deduplicate its commands under it.
    id: u64,
    uniques: AtomicU64,
    transport: Arc<dyn Transport>,
    map: RwLock<Arc<ClusterMap>>,
    pace: Pace,
}

/// The map and the connections to the nodes, with a timeout for calls. Clones share all of it.
#[derive(Clone)]
pub struct Router {
    shared: Arc<Shared>,
    timeout: Duration,
    /// When a call last ran out of time.
    gave_up: Arc<Mutex<Option<Instant>>>,
}

/// Keeps the map current while any of its nodes seems down.
///
/// A client otherwise learns of a new map only from the nodes that it calls. If all of a partition's nodes
/// were replaced while it was idle, it would go on calling those, and never hear of their successors.
async fn follow_map(shared: Weak<Shared>) {
    loop {
        tokio::time::sleep(MAP_CHECK_PAUSE).await;
        let Some(shared) = shared.upgrade() else { return };
        let router = Router { shared, timeout: ATTEMPT, gave_up: Arc::default() };
        let map = router.map();
        let members = map.nodes.keys().copied().filter(|node| !map.is_removed(*node));
        let (up, down): (Vec<_>, Vec<_>) = members.partition(|node| router.seems_up(*node));
        let Some(&node) = up.choose(&mut rand::rng()).filter(|_| !down.is_empty()) else {
            continue;
        };
        // A node sends its map in answer to any outdated request, and this one costs little otherwise.
        let operation = Operation::Read(Query::Get(Vec::new()));
        let request = Request::Records { map_version: map.version, group: GroupId::MAP, operation };
        let _ = router.call(node, request, Bytes::new(), router.deadline()).await;
    }
}

impl Router {
    /// Returns as soon as one node has sent its map, and fails if none does.
    pub async fn connect(cluster: &ClusterFile, timeout: Duration) -> Result<Self, Error> {
        check_cpu()?;
        let links = Links::new(cluster);
        let ask = |node| {
            let links = &links;
            async move {
                // A first lookup may take longer than a call waits for a silent node.
                let address = &cluster.addresses()[&node];
                let numeric = match locate(address).await {
                    Ok(numeric) => numeric,
                    Err(error) => return (node, None, Err(NetError::from(error))),
                };
                let map = |node| links.call(node, Request::Map, Bytes::new());
                match map(node).await {
                    // The cluster file predates the replacement of that node.
                    Err(NetError::OtherNode(other)) if !cluster.nodes().contains_key(&other) => {
                        links.add([(&other, address)]);
                        (node, Some(numeric), map(other).await)
                    }
                    answer => (node, Some(numeric), answer),
                }
            }
        };
        let mut answers: FuturesUnordered<_> = cluster.nodes().keys().copied().map(ask).collect();
        let (mut failures, mut refused) = (Failures::default(), None);
        while let Some((node, numeric, answer)) = answers.next().await {
            match answer {
                Ok((Response::Map(map), _)) if map.is_sound() => {
                    let router = Self::new(rand::random(), links.clone(), map, timeout);
                    tokio::spawn(follow_map(Arc::downgrade(&router.shared)));
                    return Ok(router);
                }
                Ok((Response::Failed(reason), _)) => failures.note(node, reason),
                Ok(_) => failures.note(node, Miss::Unexpected),
                Err(NetError::Credential) => refused = numeric,
                Err(error) => failures.note(node, error),
            }
        }
        Err(refused.map_or(Error::Unreachable(failures), Error::Credential))
    }

    /// Starts from a map that the caller has. It connects to each node on first use.
    pub fn over_tcp(cluster: &ClusterFile, map: Arc<ClusterMap>, timeout: Duration) -> Self {
        Self::new(rand::random(), Links::new(cluster), map, timeout)
    }

    /// `id` must be random, as Raft groups deduplicate this client's commands under it.
    pub fn new(
        id: u64,
        transport: Arc<dyn Transport>,
        map: Arc<ClusterMap>,
        timeout: Duration,
    ) -> Self {
        transport.follow(&map);
        let shared =
            Shared { id, uniques: id.into(), transport, map: map.into(), pace: Pace::default() };
        Self { shared: shared.into(), timeout, gave_up: Arc::default() }
    }

    pub(crate) fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout, gave_up: Arc::default() }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn id(&self) -> u64 {
        self.shared.id
    }

    pub(crate) fn pace(&self) -> &Pace {
        &self.shared.pace
    }

    /// Why the node seems to be down, if it does.
    pub(crate) fn suspicion(&self, node: NodeId) -> Option<NetError> {
        self.shared.transport.suspicion(node)
    }

    /// The node's address, if this client dials it by a host name.
    pub(crate) fn name(&self, node: NodeId) -> Option<Address> {
        self.shared.transport.address(node).filter(|address| address.host_name().is_some())
    }

    /// Whether nothing suggests that the node is down.
    pub fn seems_up(&self, node: NodeId) -> bool {
        self.suspicion(node).is_none()
    }

    /// The round-trip time to each node's site. Nodes without a site label are all at zero.
    pub fn distances(&self, map: &ClusterMap, nodes: &[NodeId]) -> Vec<Duration> {
        let of_site = |site| {
            let there = map.extras.labels.keys().filter(|it| map.site(**it) == Some(site));
            there.filter_map(|it| self.shared.transport.distance(*it)).min().unwrap_or(UNHEARD)
        };
        nodes.iter().map(|node| map.site(*node).map(of_site).unwrap_or_default()).collect()
    }

    /// The newest cluster map that this client has seen.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.shared.map.read().clone()
    }

    /// A number that this client never gets twice, and that no other client is likely to get.
    pub fn unique(&self) -> u64 {
        self.shared.uniques.fetch_add(1, Ordering::Relaxed)
    }

    /// Takes `map` if it is newer.
    pub fn adopt(&self, map: Arc<ClusterMap>) {
        let mut current = self.shared.map.write();
        if map.supersedes(&current) {
            self.shared.transport.follow(&map);
            *current = map;
        }
    }

    /// Takes `node`'s map if that is newer.
    pub async fn refresh_map(&self, node: NodeId) {
        let _ = self.call(node, Request::Map, Bytes::new(), self.deadline()).await;
    }

    /// How long a call that starts now may take.
    pub fn time_limit(&self) -> Duration {
        self.timeout.min(Duration::from_hours(24 * 365))
    }

    /// When a call that starts now runs out of time.
    pub fn deadline(&self) -> Instant {
        let outage = self.gave_up.lock().is_some_and(|at| at.elapsed() < OUTAGE_TIMEOUT);
        Instant::now() + if outage { self.timeout.min(OUTAGE_TIMEOUT) } else { self.time_limit() }
    }

    /// Waits before another try, or returns false if there is no time for one.
    pub async fn pause(&self, length: Duration, deadline: Instant) -> bool {
        tokio::time::sleep_until(deadline.min(Instant::now() + length)).await;
        !self.is_past(deadline)
    }

    /// Whether `deadline` has passed. If so, the calls that follow closely get a shorter timeout.
    pub fn is_past(&self, deadline: Instant) -> bool {
        let now = Instant::now();
        if now >= deadline {
            *self.gave_up.lock() = Some(now);
        }
        now >= deadline
    }

    /// Sends one request. It fails at once for a node that seems down, which the transport goes on probing.
    pub async fn call(
        &self,
        node: NodeId,
        request: Request,
        body: Bytes,
        deadline: Instant,
    ) -> Result<(Response, Bytes), Miss> {
        if let Some(reason) = self.suspicion(node) {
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

    /// Whether this client holds the cluster's own secret.
    pub fn is_owner(&self) -> bool {
        self.shared.transport.credential() == OWNER
    }

    /// What this client's credential allows on the volume.
    pub fn access(&self, volume: VolumeId) -> Option<Access> {
        self.shared.map.read().access(self.shared.transport.credential(), volume)
    }

    /// Fails unless the credential has `access`. Nodes check too, but their refusal would be retried in vain.
    pub fn require(
        &self,
        volume: VolumeId,
        access: Access,
        what: &'static str,
    ) -> Result<(), Error> {
        if self.access(volume) >= Some(access) { Ok(()) } else { Err(Error::Denied(what)) }
    }

    /// Sends a maintenance request, and retries until the node and this client have the same map.
    pub async fn maintenance(
        &self,
        node: NodeId,
        volume: VolumeId,
        operation: Maintenance,
    ) -> Result<(Response, Bytes), Miss> {
        let (start, deadline) = (Instant::now(), Instant::now() + self.time_limit());
        loop {
            let map_version = self.map().version;
            let request =
                Request::Maintenance { map_version, volume, operation: operation.clone() };
            match self.call(node, request, Bytes::new(), deadline).await {
                Err(Miss::NewMap) if self.map().version > map_version => {}
                Err(Miss::NotYet) if start.elapsed() < MAP_WAIT => {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                answer => return answer,
            }
        }
    }
}
