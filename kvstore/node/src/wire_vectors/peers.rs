//! What nodes tell each other. The messages inside a Raft group are in `raft/tests/wire.rs`.

use foca::{Header, Member, State};
use serde_json::json;
use weftfs_kv_core::map::samples::cluster;
use weftfs_kv_core::wire::replication::GroupMessage;
use weftfs_kv_core::wire::{Envelope, PeerContent, eventual};
use weftfs_kv_core::{EngineKind, NodeId};

use super::{GROUP, KEY, assert_pinned, from_fields, register};
use crate::gossip::Gossip;

#[test]
fn envelopes_are_pinned() {
    let contents = [
        PeerContent::Groups(vec![(
            GROUP,
            GroupMessage::ChunkTaken { transfer: (1, 2), number: 3 },
        )]),
        PeerContent::Gossip(KEY),
        PeerContent::Map(cluster(1).into()),
        PeerContent::Eventual(vec![(GROUP, eventual::Message::Reply(Vec::new()))]),
    ];
    let (from, incarnation, map_version) = (NodeId(70_001), u64::MAX, 1 << 40);
    assert_pinned(
        "envelope",
        contents.map(|content| Envelope { from, incarnation, map_version, content }),
    );
}

#[test]
fn messages_between_eventual_replicas_are_pinned() {
    use eventual::Message::*;
    let named = || vec![(KEY, register())];
    let position = |stamp: u64| json!({"stamp": stamp, "name": "key"});
    let mark = || json!({"next": position(1 << 50), "through": 1});
    let digest = |sum: u64| json!({"sum": sum, "registers": 2});
    let branch = || from_fields(json!({"depth": 200, "path": u64::MAX}));
    let cursor = |in_tombstones: bool| json!({"in_tombstones": in_tombstones, "name": "key"});
    let fetch = || json!({"since": 3, "from": cursor(true)});
    let messages = [
        Push(from_fields(json!({
            "first": position(4), "next": position(5), "is_last": true, "registers": named(),
        }))),
        Ack(from_fields(mark())),
        Summary { mark: from_fields(mark()), clock: 6, stable: 7, root: from_fields(digest(8)) },
        Branches(vec![(branch(), from_fields((10..26).map(digest).collect()))]),
        Leaves(vec![(branch(), vec![(KEY, u128::MAX)])]),
        Offer(named()),
        Reply(named()),
        Fetch(from_fields(fetch())),
        Stock(from_fields(json!({
            "fetch": fetch(), "registers": named(), "next": cursor(false), "marks": {"9": mark()},
        }))),
    ];
    assert_pinned("eventual-peer", messages);
}

/// The packets with which one node announces itself and another answers, as the nodes make them.
#[test]
fn a_first_exchange_of_gossip_is_pinned() {
    let mut first = Gossip::new(NodeId(1), EngineKind::Sled, 1 << 50, 2);
    let mut second = Gossip::new(NodeId(2), EngineKind::Memory, 3, 2);
    first.tick(&cluster(2));
    let (_, announcement) = first.drain().remove(0);
    second.receive(&announcement);
    let (_, answer) = second.drain().remove(0);
    first.receive(&answer);
    assert_pinned("gossip-packet", [announcement, answer]);
    let engines = [(NodeId(1), EngineKind::Sled), (NodeId(2), EngineKind::Memory)];
    assert_eq!([first.engines(), second.engines()], [engines.into(), engines.into()]);
}

/// A packet is a header and some members, which `foca` defines. A new `foca` must not change them.
#[test]
fn the_parts_of_gossip_are_pinned() {
    use foca::Message::*;
    let [src, dst, other] = [1, 2, 3].map(|id| (NodeId(id), 1_u64 << 50, EngineKind::Sled));
    let messages = [
        Ping(200),
        Ack(200),
        PingReq { target: other, probe_number: 200 },
        IndirectPing { origin: other, probe_number: 200 },
        IndirectAck { target: other, probe_number: 200 },
        ForwardedAck { origin: other, probe_number: 200 },
        Announce,
        Feed,
        Gossip,
        Broadcast,
        TurnUndead,
    ];
    let header = |message| Header { src, src_incarnation: 300, dst, message };
    assert_pinned("gossip-header", messages.map(header));
    let states = [State::Alive, State::Suspect, State::Down];
    assert_pinned("gossip-member", states.map(|state| Member::new(other, 300, state)));
}
