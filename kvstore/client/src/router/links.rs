//! The client's TCP connections, and its failure detector.
//!
//! A **link** to a node has two connections, or **lanes**, so that a record never queues behind block data. A
//! node is suspected when a connection fails, when it leaves a ping unanswered, or when gossip says so. A
//! suspect is pinged until it answers.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep, timeout};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::{Caller, Dialed, NetError, Service, negotiate};
use weftfs_kv_core::wire::{Request, Response};
use weftfs_kv_core::{Address, ClusterFile, NodeId};

use super::Transport;

/// When a call has waited this long, its node is pinged.
const CHECK_AFTER: Duration = Duration::from_millis(400);
const PING_TIMEOUT: Duration = Duration::from_millis(1600);
/// A connection with calls waiting and no answer for this long is dropped, though pings get through.
const STALL: Duration = Duration::from_secs(10);
const PROBE_PAUSE: Duration = Duration::from_millis(100);
const GOSSIP_PAUSE: Duration = Duration::from_secs(2);

struct Connection {
    caller: Caller<Response>,
    wire: u16,
}

#[derive(Default)]
struct Lane {
    connection: Mutex<Option<Arc<Connection>>>,
    dialing: tokio::sync::Mutex<()>,
    answered: Mutex<Option<Instant>>,
}

impl Lane {
    fn open(&self) -> Option<Arc<Connection>> {
        self.connection.lock().clone().filter(|it| it.caller.is_open())
    }

    fn abandon(&self) {
        self.connection.lock().take().inspect(|it| it.caller.close(NetError::Silent));
    }

    fn answered_within(&self, span: Duration) -> bool {
        self.answered.lock().is_some_and(|at| at.elapsed() < span)
    }
}

struct Link {
    node: NodeId,
    address: Mutex<Address>,
    cluster: Arc<ClusterFile>,
    records: Lane,
    blocks: Lane,
    pinging: tokio::sync::Mutex<()>,
    suspicion: Mutex<Option<NetError>>,
    distance: Mutex<Option<Duration>>,
}

impl Link {
    async fn connect(&self, lane: &Lane) -> Result<Arc<Connection>, NetError> {
        if let Some(connection) = lane.open() {
            return Ok(connection);
        }
        let _alone = lane.dialing.lock().await;
        if let Some(connection) = lane.open() {
            return Ok(connection);
        }
        let address = self.address.lock().clone();
        let Dialed { stream, wire, .. } =
            negotiate(&address, Some(self.node), &self.cluster, Service::Store).await?;
        // An abandoned request must not be delivered when the network is back.
        stream.drop_unsent_at_close()?;
        let connection = Connection { caller: Caller::new(stream), wire };
        Ok(lane.connection.lock().insert(connection.into()).clone())
    }

    async fn exchange(
        &self,
        lane: &Lane,
        request: &Request,
        body: Bytes,
    ) -> Result<(Response, Bytes), NetError> {
        let (connection, start) = (self.connect(lane).await?, Instant::now());
        if request.wire() > connection.wire {
            let reason = format!("wire version {} lacks the request", connection.wire);
            return Ok((Response::Failed(reason), Bytes::new()));
        }
        let answer = connection.caller.call(request, body).await?;
        if matches!(request, Request::Ping | Request::Map) {
            // The estimate at most doubles, so that one slow answer can't distort it.
            let mut distance = self.distance.lock();
            *distance = Some(start.elapsed().min(distance.map_or(Duration::MAX, |it| 2 * it)));
        }
        *lane.answered.lock() = Some(Instant::now());
        Ok(answer)
    }

    /// Returns the nodes that this one thinks are down.
    async fn ping(&self) -> Result<Vec<NodeId>, NetError> {
        let ping =
            timeout(PING_TIMEOUT, self.exchange(&self.records, &Request::Ping, Bytes::new()));
        match ping.await {
            Ok(Ok((Response::Pong(down), _))) => Ok(down),
            Ok(Ok((Response::Failed(reason), _))) => Err(NetError::Unfit(reason.into())),
            Ok(Ok(_)) => Err(NetError::Malformed("unexpected answer")),
            Ok(Err(error)) => Err(error),
            Err(_) => {
                [&self.records, &self.blocks].into_iter().for_each(Lane::abandon);
                Err(NetError::Silent)
            }
        }
    }

    /// Completes when a call that starts now on `lane` should be given up. `on_silence` is called
    /// when the node has to be pinged.
    async fn watch(&self, lane: &Lane, on_silence: impl Fn()) -> NetError {
        let start = Instant::now();
        loop {
            sleep(CHECK_AFTER).await;
            if start.elapsed() > STALL && !lane.answered_within(STALL) {
                lane.abandon();
                return NetError::Silent;
            }
            if let Some(reason) = self.suspicion.lock().clone() {
                return reason;
            }
            if !self.records.answered_within(CHECK_AFTER)
                && let Ok(_alone) = self.pinging.try_lock()
            {
                on_silence();
                if let Err(error) = self.ping().await {
                    return error;
                }
            }
        }
    }

    fn suspect(self: &Arc<Self>, reason: NetError) {
        if self.suspicion.lock().replace(reason).is_some() {
            return;
        }
        let link = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(link) = link.upgrade() {
                let failure = link.ping().await.err();
                let recovered = failure.is_none();
                *link.suspicion.lock() = failure;
                if recovered {
                    return;
                }
                sleep(PROBE_PAUSE).await;
            }
        });
    }
}

