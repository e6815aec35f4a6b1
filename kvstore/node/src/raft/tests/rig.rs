//! Five nodes' replicas, joined by a network and disks that a test steps by hand.

use std::collections::BTreeMap;
use std::sync::Arc;

use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::samples::{cluster, volume, with_successor};
use weftfs_kv_core::wire::raft::{Action, Answer, Command, CommandId, Operation, Query, Verdict};
use weftfs_kv_core::wire::replication::GroupMessage;
use weftfs_kv_core::wire::{Changeset, Step};
use weftfs_kv_core::{Key, NodeId, Record};

use crate::engine::LossyEngine;
use crate::raft::*;

pub const GROUP: GroupId = GroupId { volume: VolumeId(1), partition: 0 };

pub struct Member {
    pub replicas: Replicas,
    pub engine: Arc<LossyEngine>,
    pub disk: Vec<LogRecord>,
    unsynced: Vec<LogWrite>,
    pub is_cut_off: bool,
    pub disk_hangs: bool,
}

impl Member {
    fn start(id: NodeId, engine: Arc<LossyEngine>, disk: Vec<LogRecord>) -> Self {
        let mut recovered = Recovered::default();
        disk.iter().for_each(|record| recovered.replay(record.clone()).unwrap());
        let replicas = Replicas::open(id, engine.clone(), recovered).unwrap();
        Self { replicas, engine, disk, unsynced: Vec::new(), is_cut_off: false, disk_hangs: false }
    }

    fn sync(&mut self) {
        for write in std::mem::take(&mut self.unsynced) {
            if write.sync_engine {
                self.replicas.engine().sync().unwrap();
            }
            if write.checkpoint {
                self.disk.clear();
            }
            self.disk.extend(write.records);
            self.replicas.persisted(write.number).unwrap();
        }
    }
}

pub struct Rig {
    pub members: BTreeMap<NodeId, Member>,
    pub answers: BTreeMap<Ticket, Answer>,
    pub chunks_sent: usize,
    last_ticket: Ticket,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(5, "3+2")
    }

    pub fn with(nodes: u32, code: &str) -> Self {
        let mut map = cluster(nodes);
        map.add_volume(volume("v", code)).unwrap();
        let disk = vec![LogRecord::Map(map.clone().into())];
        let member = |id: &NodeId| (*id, Member::start(*id, Arc::default(), disk.clone()));
        let members = map.nodes.keys().map(member).collect();
        let mut rig = Self { members, answers: BTreeMap::new(), chunks_sent: 0, last_ticket: 0 };
        rig.run(5);
        rig
    }

    /// The replicas of [`GROUP`], in order of preference.
    pub fn ranks(&self) -> [NodeId; 5] {
        self.members[&NodeId(1)].replicas.map().replicas(GROUP).unwrap().try_into().unwrap()
    }

    pub fn member(&mut self, id: NodeId) -> &mut Member {
        self.members.get_mut(&id).unwrap()
    }

    /// Restarts a node as after a power loss.
    pub fn crash(&mut self, id: NodeId) {
        let Member { engine, disk, .. } = self.members.remove(&id).unwrap();
        engine.crash();
        self.members.insert(id, Member::start(id, engine, disk));
    }

    /// Starts another node, and gives it the replica slot with this rank in [`GROUP`].
    pub fn replace(&mut self, rank: usize) {
        let map =
            Arc::new(with_successor(self.member(NodeId(1)).replicas.map(), GROUP.into(), rank));
        self.members.values_mut().for_each(|member| member.replicas.learn_map(map.clone()));
        let id = map.last_node;
        self.members.insert(id, Member::start(id, Arc::default(), vec![LogRecord::Map(map)]));
    }

    /// Delivers messages and syncs logs until there is nothing left to do.
    pub fn settle(&mut self) {
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            for from in self.members.keys().copied().collect::<Vec<_>>() {
                let member = self.member(from);
                let (output, is_cut_off) = (member.replicas.drain().unwrap(), member.is_cut_off);
                member.unsynced.extend(Some(output.log).filter(|log| !log.records.is_empty()));
                if !member.disk_hangs && !member.unsynced.is_empty() {
                    member.sync();
                    is_busy = true;
                }
                self.answers.extend(output.answers);
                for (to, messages) in output.messages {
                    if is_cut_off || self.member(to).is_cut_off {
                        continue;
                    }
                    for (group, message) in messages {
                        self.chunks_sent += usize::from(matches!(message, GroupMessage::Chunk(_)));
                        self.member(to).replicas.receive(from, group, message).unwrap();
                        is_busy = true;
                    }
                }
            }
        }
    }

    pub fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.members.values_mut().for_each(|member| member.replicas.tick().unwrap());
            self.settle();
        }
    }

    pub fn send(&mut self, to: NodeId, group: GroupId, operation: Operation) -> Ticket {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        self.member(to).replicas.request(ticket, group, operation).unwrap();
        self.settle();
        ticket
    }

    /// The leader among those that can be reached, once there is one.
    pub fn leader(&mut self, group: GroupId) -> NodeId {
        for _ in 0..100 {
            let leads =
                |member: &Member| member.replicas.reports().iter().any(|it| it.group == group);
            if let Some((id, _)) = self.members.iter().find(|(_, it)| !it.is_cut_off && leads(it)) {
                return *id;
            }
            self.run(1);
        }
        panic!("{group} has no leader");
    }

    pub fn ask(&mut self, group: GroupId, operation: Operation) -> Answer {
        let leader = self.leader(group);
        let ticket = self.send(leader, group, operation);
        if !self.answers.contains_key(&ticket) {
            self.run(3);
        }
        self.answers.remove(&ticket).expect("an answer within three ticks")
    }

    pub fn submit(&mut self, group: GroupId, command: Command) -> Verdict {
        match self.ask(group, Operation::Write(command)) {
            Answer::Done(verdict, _) => verdict,
            other => panic!("{other:?}"),
        }
    }

    pub fn get(&mut self, group: GroupId, name: &'static str) -> Option<Record> {
        match self.ask(group, read(name)) {
            Answer::Values(mut values, _) => values.remove(0),
            other => panic!("{other:?}"),
        }
    }

    pub fn count(&mut self) -> i64 {
        self.get(GROUP, "count").map_or(0, |record| record.counter())
    }
}

pub fn read(name: &'static str) -> Operation {
    Operation::Read(Query::Get(vec![name.into()]))
}

pub fn command(client: u64, sequence: u64, action: Action) -> Command {
    let id = CommandId { client, sequence };
    Command { id, floor: sequence, since: 0, finished: Vec::new(), action }
}

pub fn increment() -> Changeset {
    Changeset { checks: Vec::new(), steps: vec![Step::Add(Key::new(0, "count"), 1)] }
}

/// The command of client 1 that adds one to "count".
pub fn add(sequence: u64) -> Command {
    command(1, sequence, Action::Commit(increment()))
}
