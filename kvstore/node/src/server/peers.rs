//! A node's connections to the others. Every protocol copes with lost messages, so what can't
//! be sent now is dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;
use weftfs_kv_core::clock::TICK;
use weftfs_kv_core::encoding::size_bytes;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::{Caller, Dialed, Service, negotiate};
use weftfs_kv_core::release::{SECTIONS_LEVEL, SECTIONS_WIRE};
use weftfs_kv_core::wire::{Envelope, PeerContent};
use weftfs_kv_core::{Address, ClusterFile, NodeId};

use crate::progress::Contact;

const ENVELOPE_BYTES: usize = 2 << 20;
/// A new connection is dialled after this much silence, because TCP is slow to detect a dead one.
const SILENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Link {
    caller: Option<Caller<()>>,
    /// The wire version of `caller`.
    wire: u16,
    dialing: bool,
    has_failed: bool,
    /// The newest message that waits for the connection being made.
    first: Option<Envelope>,
    unanswered_since: Option<Instant>,
    map_offered: Option<Instant>,
}

impl Link {
    /// Sends `envelope`, unless there is no connection or the peer's wire version is too old for it.
    fn tell(&self, mut envelope: Envelope) {
        // Host names are in the map even while the cluster has nodes that can't read sections.
        if let PeerContent::Map(map) = &mut envelope.content
            && map.feature_level() < SECTIONS_LEVEL
        {
            *map = map.for_wire(self.wire);
        }
        if let Some(caller) = self.caller.as_ref().filter(|_| envelope.content.wire() <= self.wire)
        {
            caller.tell(&envelope);
        }
    }
}

pub(super) struct Peers {
    me: NodeId,
    incarnation: u64,
    cluster: Arc<ClusterFile>,
    links: HashMap<NodeId, Arc<Mutex<Link>>>,
}

impl Peers {
    pub fn new(me: NodeId, incarnation: u64, cluster: Arc<ClusterFile>) -> Self {
        Self { me, incarnation, cluster, links: HashMap::new() }
    }

    pub fn contact(&self, node: NodeId) -> Contact {
        match self.links.get(&node).map(|link| link.lock()) {
            Some(link) if link.has_failed => Contact::Unreachable,
            Some(link) if link.caller.is_some() && link.wire < SECTIONS_WIRE => Contact::TooOld,
            _ => Contact::Expected,
        }
    }

    /// Notes a sign of life, and passes the map on to a node that has an older one.
    pub fn heard(&mut self, map: &Arc<ClusterMap>, from: NodeId, its_version: u64) {
        if map.nodes.contains_key(&from) {
            self.links.entry(from).or_default();
        }
        let Some(mut link) = self.links.get(&from).map(|link| link.lock()) else { return };
        link.unanswered_since = None;
        if its_version < map.version && link.map_offered.is_none_or(|at| at.elapsed() > TICK) {
            link.map_offered = Some(Instant::now());
            drop(link);
            self.send(map, from, PeerContent::Map(map.clone()));
        }
    }

    /// Sends `messages` in as few envelopes as the frame limit allows.
    pub fn send_all<M: Serialize>(
        &mut self,
        map: &ClusterMap,
        to: NodeId,
        messages: Vec<M>,
        wrap: fn(Vec<M>) -> PeerContent,
    ) {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for message in messages {
            if bytes > ENVELOPE_BYTES {
                self.send(map, to, wrap(std::mem::take(&mut batch)));
                bytes = 0;
            }
            bytes += size_bytes(&message);
            batch.push(message);
        }
        self.send(map, to, wrap(batch));
    }

    pub fn send(&mut self, map: &ClusterMap, to: NodeId, content: PeerContent) {
        let (from, incarnation, map_version) = (self.me, self.incarnation, map.version);
        let envelope = |content| Envelope { from, incarnation, map_version, content };
        if !map.nodes.contains_key(&to) && !self.cluster.nodes().contains_key(&to) {
            return;
        }
        let shared = self.links.entry(to).or_default();
        let mut link = shared.lock();
        let silent = link.unanswered_since.get_or_insert_with(Instant::now).elapsed() > SILENCE;
        link.caller.take_if(|caller| !caller.is_open());
        match &link.caller {
            Some(_) => link.tell(envelope(content)),
            None => link.first = Some(envelope(content)),
        }
        // A node whose map is older than this node can't answer it, and may know no other that is left.
        if silent
            && link.caller.is_some()
            && link.map_offered.is_none_or(|at| at.elapsed() > SILENCE)
        {
            link.map_offered = Some(Instant::now());
            link.tell(envelope(PeerContent::Map(map.clone().into())));
        }
        if !link.dialing
            && (silent || link.caller.is_none())
            && let Some(address) = map.address(to, &self.cluster)
        {
            link.dialing = true;
            tokio::spawn(connect(shared.clone(), self.cluster.clone(), to, address));
        }
    }
}

async fn connect(
    link: Arc<Mutex<Link>>,
    cluster: Arc<ClusterFile>,
    node: NodeId,
    address: Address,
) {
    match negotiate(&address, Some(node), &cluster, Service::Peer).await {
        Ok(Dialed { stream, wire, .. }) => {
            // Messages from the peer arrive on another connection, so they don't show that this one works.
            let _ = stream.limit_unacknowledged(2 * SILENCE);
            let mut link = link.lock();
            (link.caller, link.wire) = (Some(Caller::new(stream)), wire);
            (link.unanswered_since, link.has_failed) = (None, false);
            if let Some(envelope) = link.first.take() {
                link.tell(envelope);
            }
        }
        _ => {
            link.lock().has_failed = true;
            tokio::time::sleep(TICK / 2).await;
        }
    }
    link.lock().dialing = false;
}