pub(crate) struct Links {
    cluster: Arc<ClusterFile>,
    links: RwLock<HashMap<NodeId, Arc<Link>>>,
    pinged_all_at: Mutex<Option<Instant>>,
}

impl Links {
    pub fn new(cluster: &ClusterFile) -> Arc<Self> {
        let (links, pinged_all_at) = Default::default();
        let links = Arc::new(Self { cluster: cluster.clone().into(), links, pinged_all_at });
        links.add(cluster.addresses());
        tokio::spawn(follow_gossip(Arc::downgrade(&links)));
        links
    }

    /// Adds a link to each node that has none. An existing link only takes a host name.
    pub fn add<'a>(&self, nodes: impl IntoIterator<Item = (&'a NodeId, &'a Address)>) {
        let mut links = self.links.write();
        for (&node, address) in nodes {
            let link = links.entry(node).or_insert_with(|| {
                let (records, blocks, pinging, suspicion, distance) = Default::default();
                let cluster = self.cluster.clone();
                Arc::new(Link {
                    node,
                    address: address.clone().into(),
                    cluster,
                    records,
                    blocks,
                    pinging,
                    suspicion,
                    distance,
                })
            });
            if address.host_name().is_some() {
                link.address.lock().clone_from(address);
            }
        }
    }

    fn link(&self, node: NodeId) -> Option<Arc<Link>> {
        self.links.read().get(&node).cloned()
    }

    /// Pings every node that has been quiet. A network partition silences several at once, and a call that
    /// tries them in turn would otherwise wait for each.
    fn ping_quiet_nodes(&self) {
        let mut pinged_at = self.pinged_all_at.lock();
        if pinged_at.is_some_and(|at| at.elapsed() < GOSSIP_PAUSE) {
            return;
        }
        *pinged_at = Some(Instant::now());
        let is_quiet = |link: &&Arc<Link>| {
            link.suspicion.lock().is_none() && !link.records.answered_within(CHECK_AFTER)
        };
        for link in self.links.read().values().filter(is_quiet).cloned() {
            tokio::spawn(async move {
                if let Ok(_alone) = link.pinging.try_lock()
                    && let Err(error) = link.ping().await
                {
                    link.suspect(error);
                }
            });
        }
    }
}

/// Periodically asks a random node which nodes are down, so that calls avoid them without timing out first.
async fn follow_gossip(links: Weak<Links>) {
    loop {
        sleep(GOSSIP_PAUSE).await;
        let Some(links) = links.upgrade() else { return };
        let trusted = |link: &&Arc<Link>| link.suspicion.lock().is_none();
        let chosen = links.links.read().values().filter(trusted).choose(&mut rand::rng()).cloned();
        let Some(link) = chosen else { continue };
        match link.ping().await {
            Ok(down) => {
                let named = down.into_iter().filter_map(|node| links.link(node));
                let unheard = named.filter(|link| !link.records.answered_within(GOSSIP_PAUSE));
                unheard.for_each(|link| link.suspect(NetError::Silent));
            }
            Err(error) => link.suspect(error),
        }
    }
}

#[async_trait]
impl Transport for Links {
    async fn call(
        &self,
        node: NodeId,
        request: Request,
        body: Bytes,
    ) -> Result<(Response, Bytes), NetError> {
        let link = self.link(node).ok_or(NetError::Removed)?;
        let lane = if request.is_bulky() { &link.blocks } else { &link.records };
        let answer = tokio::select! {
            biased;
            answer = link.exchange(lane, &request, body) => answer,
            error = link.watch(lane, || self.ping_quiet_nodes()) => Err(error),
        };
        answer.inspect_err(|error| link.suspect(error.clone()))
    }

    fn suspicion(&self, node: NodeId) -> Option<NetError> {
        self.links
            .read()
            .get(&node)
            .map_or(Some(NetError::Removed), |it| it.suspicion.lock().clone())
    }

    fn distance(&self, node: NodeId) -> Option<Duration> {
        let distance = *self.link(node)?.distance.lock();
        if distance.is_none() {
            self.ping_quiet_nodes();
        }
        distance
    }

    fn address(&self, node: NodeId) -> Option<Address> {
        self.link(node).map(|link| link.address.lock().clone())
    }

    fn credential(&self) -> u32 {
        self.cluster.identity.credential()
    }

    fn follow(&self, map: &ClusterMap) {
        let address = |node: &NodeId| Some((*node, map.address(*node, &self.cluster)?));
        self.add(&map.nodes.keys().filter_map(address).collect::<BTreeMap<_, _>>());
        self.links.write().retain(|node, _| !map.is_removed(*node) || *node > map.last_node);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn nodes_that_fall_silent_together_are_suspected_together() {
        let silent = [(); 4].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let cluster = ClusterFile::generate(&silent.each_ref().map(|it| it.local_addr().unwrap()));
        let links = Links::new(&cluster.unwrap());
        assert!(links.call(NodeId(1), Request::Ping, Bytes::new()).await.is_err());
        sleep(PROBE_PAUSE).await;
        assert!((1..=4).all(|node| links.suspicion(NodeId(node)).is_some()));
    }
}
