//! Accepts connections, and routes what arrives on them. A bad frame ends its connection only.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use weftfs_kv_client::{Client, ProxiedClient};
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::identity::OWNER;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::{
    Admitted, Listening, NetError, Requests, Responder, Service, Stream, admit, sent_bytes,
};
use weftfs_kv_core::platform::disk;
use weftfs_kv_core::wire::{Envelope, Maintenance, PieceOperation, Request, Response};
use weftfs_kv_core::{Access, ClusterFile, NodeId};

use super::admission::{Admission, WritePools};
use super::authorisation::permits;
use super::handshakes::{Eviction, HandshakeQueue};
use crate::progress::Trust;
use crate::stores::{Event, Stores};

/// The limit for holders of the cluster's secret. Other credentials share a second one, so nodes get in.
const MAX_CONNECTIONS: usize = 4096;
const MAP_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type ProxiedClientHandler = Arc<dyn Fn(ProxiedClient) + Send + Sync>;

pub(super) struct Listener {
    pub me: NodeId,
    pub cluster: Arc<ClusterFile>,
    pub map: watch::Receiver<Arc<ClusterMap>>,
    pub trust: watch::Receiver<Trust>,
    pub events: UnboundedSender<Event>,
    pub folder: PathBuf,
    pub stores: Stores,
    pub pools: WritePools,
    pub proxied: ProxiedClientHandler,
    /// Made when a request first needs it.
    pub client: OnceLock<Client>,
}

fn count_refusal(reason: &'static str) {
    metrics::counter!("weftfs_node_refusals_total", "reason" => reason).increment(1);
}

