//! What the replicas of a group say to each other.
//!
//! The `raft` crate's messages are protobuf values, and it panics on some that it doesn't expect.
//! So they cross the network in a type of our own, which holds only the kinds that a peer may send.

use bytes::Bytes;
use raft::eraftpb::{Message, MessageType};
use serde::{Deserialize, Serialize};

use super::log::{Entry, Position};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum GroupMessage {
    Raft(RaftMessage),
    Chunk(Chunk),
    ChunkTaken { transfer: TransferId, number: u64 },
}

/// The sender's term, and a count of its transfers.
pub(crate) type TransferId = (u64, u64);

/// Part of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub transfer: TransferId,
    pub number: u64,
    pub pairs: Vec<(Bytes, Bytes)>,
    /// On the last chunk: the log position that the snapshot stands for.
    pub complete: Option<Position>,
}

/// A kind's place here is its number on the wire.
const KINDS: [MessageType; 9] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
];

/// Terms and indexes stay below this, so that no arithmetic on them overflows.
pub(super) const MAX_NUMBER: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RaftMessage {
    kind: u8,
    term: u64,
    log: Position,
    commit: Position,
    entries: Vec<Entry>,
    /// The hint of a rejection.
    reject: Option<u64>,
    context: Bytes,
}

impl RaftMessage {
    pub(super) fn pack(message: Message) -> Option<Self> {
        Some(Self {
            kind: KINDS.iter().position(|kind| *kind == message.msg_type)? as u8,
            term: message.term,
            log: Position { index: message.index, term: message.log_term },
            commit: Position { index: message.commit, term: message.commit_term },
            entries: message.entries.into_iter().map(Into::into).collect(),
            reject: message.reject.then_some(message.reject_hint),
            context: message.context,
        })
    }

    /// `None` for a message that no correct replica sends.
    pub(super) fn unpack(self, from: u64, to: u64) -> Option<Message> {
        let numbers = [self.term, self.log.index, self.commit.index, self.reject.unwrap_or(0)];
        if numbers.iter().any(|number| *number >= MAX_NUMBER) {
            return None;
        }
        let msg_type = *KINDS.get(usize::from(self.kind))?;
        // A replica that has never voted turns a pre-vote down with its own term, zero.
        let termless = self.term == 0 && msg_type != MessageType::MsgRequestPreVoteResponse;
        let mut numbered = self.entries.iter().zip(self.log.index + 1..);
        let ordered = numbered.all(|(entry, index)| {
            entry.at.index == index && (self.log.term.max(1)..=self.term).contains(&entry.at.term)
        });
        // Raft takes any index past its log to have term zero.
        let baseless =
            msg_type == MessageType::MsgAppend && self.log.term == 0 && self.log.index > 0;
        (ordered && !termless && !baseless).then(|| Message {
            msg_type,
            from,
            to,
            term: self.term,
            index: self.log.index,
            log_term: self.log.term,
            commit: self.commit.index,
            commit_term: self.commit.term,
            entries: self.entries.into_iter().map(Into::into).collect(),
            reject: self.reject.is_some(),
            reject_hint: self.reject.unwrap_or(0),
            context: self.context,
            ..Message::default()
        })
    }
}
