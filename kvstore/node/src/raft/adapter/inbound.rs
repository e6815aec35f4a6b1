//! Filters and adjusts a peer's messages before the library gets them.

use raft_rs::eraftpb::{Message, MessageType};
use weftfs_kv_core::wire::replication::{Position, RaftMessage};

use super::Consensus;
use super::convert::{snapshot_at, unpack};
use crate::raft::log::Log;
use crate::raft::membership::Membership;

/// What a message means for the leases of clients.
pub(in crate::raft) enum Heard {
    /// A leader is alive, and may be granting leases.
    Leader,
    /// A vote, with the ticks for which an earlier leader's leases may last by the voter's clock.
    Vote(u8),
}

impl Consensus {
    /// A replica that `abstains` takes no part in elections.
    pub fn receive(
        &mut self,
        from: u64,
        message: RaftMessage,
        abstains: impl Fn(&Log) -> bool,
    ) -> Option<Heard> {
        use MessageType::*;
        let message = unpack(message, from, self.id())?;
        let heard = match message.msg_type {
            MsgRequestPreVote | MsgRequestVote | MsgTimeoutNow if abstains(self.log()) => {
                return None;
            }
            MsgTimeoutNow if self.is_adopting_snapshot() => return None,
            MsgHeartbeat | MsgAppend if message.term >= self.term() => Some(Heard::Leader),
            // Workaround: the library has no hook for client leases, so a vote's context carries them.
            MsgRequestVoteResponse if !message.reject && !self.leads() => {
                Some(Heard::Vote(message.context.first().copied().unwrap_or(u8::MAX)))
            }
            _ => None,
        };
        self.step(message);
        heard
    }

    /// Workaround: the library assumes that a log never loses an acknowledged entry. But damage to the
    /// last write of a log looks like a torn tail, and is cut off. The leader then counts on entries that
    /// are gone or were replaced. So a follower ignores the leader's commit index until an append has
    /// matched, and a leader forgets a follower's progress when that rejects what it had matched.
    fn step(&mut self, mut message: Message) {
        let raft = &mut self.node.raft;
        let last = raft.raft_log.last_index();
        match message.msg_type {
            MessageType::MsgHeartbeat if message.commit > last || !self.is_checked => {
                let index = std::mem::take(&mut message.commit);
                if index > last {
                    // An idle leader sends no append to reject, so one is made up for it.
                    let (msg_type, log_term) = (MessageType::MsgAppend, message.term);
                    let entries = Default::default();
                    let _ = raft.step(Message {
                        msg_type,
                        index,
                        log_term,
                        entries,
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
            // The library would believe a follower that claims entries which the leader never had.
            MessageType::MsgAppendResponse if message.index > last => return,
            MessageType::MsgHeartbeatResponse => self.deferred.note_answer(message.from),
            _ => {}
        }
        // The library returns an error only for messages that are safe to drop.
        let _ = self.node.step(message);
    }

    /// Offers a snapshot whose state has arrived in chunks, and returns whether the library takes it.
    ///
    /// Workaround: the library sends a snapshot as one message, and a group's state may be far larger.
    /// So the state travels apart, and the message is made up here once all of it is in the engine.
    pub fn offer_snapshot(
        &mut self,
        from: u64,
        term: u64,
        at: Position,
        members: &Membership,
    ) -> bool {
        let (msg_type, to) = (MessageType::MsgSnapshot, self.id());
        let mut message = Message { msg_type, from, to, term, ..Default::default() };
        message.set_snapshot(snapshot_at(members, at));
        let _ = self.node.step(message);
        self.node.snap().is_some_and(|it| it.get_metadata().index == at.index)
    }
}
