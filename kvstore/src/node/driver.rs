//! The task that feeds the Raft groups and the gossip, and carries out what they ask for.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, mpsc};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::watch;
use tokio::time::MissedTickBehavior;

use super::blocks::Blocks;
use super::eventual::{Eventual, Job};
use super::peers::Peers;
use crate::disk::Folder;
use crate::eventual::Message;
use crate::gossip::Gossip;
use crate::ids::GroupId;
use crate::map::ClusterMap;
use crate::net::Responder;
use crate::records::{Answer, LogWrite, Operation, Replicas, TICK, Ticket};
use crate::wire::{Envelope, NodeReport, PeerContent, Response};
use crate::{ClusterFile, NodeError, NodeId};

const EVENTS_PER_DRAIN: usize = 256;

/// The queue of these is bounded by the [`Responder`]s in it: a connection has only so many.
pub(super) enum Event {
    Ping(Responder),
    Report(Responder),
    Records(GroupId, Operation, Responder),
    Peer(Envelope, Responder),
    /// To be sent for the eventual replicas, which stop pushing to a node that is slow to answer.
    Eventual(BTreeMap<NodeId, Vec<(GroupId, Message)>>),
    Persisted(u64),
    Failed(NodeError),
}

pub(super) struct Driver<'a> {
    folder: &'a Folder,
    replicas: Replicas,
    gossip: Gossip,
    peers: Peers,
    log: mpsc::Sender<LogWrite>,
    blocks: Blocks,
    eventual: Eventual,
    map: watch::Sender<Arc<ClusterMap>>,
    waiting: HashMap<Ticket, Responder>,
    last_ticket: Ticket,
}

impl<'a> Driver<'a> {
    pub fn new(
        folder: &'a Folder,
        cluster: Arc<ClusterFile>,
        replicas: Replicas,
        log: mpsc::Sender<LogWrite>,
        blocks: Blocks,
        eventual: Eventual,
        map: watch::Sender<Arc<ClusterMap>>,
    ) -> Self {
        let life = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let gossip = Gossip::new(folder.node, life as u64, replicas.map().nodes.len());
        let peers = Peers::new(folder.node, cluster);
        Self {
            folder,
            replicas,
            gossip,
            peers,
            log,
            blocks,
            eventual,
            map,
            waiting: HashMap::new(),
            last_ticket: 0,
        }
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<Event>) -> NodeError {
        let mut ticks = tokio::time::interval(TICK);
        // A node that was paused must not take the pause for silence from its leader.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut events = Vec::new();
        loop {
            let step = tokio::select! {
                _ = inbox.recv_many(&mut events, EVENTS_PER_DRAIN) => {
                    events.drain(..).try_for_each(|event| self.handle(event))
                }
                _ = ticks.tick() => {
                    self.gossip.tick(self.replicas.map());
                    let map = self.replicas.map();
                    if map.volumes.keys().any(|volume| map.is_eventual(*volume)) {
                        self.eventual.queue(Job::Tick);
                    }
                    self.replicas.tick()
                }
            };
            if let Err(error) = step.and_then(|()| self.flush()) {
                return error;
            }
        }
    }

    fn handle(&mut self, event: Event) -> Result<(), NodeError> {
        match event {
            Event::Ping(responder) => {
                responder
                    .send(&Response::Pong(self.gossip.down(self.replicas.map())), Bytes::new());
            }
            Event::Report(responder) if self.replicas.is_stalled() => {
                responder.send(&Response::Failed("its disk has stalled".to_owned()), Bytes::new());
            }
            Event::Report(responder) => {
                let report = NodeReport {
                    map_version: self.replicas.map().version,
                    leading: [self.replicas.reports(), self.eventual.reports()].concat(),
                    disk: self.folder.disk()?,
                    volumes: self.blocks.pieces.usage(),
                };
                responder.send(&Response::Report(report), Bytes::new());
            }
            Event::Records(group, operation, responder) => {
                self.last_ticket += 1;
                self.waiting.insert(self.last_ticket, responder);
                self.replicas.request(self.last_ticket, group, operation)?;
            }
            Event::Peer(envelope, in_hand) => self.open(envelope, in_hand)?,
            Event::Eventual(messages) => {
                for (to, messages) in messages {
                    self.peers.send_all(self.replicas.map(), to, messages, PeerContent::Eventual);
                }
            }
            Event::Persisted(write) => self.replicas.persisted(write)?,
            Event::Failed(error) => return Err(error),
        }
        Ok(())
    }

    fn open(&mut self, envelope: Envelope, in_hand: Responder) -> Result<(), NodeError> {
        let Envelope { from, map_version, content } = envelope;
        self.peers.heard(self.replicas.map(), from, map_version);
        match content {
            PeerContent::Groups(messages) => {
                for (group, message) in messages {
                    self.replicas.receive(from, group, message)?;
                }
            }
            PeerContent::Gossip(packet) => self.gossip.receive(&packet),
            PeerContent::Map(map) => self.replicas.learn_map(map),
            PeerContent::Eventual(messages) => {
                self.eventual.queue(Job::Messages(from, messages, in_hand))
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), NodeError> {
        let output = self.replicas.drain()?;
        let map = self.replicas.map();
        if map.version != self.map.borrow().version {
            self.blocks.follow(map.clone());
            self.eventual.queue(Job::Follow(map.clone()));
            self.map.send_replace(map.clone());
        }
        for (ticket, answer) in output.answers {
            if let Some(responder) = self.waiting.remove(&ticket) {
                // A caller that is far behind with its answers is told to read again.
                let is_read = matches!(answer, Answer::Values(..) | Answer::Page(..));
                let answer =
                    if is_read && !responder.has_room() { Answer::Deposed } else { answer };
                responder.send(&Response::Records(answer), Bytes::new());
            }
        }
        for (to, messages) in output.messages {
            self.peers.send_all(map, to, messages, PeerContent::Groups);
        }
        for (to, packet) in self.gossip.drain() {
            self.peers.send(map, to, PeerContent::Gossip(packet));
        }
        if !output.log.records.is_empty() {
            // If the thread is gone, its reason is on its way as an event.
            let _ = self.log.send(output.log);
        }
        Ok(())
    }
}
