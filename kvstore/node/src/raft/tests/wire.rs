//! Golden vectors of the messages between the replicas of a group.

use raft_rs::eraftpb::{Message, MessageType};
use serde_json::json;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::wire::replication::{Chunk, Entry, GroupMessage, Position};

use super::rig::add;
use crate::raft::adapter::convert::{pack, unpack, unpack_entry};
use crate::raft::membership::Membership;
use crate::wire_vectors::{assert_pinned, from_fields};

#[test]
fn raft_messages_are_pinned() {
    use MessageType::*;
    let membership: Membership = from_fields(
        json!({"voters": [1, 2], "learners": [3], "map_version": 1_u64 << 40, "is_repeat": true}),
    );
    let entries = [(Vec::new(), false), (encode(&add(4)), false), (encode(&membership), true)];
    let entries = entries.into_iter().zip(6..).map(|((data, is_membership), index)| {
        unpack_entry(Entry { at: Position { index, term: 9 }, data: data.into(), is_membership })
    });
    let message = |msg_type| Message {
        msg_type,
        term: 1 << 41,
        index: 5,
        log_term: 2,
        commit: 3,
        commit_term: 4,
        context: "context".into(),
        ..Message::default()
    };
    let messages = [
        Message { entries: entries.collect(), ..message(MsgAppend) },
        Message { reject: true, reject_hint: 10, ..message(MsgAppendResponse) },
        message(MsgHeartbeat),
        message(MsgHeartbeatResponse),
        message(MsgRequestPreVote),
        message(MsgRequestPreVoteResponse),
        message(MsgRequestVote),
        message(MsgRequestVoteResponse),
        message(MsgTimeoutNow),
    ];
    let round_trip = |message: Message| {
        let packed = pack(message.clone()).unwrap();
        assert_eq!(unpack(packed.clone(), 0, 0), Some(message));
        GroupMessage::Raft(packed)
    };
    assert_pinned("raft-peer", messages.map(round_trip));
}

#[test]
fn the_transfer_of_a_snapshot_is_pinned() {
    let (transfer, number, pairs) = ((1 << 41, 2), 3, vec![("key".into(), "value".into())]);
    let complete = Some(Position { index: 4, term: 5 });
    let messages = [
        GroupMessage::Chunk(Chunk { transfer, number, pairs, complete }),
        GroupMessage::ChunkTaken { transfer, number },
    ];
    assert_pinned("raft-transfer", messages);
}
