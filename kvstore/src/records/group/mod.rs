//! One replica of one Raft group: the `raft` crate's state machine, joined to a log and a state.

mod requests;
mod snapshots;
mod steering;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use raft::eraftpb::{Message, MessageType};
use raft::{RawNode, Ready, SnapshotStatus, StateRole};

use super::command::{Command, CommandId};
use super::history::Watchers;
use super::inspections::Inspections;
use super::leases::Leases;
use super::log::{Entry, Log, LogRecord, Position};
use super::machine::Machine;
use super::message::{Chunk, GroupMessage, MAX_NUMBER, RaftMessage};
use super::reads::Reads;
use super::replicas::{GroupReport, Output, Ticket};
use super::roster::{Roster, Seating};
use super::thrift::Thrift;
use super::transfer::{Incoming, Outgoing};
use crate::encoding::decode;
use crate::engine::Engine;
use crate::ids::GroupId;
use crate::map::ClusterMap;
use crate::{NodeError, NodeId};

const ELECTION_TICKS: usize = 10;
/// Between ticks a follower hears of commits in such steps, as applying one delays its next sync.
const APPLIED_AT_ONCE: u64 = 32;
/// The most that a leader keeps of its log for a replica that is taking a snapshot.
const TRANSFER_LOG_BYTES: usize = 32 << 20;

/// What may happen only once a write of the shared log is on disk.
struct Unsynced {
    write: u64,
    ready: u64,
    /// Whether the write has a new term of this replica.
    begins_term: bool,
    messages: Vec<Message>,
}

pub(super) struct Group {
    id: GroupId,
    raft: RawNode<Log>,
    pub machine: Machine,
    /// The term in which the waiting requests were taken.
    led_term: u64,
    proposals: Vec<Command>,
    writes: BTreeMap<CommandId, Ticket>,
    reads: Reads,
    watchers: Watchers,
    pub inspections: Inspections,
    pub leases: Leases,
    has_leases: bool,
    unsynced: VecDeque<Unsynced>,
    outgoing: BTreeMap<u64, Outgoing>,
    transfers: u64,
    incoming: Incoming,
    /// The generation that holds the snapshot Raft has accepted.
    staged: Option<u32>,
    thrift: Thrift,
    pub seating: Seating,
    /// Whether followers answer reads, and so must be kept up to date.
    followers_serve: bool,
    /// Whether a leader has checked this log against its own since the start.
    is_checked: bool,
    ticked: bool,
    /// Whether this tick's heartbeats are left out.
    rests: bool,
    /// Ticks left in which the preferred leader stands without waiting for a timeout.
    eager_ticks: usize,
    leaderless_ticks: usize,
}