impl Listener {
    pub async fn run(self, socket: Listening) -> Infallible {
        let (listener, mut connections) = (Arc::new(self), JoinSet::new());
        let slots = [MAX_CONNECTIONS; 2].map(|it| Arc::new(Semaphore::new(it)));
        let mut handshakes = HandshakeQueue::default();
        loop {
            while connections.try_join_next().is_some() {}
            match socket.accept().await {
                Ok((stream, from)) => {
                    let (listener, slots) = (listener.clone(), slots.clone());
                    let eviction = handshakes.enter(from.ip());
                    connections.spawn(async move {
                        match listener.serve(stream, eviction, slots).await {
                            Ok(()) | Err(NetError::Closed) => {}
                            Err(error) => listener.complain(from, &error),
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    /// Counts a refused connection. It logs once a second at most, so that retries can't fill the disk.
    fn complain(&self, from: SocketAddr, error: &NetError) {
        static LAST_SECOND: AtomicU64 = AtomicU64::new(0);
        count_refusal(match error {
            NetError::Credential => "credential",
            NetError::Crowded => "connections",
            _ => "protocol",
        });
        let second = now_micros() / 1_000_000;
        if LAST_SECOND.swap(second, Ordering::Relaxed) != second {
            tracing::warn!(%from, "closed a connection: {error}");
        }
    }

    async fn serve(
        &self,
        socket: Stream,
        eviction: Eviction,
        [owners, others]: [Arc<Semaphore>; 2],
    ) -> Result<(), NetError> {
        let is_valid = |credential| self.map.borrow().knows_credential(credential);
        let Admitted { stream, service, credential, wire } = tokio::select! {
            admitted = admit(socket, &self.cluster, self.me, is_valid) => admitted?,
            _ = eviction => return Err(NetError::Crowded),
        };
        let slots = if credential == OWNER { owners } else { others };
        let slot = slots.try_acquire_owned().map_err(|_| NetError::Crowded)?;
        match service {
            Service::Store => self.serve_client(Requests::new(stream), credential, wire).await,
            Service::Peer => {
                let mut requests = Requests::new(stream);
                loop {
                    let (envelope, _, responder) = requests.next::<Envelope>().await?;
                    if envelope.content.wire() > wire {
                        return Err(NetError::Malformed("message of a later wire version"));
                    }
                    if wire < self.map.borrow().oldest_peer_wire() {
                        return Err(NetError::Malformed(
                            "a node below the cluster's feature level",
                        ));
                    }
                    self.pass(Event::Peer(envelope, responder))?;
                }
            }
            Service::Guest => {
                let access = self.map.borrow().grants.get(&credential).map(|it| it.access);
                let cluster = match access {
                    None if credential == OWNER => Some(ClusterFile::clone(&self.cluster)),
                    access => {
                        access.and_then(|it| self.cluster.for_credential(credential, it).ok())
                    }
                };
                let cluster = cluster.ok_or(NetError::Credential)?;
                (self.proxied)(ProxiedClient::new(stream, cluster, slot, wire));
                Ok(())
            }
        }
    }

    async fn serve_client(
        &self,
        mut requests: Requests,
        credential: u32,
        wire: u16,
    ) -> Result<(), NetError> {
        let mut trust = self.trust.clone();
        trust.wait_for(|trust| *trust != Trust::Checking).await.map_err(|_| NetError::Closed)?;
        let mut admission = Admission::new(&self.pools);
        loop {
            let (mut request, body, mut responder) = requests.next::<Request>().await?;
            if !request.is_within_limits() {
                return Err(NetError::Malformed("request past the limits"));
            }
            if request.wire() > wire {
                return Err(NetError::Malformed("request of a later wire version"));
            }
            let span = tracing::debug_span!("request", kind = request.kind(), credential);
            responder.set_span(span.clone());
            let Ok(room) = admission.admit(&request, responder.size_bytes()).await else {
                count_refusal("memory");
                responder.send(&Response::NotYet, Bytes::new());
                continue;
            };
            room.into_iter().for_each(|room| responder.hold(room));
            if !self.map.borrow().knows_credential(credential) {
                return Err(NetError::Credential);
            }
            if let Request::Piece { operation: PieceOperation::Put { is_repair, .. }, .. } =
                &mut request
            {
                // Only an administrator may flag a put as a repair, because repairs are exempt from the quota.
                let access = self.map.borrow().grants.get(&credential).map(|it| it.access);
                *is_repair &= credential == OWNER || access == Some(Access::Admin);
            }
            metrics::counter!("weftfs_node_requests_total", "kind" => request.kind()).increment(1);
            if permits(&self.map.borrow(), credential, &request) {
                span.in_scope(|| self.route(request, body, responder, wire))?;
            } else {
                count_refusal("access");
                responder.send(
                    &Response::Failed("the credential doesn't allow that".to_owned()),
                    Bytes::new(),
                );
            }
        }
    }

    fn route(
        &self,
        request: Request,
        body: Bytes,
        responder: Responder,
        wire: u16,
    ) -> Result<(), NetError> {
        // The map stays borrowed until the request is queued, so that no thread gets it after a newer map.
        let map = self.map.borrow();
        let is_outdated = request.map_version().is_some_and(|version| version < map.version);
        let Stores { blocks, eventual, registers, .. } = &self.stores;
        match if is_outdated { Request::Map } else { request } {
            Request::Map => responder.send(&Response::Map(map.for_wire(wire)), Bytes::new()),
            request if !self.is_ready_for(&map, &request) => {
                responder.send(&Response::NotYet, Bytes::new());
            }
            Request::Ping => self.pass(Event::Ping(responder))?,
            Request::Report => self.pass(Event::Report(wire, responder))?,
            Request::Digest { group, from, at } => {
                self.pass(Event::Digest(group, from, at, responder))?
            }
            Request::Clock => responder.send(&Response::Clock(now_micros()), Bytes::new()),
            Request::Footprint => {
                let folder = self.folder.clone();
                blocks.read(responder, move |_| {
                    let (disk_bytes, sent_bytes) = (disk().allocated_bytes(&folder), sent_bytes());
                    Ok((Response::Footprint { disk_bytes, sent_bytes }, Bytes::new()))
                });
            }
            Request::Records { group, operation, .. } => {
                self.pass(Event::Records(group, operation, responder))?
            }
            Request::Value { group, name, .. } => {
                self.pass(Event::Value(group, name, responder))?
            }
            Request::Piece { piece, operation, .. } => {
                blocks.serve(piece, operation, body, responder)
            }
            Request::Eventual { group, operation, .. } => {
                let is_settled = map.is_eventual(group.volume)
                    && map.slot_of(group.into(), self.me).is_some()
                    && map.joining(group.into(), self.me).is_none();
                eventual.serve(group, is_settled, operation, responder);
            }
            Request::Register { volume, operation, .. } => {
                registers.serve(volume, operation, body, responder);
            }
            Request::Collect { volume, step } => {
                let client = self
                    .client
                    .get_or_init(|| Client::over_tcp(&self.cluster, map.clone(), MAP_TIMEOUT));
                client.router().adopt(map.clone());
                let volume = client.volume_by_id(volume);
                tokio::spawn(async move {
                    let epoch = async { volume?.record_step(step).await }.await;
                    responder.send(
                        &epoch.map_or_else(|it| Response::Failed(it.to_string()), Response::Epoch),
                        Bytes::new(),
                    );
                });
            }
            Request::Maintenance { map_version, volume, operation } => match operation {
                Maintenance::List { first, last } => {
                    blocks.list((map_version, volume), (first, last), responder)
                }
                Maintenance::Find { blocks: hashes, verify } => {
                    blocks.find(volume, hashes, verify, responder)
                }
                Maintenance::Delete { pieces, horizon } => {
                    blocks.sweep(volume, pieces, horizon, responder)
                }
                Maintenance::Elements(read) => registers.read_in_turn(volume, read, responder),
            },
        }
        Ok(())
    }

    /// Whether the node can serve `request` now. It accepts no data that its own map would have it discard.
    /// Until a peer confirms that it has lost nothing, it joins no quorum that must overlap every write.
    fn is_ready_for(&self, map: &ClusterMap, request: &Request) -> bool {
        let is_confirmed = || *self.trust.borrow() == Trust::Confirmed;
        match request {
            Request::Register { .. }
            | Request::Maintenance { operation: Maintenance::Elements(_), .. }
                if !is_confirmed() =>
            {
                false
            }
            Request::Eventual { group, .. } if !is_confirmed() => {
                let quorums = map.volumes.get(&group.volume).and_then(|it| it.info.quorums());
                quorums.is_none_or(|it| it.n() == 1 || it.r() + it.w() <= it.n())
            }
            Request::Maintenance { map_version, .. } => *map_version == map.version,
            Request::Piece { operation: PieceOperation::Read(_), .. } => true,
            Request::Piece { piece, .. } => {
                map.volumes.contains_key(&piece.volume) && !map.is_stray(self.me, *piece)
            }
            Request::Register { volume, .. } if !map.has_registers(*volume) => false,
            Request::Register { volume, operation, .. } => operation.name().is_none_or(|name| {
                let Some(pg) = map.pg_of_key(*volume, name) else { return false };
                let filled = || self.stores.checkpoint.read(|it| it.filled.get(&pg).copied());
                map.slot_of(pg, self.me).is_some()
                    && map.joining(pg, self.me).is_none_or(|since| filled() == Some(since))
            }),
            _ => true,
        }
    }

    fn pass(&self, event: Event) -> Result<(), NetError> {
        self.events.send(event).map_err(|_| NetError::Closed)
    }
}
