//! Conversions between the library's protobuf types and ours.
//!
//! The library panics on some messages that it doesn't expect. So only the kinds that a peer may send
//! have a wire form, and `unpack` checks each message before the library sees it.

use raft_rs::eraftpb::{
    self, ConfChange, ConfChangeType, ConfState, EntryType, Message, MessageType, Snapshot,
};
use weftfs_kv_core::wire::replication::{Entry, MAX_NUMBER, Position, RaftMessage};

use crate::raft::membership::Membership;

/// A kind's index in this array is its number on the wire.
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

pub(in crate::raft) fn pack(message: Message) -> Option<RaftMessage> {
    Some(RaftMessage {
        kind: KINDS.iter().position(|kind| *kind == message.msg_type)? as u8,
        term: message.term,
        log: Position { index: message.index, term: message.log_term },
        commit: Position { index: message.commit, term: message.commit_term },
        entries: message.entries.into_iter().map(pack_entry).collect(),
        reject: message.reject.then_some(message.reject_hint),
        context: message.context,
    })
}

/// `None` for a message that no correct replica sends.
pub(in crate::raft) fn unpack(packed: RaftMessage, from: u64, to: u64) -> Option<Message> {
    let numbers = [packed.term, packed.log.index, packed.commit.index, packed.reject.unwrap_or(0)];
    if numbers.iter().any(|number| *number >= MAX_NUMBER) {
        return None;
    }
    let msg_type = *KINDS.get(usize::from(packed.kind))?;
    // Term zero is invalid, except that a replica that has never voted rejects a pre-vote with it.
    let termless = packed.term == 0 && msg_type != MessageType::MsgRequestPreVoteResponse;
    let mut numbered = packed.entries.iter().zip(packed.log.index + 1..);
    let ordered = numbered.all(|(entry, index)| {
        entry.at.index == index && (packed.log.term.max(1)..=packed.term).contains(&entry.at.term)
    });
    // The library gives any index past its log term zero, so such an append would falsely match.
    let baseless =
        msg_type == MessageType::MsgAppend && packed.log.term == 0 && packed.log.index > 0;
    (ordered && !termless && !baseless).then(|| Message {
        msg_type,
        from,
        to,
        term: packed.term,
        index: packed.log.index,
        log_term: packed.log.term,
        commit: packed.commit.index,
        commit_term: packed.commit.term,
        entries: packed.entries.into_iter().map(unpack_entry).collect(),
        reject: packed.reject.is_some(),
        reject_hint: packed.reject.unwrap_or(0),
        context: packed.context,
        ..Message::default()
    })
}

/// A membership change travels in the entry's context, as the complete new membership.
pub(super) fn pack_entry(entry: eraftpb::Entry) -> Entry {
    let is_membership = entry.entry_type == EntryType::EntryConfChange;
    let data = if is_membership { entry.context } else { entry.data };
    Entry { at: Position { index: entry.index, term: entry.term }, data, is_membership }
}

pub(in crate::raft) fn unpack_entry(Entry { at, data, is_membership }: Entry) -> eraftpb::Entry {
    let placed = eraftpb::Entry { index: at.index, term: at.term, ..Default::default() };
    match is_membership {
        true => eraftpb::Entry { entry_type: EntryType::EntryConfChange, context: data, ..placed },
        false => eraftpb::Entry { data, ..placed },
    }
}

pub(super) fn conf_state(members: &Membership) -> ConfState {
    let [voters, learners] =
        [&members.voters, &members.learners].map(|it| Vec::from_iter(it.clone()));
    ConfState { voters, learners, ..ConfState::default() }
}

/// A snapshot as the library sees it: a position and a membership. The state is sent separately.
pub(super) fn snapshot_at(members: &Membership, at: Position) -> Snapshot {
    let mut snapshot = Snapshot::default();
    let metadata = snapshot.mut_metadata();
    (metadata.index, metadata.term) = (at.index, at.term);
    metadata.set_conf_state(conf_state(members));
    snapshot
}

pub(super) fn changes_between(members: &Membership, next: &Membership) -> Vec<ConfChange> {
    let change = |change_type| {
        move |id: &u64| ConfChange { change_type, node_id: *id, ..ConfChange::default() }
    };
    let voters = next.voters.difference(&members.voters).map(change(ConfChangeType::AddNode));
    let learners = next.learners.difference(&members.learners);
    let gone = members.voters.union(&members.learners).filter(|id| !next.has(**id));
    voters
        .chain(learners.map(change(ConfChangeType::AddLearnerNode)))
        .chain(gone.map(change(ConfChangeType::RemoveNode)))
        .collect()
}
