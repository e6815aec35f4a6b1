//! What the library wants stored, applied and sent, and when each message may leave.

use raft_rs::ProgressState;
use raft_rs::eraftpb::{Message, MessageType};
use weftfs_kv_core::NodeId;
use weftfs_kv_core::wire::replication::{Entry, Position, RaftMessage};

use super::Consensus;
use super::convert::{pack, pack_entry};

/// Between ticks, followers learn of commits in steps of this size, as applying delays their next sync.
const APPLIED_AT_ONCE: u64 = 32;

pub(in crate::raft) enum Outbound {
    Message(NodeId, RaftMessage),
    /// The follower is behind the log, and needs the whole state.
    Snapshot {
        to: u64,
        term: u64,
    },
}

/// Messages that may leave only once a write of the shared log is on disk.
pub(super) struct Unsynced {
    write: u64,
    ready: u64,
    /// Whether the write has a new term of this replica.
    begins_term: bool,
    messages: Vec<Message>,
}

/// One round of the library's output. The caller stores and applies it, and then calls
/// [`Consensus::finish`].
pub(in crate::raft) struct Ready {
    inner: raft_rs::Ready,
    begins_term: bool,
    held: Vec<Message>,
}

impl Ready {
    /// The term and the vote, if the library's hard state has changed.
    pub fn vote(&self) -> Option<(u64, u64)> {
        self.inner.hs().map(|state| (state.term, state.vote))
    }

    /// The position of the snapshot that is to replace the state, if there is one.
    pub fn snapshot(&self) -> Option<Position> {
        let snapshot = Some(self.inner.snapshot()).filter(|it| !it.is_empty())?.get_metadata();
        Some(Position { index: snapshot.index, term: snapshot.term })
    }

    pub fn take_entries(&mut self) -> Vec<Entry> {
        self.inner.take_entries().into_iter().map(pack_entry).collect()
    }

    pub fn take_committed(&mut self) -> impl Iterator<Item = Entry> + use<> {
        self.inner.take_committed_entries().into_iter().map(pack_entry)
    }

    /// The rounds of reads that a quorum has confirmed, each with the index that it must wait for.
    pub fn take_reads(&mut self) -> impl Iterator<Item = (Vec<u8>, u64)> + use<> {
        self.inner.take_read_states().into_iter().map(|read| (read.request_ctx, read.index))
    }
}

pub(super) fn post(messages: impl IntoIterator<Item = Message>) -> impl Iterator<Item = Outbound> {
    messages.into_iter().filter_map(|it| Some(Outbound::Message(NodeId(it.to as u32), pack(it)?)))
}

/// In these methods, `lease_ticks` is how long an earlier leader's leases may last. Votes carry it.
impl Consensus {
    /// The next round of output, with the messages that need not wait for the disk.
    pub fn ready(&mut self, lease_ticks: u8) -> Option<(Ready, Vec<Outbound>)> {
        if !self.node.has_ready() {
            (self.timers.has_ticked, self.timers.rests) = (false, false);
            return None;
        }
        // Workaround: a leader may send before its entries are on disk, but not before its term is. The
        // library assumes that collecting votes ensures this, but a sole voter wins without any. If it led
        // one term twice after a power loss, a learner could keep other entries at the same term and index.
        let (mut inner, begins_term) = (self.node.ready(), self.term() != self.log().term);
        let (mut held, mut due) = (inner.take_messages(), Vec::new());
        if !begins_term && !self.unsynced.iter().any(|it| it.begins_term) {
            due = self.release(std::mem::take(&mut held), lease_ticks);
        }
        Some((Ready { inner, begins_term, held }, due))
    }

    /// Ends a round whose records are in the log write numbered `write`. Returns what may leave now.
    pub fn finish(&mut self, ready: Ready, write: u64) -> Vec<Outbound> {
        let Ready { inner: mut ready, begins_term, held: mut messages } = ready;
        // Workaround: the library holds back all of a follower's messages until the disk is synced. An
        // answer to a heartbeat promises nothing about the disk, so a slow disk need not hold up reads or
        // unseat a leader.
        let is_heartbeat = |it: &Message| it.msg_type == MessageType::MsgHeartbeatResponse;
        let (heartbeats, promises): (Vec<_>, Vec<_>) =
            ready.take_persisted_messages().into_iter().partition(is_heartbeat);
        messages.extend(promises);
        let write = match self.unsynced.back() {
            _ if ready.must_sync() => write,
            Some(earlier) => earlier.write,
            None => 0,
        };
        self.unsynced.push_back(Unsynced { write, ready: ready.number(), begins_term, messages });
        self.node.advance_append_async(ready);
        post(heartbeats).collect()
    }

    /// The shared log is on disk up to `write`. Returns the messages that waited for that, or `None` if
    /// no round did.
    pub fn persisted(&mut self, write: u64, lease_ticks: u8) -> Option<Vec<Outbound>> {
        let mut due = None;
        while let Some(synced) = self.unsynced.pop_front_if(|unsynced| unsynced.write <= write) {
            self.node.on_persist_ready(synced.ready);
            due.get_or_insert_with(Vec::new).extend(self.release(synced.messages, lease_ticks));
        }
        // An adopted snapshot counts as applied only once the library knows that it is on disk.
        let applied = self.log().applied.index;
        if applied <= self.node.raft.raft_log.persisted {
            self.node.advance_apply_to(applied);
        }
        due
    }

    /// Workaround: the library sends every append and heartbeat to every follower at once. A quorum is
    /// enough, so the others' appends are deferred to the next tick, and needless heartbeats are dropped.
    fn release(&mut self, messages: Vec<Message>, lease_ticks: u8) -> Vec<Outbound> {
        let mut due = Vec::with_capacity(messages.len());
        for mut message in messages {
            let to = message.to;
            match message.msg_type {
                MessageType::MsgRequestVoteResponse => {
                    message.context = vec![lease_ticks].into();
                    due.extend(post([message]));
                }
                MessageType::MsgSnapshot => due.push(Outbound::Snapshot { to, term: message.term }),
                MessageType::MsgAppend => {
                    let progress = self.node.raft.prs().get(to);
                    let keeps_up = progress.is_some_and(|it| it.state == ProgressState::Replicate);
                    let can_wait = keeps_up && !self.followers_serve;
                    if can_wait {
                        message.commit -= message.commit % APPLIED_AT_ONCE;
                    }
                    due.extend(post(self.deferred.pass(message, can_wait)));
                }
                MessageType::MsgHeartbeat if self.timers.rests && message.context.is_empty() => {}
                // If a follower that was asked to confirm a read is gone, the next tick asks all.
                MessageType::MsgHeartbeat
                    if !self.timers.has_ticked && self.deferred.is_spare(to) => {}
                _ => due.extend(post([message])),
            }
        }
        due
    }
}