impl Group {
    pub fn open(
        id: GroupId,
        me: NodeId,
        map: &ClusterMap,
        mut log: Log,
        engine: Arc<dyn Engine>,
        out: &mut Output,
    ) -> Result<Self, NodeError> {
        let machine = Machine::open(engine, id)?;
        out.garbage.extend(machine.dead_generations());
        let (seating, followers_serve) = (Seating::of(map, id, me), map.is_sequential(id.volume));
        log.roster = machine.roster(None)?.unwrap_or_else(|| seating.founding.clone());
        if log.resume(id, machine.applied())? {
            out.log.records.extend(log.records(id));
            out.log.sync_engine = true;
        }
        // Each replica waits a time of its own, which avoids most split votes.
        let rank = map.seat_of(id.into(), me).unwrap_or(map.seats(id.into()).len());
        let config = raft::Config {
            id: me.0.into(),
            election_tick: ELECTION_TICKS,
            min_election_tick: ELECTION_TICKS + 1 + 2 * rank,
            max_election_tick: ELECTION_TICKS + 2 + 2 * rank,
            heartbeat_tick: 1,
            applied: machine.applied().index,
            max_size_per_msg: 512 << 10,
            max_inflight_msgs: 128,
            check_quorum: true,
            pre_vote: true,
            // Unless they serve reads, followers learn of a commit with the next append or heartbeat.
            skip_bcast_commit: !followers_serve,
            ..raft::Config::default()
        };
        let thrift = log.roster.thrift(config.id);
        let raft = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))
            .map_err(|error| NodeError::Damaged(format!("the Raft state of {id} ({error})")))?;
        Ok(Self {
            id,
            raft,
            machine,
            led_term: 0,
            proposals: Vec::new(),
            writes: BTreeMap::new(),
            reads: Reads::default(),
            watchers: Watchers::default(),
            inspections: Inspections::default(),
            leases: Leases::new(),
            has_leases: map.has_leases(id.volume),
            unsynced: VecDeque::new(),
            outgoing: BTreeMap::new(),
            transfers: 0,
            incoming: Incoming::default(),
            staged: None,
            thrift,
            seating,
            followers_serve,
            is_checked: false,
            ticked: false,
            rests: false,
            eager_ticks: if rank == 0 { ELECTION_TICKS } else { 0 },
            leaderless_ticks: 0,
        })
    }

    fn leads(&self) -> bool {
        self.raft.raft.state == StateRole::Leader
    }

    /// `None` unless this replica leads.
    pub fn report(&self) -> Option<GroupReport> {
        let raft = &self.raft.raft;
        let behind = |progress: &raft::Progress| match progress.state {
            // Under load a healthy replica is always a few entries behind.
            raft::ProgressState::Replicate => progress.matched + 256 < raft.raft_log.committed,
            // One that has taken a snapshot is probed until the next append, which may never come.
            _ => progress.matched < raft.raft_log.last_index(),
        };
        let lagging =
            raft.prs().iter().filter(|(id, progress)| **id != raft.id && behind(progress));
        (self.leads() && raft.commit_to_current_term())
            .then(|| GroupReport { group: self.id, lagging: lagging.count() as u32 })
    }

    pub fn tick(&mut self, must_beat: bool, out: &mut Output) {
        self.steer();
        self.explain_want_of_leader();
        let raft = &self.raft.raft;
        let matched = |id| raft.prs().get(id).map_or(0, |progress| progress.matched);
        let last = raft.raft_log.last_index();
        // Followers that answer have the whole log, and have had a tick to hear that it is committed.
        let is_done =
            |(_, it): (_, &raft::Progress)| it.committed_index == last || !it.recent_active;
        self.rests = !must_beat
            && raft.raft_log.committed == last
            && self.thrift.sent_index() == last
            && raft.prs().iter().filter(|(id, _)| **id != raft.id).all(is_done);
        let held = self.thrift.tick(last, matched);
        self.post(held, out);
        self.watchers.tick();
        self.inspections.tick(&self.machine);
        self.leases.tick();
        // Raft can't stand for election between taking a snapshot and having applied it.
        if self.raft.raft.raft_log.applied < self.machine.applied().index || self.abstains() {
            return;
        }
        if !self.hesitates() {
            self.raft.tick();
        }
        self.ticked = true;
        if self.eager_ticks > 0 {
            self.eager_ticks -= 1;
            let raft = &self.raft.raft;
            let is_idle = raft.leader_id == raft::INVALID_ID && raft.state != StateRole::Candidate;
            if is_idle && raft.promotable() {
                let _ = self.raft.campaign();
            }
        }
        for (to, _) in self.outgoing.extract_if(.., |_, transfer| transfer.stalls()) {
            self.raft.report_snapshot(to, SnapshotStatus::Failure);
        }
    }

    pub fn receive(
        &mut self,
        from: NodeId,
        message: GroupMessage,
        out: &mut Output,
    ) -> Result<(), NodeError> {
        let peer = u64::from(from.0);
        let is_known = self.raft.store().roster.has(peer) || self.seating.involved.contains(&peer);
        if !is_known || peer == self.raft.raft.id {
            return Ok(());
        }
        match message {
            GroupMessage::Raft(message) => {
                if let Some(message) = message.unpack(peer, self.raft.raft.id) {
                    self.step(message);
                }
            }
            GroupMessage::Chunk(chunk) => self.take_chunk(from, chunk, out)?,
            GroupMessage::ChunkTaken { transfer, number } => {
                if self.outgoing.get(&peer).is_some_and(|sent| sent.awaits(transfer, number)) {
                    self.send_chunk(peer, out)?;
                }
            }
        }
        Ok(())
    }

    fn step(&mut self, mut message: Message) {
        use MessageType::{MsgRequestPreVote, MsgRequestVote, MsgTimeoutNow};
        let is_unapplied = self.raft.raft.raft_log.applied < self.machine.applied().index;
        match message.msg_type {
            MsgRequestPreVote | MsgRequestVote | MsgTimeoutNow if self.abstains() => return,
            MsgTimeoutNow if is_unapplied => return,
            MessageType::MsgHeartbeat | MessageType::MsgAppend
                if message.term >= self.raft.raft.term =>
            {
                self.leases.note_leader()
            }
            MessageType::MsgRequestVoteResponse if !message.reject && !self.leads() => {
                self.leases.note_vote(message.context.first().copied().unwrap_or(u8::MAX));
            }
            _ => {}
        }
        let raft = &mut self.raft.raft;
        let last = raft.raft_log.last_index();
        match message.msg_type {
            // Damage to the last write of the log looks like a torn tail, and is cut off. The
            // leader then counts on entries that are gone or were replaced: don't follow its commit
            // index until an append has matched, and have it send them again.
            MessageType::MsgHeartbeat if message.commit > last || !self.is_checked => {
                let index = std::mem::take(&mut message.commit);
                if index > last {
                    // An idle leader sends no append to reject, so one is made up for it.
                    let (msg_type, log_term) = (MessageType::MsgAppend, message.term);
                    let _ = raft.step(Message {
                        msg_type,
                        index,
                        log_term,
                        entries: Default::default(),
                        ..message.clone()
                    });
                }
            }
            MessageType::MsgAppend if message.term >= raft.term => {
                self.is_checked |= raft.raft_log.match_term(message.index, message.log_term);
            }
            MessageType::MsgAppendResponse if message.reject && message.term == raft.term => {
                if let Some(progress) = raft.mut_prs().get_mut(message.from)
                    && message.reject_hint < progress.matched
                    && progress.matched <= message.index
                {
                    progress.matched = 0;
                    progress.become_probe();
                    progress.next_idx = message.reject_hint + 1;
                }
            }
            MessageType::MsgAppendResponse if message.index > last => return,
            MessageType::MsgHeartbeatResponse => self.thrift.note_answer(message.from),
            _ => {}
        }
        // Raft refuses only what is harmless to drop.
        let _ = self.raft.step(message);
    }

    fn send(&mut self, messages: Vec<Message>, out: &mut Output) -> Result<(), NodeError> {
        for mut message in messages {
            let to = message.to;
            match message.msg_type {
                MessageType::MsgRequestVoteResponse => {
                    message.context = vec![self.leases.ticks_left()].into();
                    self.post([message], out);
                }
                MessageType::MsgSnapshot => {
                    self.transfers += 1;
                    self.outgoing
                        .insert(to, Outgoing::new((message.term, self.transfers), &self.machine));
                    self.send_chunk(to, out)?;
                }
                MessageType::MsgAppend => {
                    let progress = self.raft.raft.prs().get(to);
                    let keeps_up =
                        progress.is_some_and(|it| it.state == raft::ProgressState::Replicate);
                    let can_wait = keeps_up && !self.followers_serve;
                    if can_wait {
                        message.commit -= message.commit % APPLIED_AT_ONCE;
                    }
                    let due = self.thrift.pass(message, can_wait);
                    self.post(due, out);
                }
                MessageType::MsgHeartbeat if self.rests && message.context.is_empty() => {}
                // If one of those asked for a read is gone, the next tick asks all.
                MessageType::MsgHeartbeat if !self.ticked && self.thrift.is_spare(to) => {}
                _ => self.post([message], out),
            }
        }
        Ok(())
    }

    fn post(&self, messages: impl IntoIterator<Item = Message>, out: &mut Output) {
        for message in messages {
            let to = NodeId(message.to as u32);
            if let Some(message) = RaftMessage::pack(message) {
                out.send(to, self.id, GroupMessage::Raft(message));
            }
        }
    }

    /// The shared log is on disk up to `write`.
    pub fn persisted(&mut self, write: u64, out: &mut Output) -> Result<bool, NodeError> {
        let waiting = self.unsynced.len();
        while let Some(synced) = self.unsynced.pop_front_if(|unsynced| unsynced.write <= write) {
            self.raft.on_persist_ready(synced.ready);
            self.send(synced.messages, out)?;
        }
        // An adopted snapshot counts as applied only once Raft knows that it is on disk.
        if self.machine.applied().index <= self.raft.raft.raft_log.persisted {
            self.raft.advance_apply_to(self.machine.applied().index);
        }
        Ok(self.unsynced.len() < waiting)
    }

    /// Does all that the inputs so far allow.
    pub fn advance(&mut self, out: &mut Output) -> Result<(), NodeError> {
        self.notice_deposal(out);
        self.propose(out);
        // Raft drops a read index that is asked for before the leader's first commit.
        if self.leads()
            && self.raft.raft.commit_to_current_term()
            && let Some(context) = self.reads.start_round()
        {
            self.raft.read_index(context);
        }
        while self.raft.has_ready() {
            let ready = self.raft.ready();
            self.handle(ready, out)?;
        }
        (self.ticked, self.rests) = (false, false);
        self.answer_reads(out)?;
        self.watchers.answer(&self.machine.history, self.machine.applied().index, &mut out.answers);
        self.machine.history.trim();
        Ok(())
    }

    fn handle(&mut self, mut ready: Ready, out: &mut Output) -> Result<(), NodeError> {
        // A leader need not wait for its entries to be on disk, but it must for its term. Raft takes
        // that for granted, as votes come first, but a sole voter wins without any. If a loss of power
        // had it lead one term twice, a learner could keep other entries under the same numbers.
        let begins_term = self.raft.raft.term != self.raft.store().term;
        let mut messages = ready.take_messages();
        if !begins_term && !self.unsynced.iter().any(|it| it.begins_term) {
            self.send(std::mem::take(&mut messages), out)?;
        }
        self.store(&mut ready, out)?;
        if !ready.snapshot().is_empty() {
            let roster = self.machine.roster(None)?.filter(Roster::is_sound);
            self.take_roster(roster.unwrap_or_else(|| self.seating.founding.clone()));
        }
        for entry in ready.take_committed_entries() {
            let Entry { at, data, is_roster } = entry.into();
            let unreadable = || NodeError::Damaged(format!("entry {} of {}", at.index, self.id));
            if is_roster {
                self.apply_roster(
                    at,
                    decode(&data).filter(Roster::is_sound).ok_or_else(unreadable)?,
                )?;
                continue;
            }
            let command = (!data.is_empty()).then(|| decode(&data).ok_or_else(unreadable));
            if let Some((id, answer)) = self.machine.apply(at, command.transpose()?)? {
                self.leases.note_applied(id);
                out.answers.extend(self.writes.remove(&id).map(|ticket| (ticket, answer)));
            }
            self.inspections.serve(&self.machine);
        }
        self.raft.mut_store().applied = self.machine.applied();
        for read in ready.take_read_states() {
            self.reads.confirm(&read.request_ctx, read.index);
        }
        // An answer to a heartbeat promises nothing about the disk, so a slow disk doesn't hold up
        // reads or unseat a leader.
        let is_heartbeat =
            |message: &Message| message.msg_type == MessageType::MsgHeartbeatResponse;
        let (heartbeats, promises) =
            ready.take_persisted_messages().into_iter().partition(is_heartbeat);
        self.send(heartbeats, out)?;
        messages.extend::<Vec<_>>(promises);
        let write = match self.unsynced.back() {
            _ if ready.must_sync() => out.log.number,
            Some(earlier) => earlier.write,
            None => 0,
        };
        self.unsynced.push_back(Unsynced { write, ready: ready.number(), begins_term, messages });
        self.raft.advance_append_async(ready);
        self.persisted(0, out).map(drop)
    }

    /// Puts what `ready` wants stored into the log in memory and into the next write.
    fn store(&mut self, ready: &mut Ready, out: &mut Output) -> Result<(), NodeError> {
        let (group, log) = (self.id, self.raft.mut_store());
        if let Some(state) =
            ready.hs().filter(|state| (state.term, state.vote) != (log.term, log.vote))
        {
            (log.term, log.vote) = (state.term, state.vote);
            out.log.records.push(LogRecord::Vote { group, term: log.term, vote: log.vote });
        }
        if !ready.snapshot().is_empty() {
            let metadata = ready.snapshot().get_metadata();
            let at = Position { index: metadata.index, term: metadata.term };
            let generation = self.staged.take().expect("Raft takes only snapshots that are staged");
            out.garbage.push(self.machine.adopt(generation, at)?);
            log.reset(at);
            out.log.records.push(LogRecord::Base(group, at));
            out.log.sync_engine = true;
        }
        let entries: Vec<Entry> = ready.take_entries().into_iter().map(Into::into).collect();
        if !entries.is_empty() {
            log.append(group, &entries)?;
            out.log.entry_bytes += entries.iter().map(Entry::size_bytes).sum::<usize>();
            out.log.records.push(LogRecord::Entries(group, entries));
        }
        Ok(())
    }

    /// Shortens the log, and returns records that rebuild what is left. The newest quarter stays,
    /// so that a replica that is a little behind needs no snapshot.
    pub fn checkpoint(&mut self) -> [LogRecord; 3] {
        let log = self.raft.mut_store();
        log.compact(if self.outgoing.is_empty() {
            log.size_bytes() / 4
        } else {
            TRANSFER_LOG_BYTES
        });
        log.records(self.id)
    }
}
