//! A node's state machines on a memory engine, driven as the real driver drives them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::eventual::Proposal;
use weftfs_kv_core::wire::raft::{Action, Command, CommandId, Operation};
use weftfs_kv_core::wire::{Changeset, Envelope, PeerContent, Request, eventual};
use weftfs_kv_core::{Batch, EngineKind, Key, NodeError, NodeId};

use super::map;
use super::map::{ALONE, EVENTUAL, SHARED};
use crate::eventual::Host;
use crate::gossip::Gossip;
use crate::progress::Tracker;
use crate::raft::{LogRecord, Recovered, Replicas};

const NOW_MICROS: u64 = 1000;

pub struct Member {
    me: NodeId,
    replicas: Replicas,
    host: Host,
    gossip: Gossip,
    tracker: Tracker,
    /// Each write of its Raft log.
    pub log: Vec<Vec<LogRecord>>,
    outbox: Vec<(NodeId, PeerContent)>,
}

impl Member {
    pub fn open(me: NodeId, recovered: Recovered) -> Result<Self, NodeError> {
        let engine = crate::engine::open(EngineKind::Memory, Path::new(""))?;
        let replicas = Replicas::open(me, engine.clone(), recovered)?;
        let host = Host::open(me, engine, replicas.map())?;
        let gossip = Gossip::new(me, EngineKind::Fjall, 1, replicas.map().nodes.len());
        let tracker = Tracker::new(me, Default::default());
        Ok(Self { me, replicas, host, gossip, tracker, log: Vec::new(), outbox: Vec::new() })
    }

    /// A newly created node that has had one tick.
    pub fn new(me: NodeId, map: Arc<ClusterMap>) -> Self {
        let mut recovered = Recovered::default();
        recovered.replay(LogRecord::Map(map)).unwrap();
        let mut member = Self::open(me, recovered).unwrap();
        member.tick().unwrap();
        member
    }

    pub fn tick(&mut self) -> Result<(), NodeError> {
        self.gossip.tick(self.replicas.map());
        self.host.tick()?;
        self.replicas.tick()?;
        self.settle()
    }

    /// Serves a request for Raft or eventual records, and ignores any other.
    pub fn request(&mut self, request: Request) -> Result<(), NodeError> {
        match request {
            Request::Records { group, operation, .. } => {
                self.replicas.request(0, group, operation)?
            }
            Request::Eventual { group, operation, .. } => {
                self.host.request(group, operation, NOW_MICROS).map(drop)?
            }
            _ => {}
        }
        self.settle()
    }

    pub fn receive(&mut self, Envelope { from, content, .. }: Envelope) -> Result<(), NodeError> {
        match content {
            PeerContent::Groups(all) => all
                .into_iter()
                .try_for_each(|(group, it)| self.replicas.receive(from, group, it))?,
            PeerContent::Eventual(all) => {
                all.into_iter().try_for_each(|(group, it)| self.host.receive(from, group, it))?
            }
            PeerContent::Gossip(packet) => self.gossip.receive(&packet),
            PeerContent::Progress(message) => self.tracker.receive(from, message).unwrap_or(()),
            PeerContent::Map(map) => {
                map::consult(&map);
                self.replicas.learn_map(map);
            }
        }
        self.settle()
    }

    fn settle(&mut self) -> Result<(), NodeError> {
        loop {
            let output = self.replicas.drain()?;
            self.post(output.messages, PeerContent::Groups);
            if output.log.records.is_empty() {
                break;
            }
            self.log.push(output.log.records);
            self.replicas.persisted(output.log.number)?;
        }
        if self.host.map_version() != self.replicas.map().version {
            self.host.follow(self.replicas.map())?;
        }
        let (messages, packets) = (self.host.drain()?.messages, self.gossip.drain());
        self.post(messages, PeerContent::Eventual);
        self.post(packets, PeerContent::Gossip);
        Ok(())
    }

    fn post<T>(&mut self, all: impl IntoIterator<Item = (NodeId, T)>, wrap: fn(T) -> PeerContent) {
        self.outbox.extend(all.into_iter().map(|(to, it)| (to, wrap(it))));
    }

    fn sent(&mut self) -> Vec<(NodeId, Envelope)> {
        let (from, map_version) = (self.me, self.replicas.map().version);
        let seal = |(to, content)| (to, Envelope { from, incarnation: 0, map_version, content });
        self.outbox.drain(..).map(seal).collect()
    }
}

pub fn batch() -> Changeset {
    let mut batch = Batch::default();
    batch.expect(Key::new(0, "absent"), None).put(Key::new(0, "key"), "value");
    batch.add(Key::new(0, "count"), 1).delete(Key::new(0, "old"));
    batch.into()
}

pub fn command(group: GroupId, sequence: u64, action: Action) -> Request {
    let id = CommandId { client: 1, sequence };
    let command = Command { id, floor: 1, since: 0, finished: Vec::new(), action };
    Request::Records { map_version: 1, group, operation: Operation::Write(command) }
}

pub fn proposal(attempt: u64) -> Request {
    let proposal = Proposal { batch: batch(), attempt, earlier: vec![9], is_decided: false };
    let operation = eventual::Operation::Commit(proposal);
    Request::Eventual { map_version: 1, group: EVENTUAL, operation }
}

/// Runs the three nodes of the sample map through some writes and then a move. Returns the first node, and
/// the envelopes that it received in each tick.
pub fn sample_run() -> (Member, Vec<Vec<Envelope>>) {
    let (map, mut heard) = (Arc::new(map::sample()), Vec::new());
    let mut members: BTreeMap<_, _> =
        map.nodes.keys().map(|id| (*id, Member::new(*id, map.clone()))).collect();
    for tick in 1..=12 {
        let mut round = Vec::new();
        while let sent = members.values_mut().flat_map(Member::sent).collect::<Vec<_>>()
            && !sent.is_empty()
        {
            for (to, envelope) in sent {
                round.extend((to == NodeId(1)).then(|| envelope.clone()));
                members.get_mut(&to).map(|it| it.receive(envelope)).transpose().unwrap();
            }
        }
        heard.push(round);
        for member in members.values_mut() {
            let commit = |group| command(group, tick, Action::Commit(batch()));
            match tick {
                1 | 2 => [commit(ALONE), commit(SHARED), proposal(tick)]
                    .into_iter()
                    .for_each(|request| member.request(request).unwrap()),
                3 if member.me != NodeId(1) => {
                    member.replicas.learn_map(map::sample_with_moves().into())
                }
                _ => {}
            }
            member.tick().unwrap();
        }
    }
    (members.remove(&NodeId(1)).unwrap(), heard)
}
