//! What clients ask of nodes, and what nodes answer.

use bytes::Bytes;
use serde_json::json;
use weftfs_kv_core::ids::{Part, PieceId};
use weftfs_kv_core::map::PlacementGroup;
use weftfs_kv_core::map::samples::cluster;
use weftfs_kv_core::wire::history::{HistoryChange, HistoryQuery, Intervals, VersionInterval};
use weftfs_kv_core::wire::lease::{Holder, LeaseEpoch, Leased, Renewal, Topic};
use weftfs_kv_core::wire::raft::{
    Action, Changed, Command, CommandId, Query, TxnId, Verdict, Writer,
};
use weftfs_kv_core::wire::register::{Element, Label, Tag};
use weftfs_kv_core::wire::{
    Changeset, Check, CollectionStep, Listed, Maintenance, NodeReport, PieceOperation, Request,
    Response, Step, eventual, raft as records, register as registers,
};
use weftfs_kv_core::{BlockHash, BlockRef, EngineKind, Key, NodeId, Record, Version};

use super::{GROUP, KEY, VOLUME, assert_pinned, from_fields, register};

const MAP_VERSION: u64 = 1 << 40;
const HASH: BlockHash = BlockHash(*b"the thirty-two bytes of one hash");
const VALUE: Bytes = Bytes::from_static(b"value");
const COMMAND: CommandId = CommandId { client: u64::MAX, sequence: 21 };
const TXN: TxnId = TxnId { primary: 301, decision: COMMAND };
const EPOCH: LeaseEpoch = LeaseEpoch { term: 22, number: 23 };
const TAG: Tag = Tag { number: 1 << 50, writer: 24 };

/// A batch with a condition and a mutation of each kind.
fn batch() -> Changeset {
    let key = || Key::new(302, KEY);
    let checks = vec![
        Check::Unchanged(key(), Some(Version(1 << 51))),
        Check::Unchanged(key(), None),
        Check::NoneWithPrefix(key()),
    ];
    let mut steps = vec![
        Step::Put(key(), VALUE),
        Step::Delete(key()),
        Step::Add(key(), -2),
        Step::Discard(key(), Version(3)),
        Step::Announce(key(), VALUE),
    ];
    use HistoryChange::{DropSnapshot, Forget, KeepAll, Snapshot, Time};
    steps.extend(
        [Snapshot, KeepAll, DropSnapshot, Forget(4), Time(5)].map(|it| Step::History(key(), it)),
    );
    Changeset { checks, steps }
}

fn scan() -> Query {
    Query::Scan { prefix: "k".into(), from: KEY, limit: 70_001 }
}

fn label(value_len: Option<u32>) -> Label {
    Element::new(&KEY, 200, TAG, value_len, VALUE).label
}

#[test]
fn requests_are_pinned() {
    let (map_version, volume) = (MAP_VERSION, VOLUME);
    let piece = |part, operation| {
        let piece = PieceId { volume, hash: HASH, part };
        Request::Piece { map_version, piece, operation }
    };
    let maintenance = |operation| Request::Maintenance { map_version, volume, operation };
    let requests = [
        Request::Ping,
        Request::Map,
        Request::Report,
        piece(Part::Copy, PieceOperation::Have),
        piece(
            Part::Fragment(200),
            PieceOperation::Put { sums: VALUE, block_len: 9, is_repair: true },
        ),
        piece(Part::Fragment(0), PieceOperation::Read(4096..70_001)),
        Request::Value { map_version, group: GROUP, name: KEY },
        Request::Clock,
        Request::Footprint,
        maintenance(Maintenance::List { first: HASH, last: BlockHash::LAST }),
        maintenance(Maintenance::Find { blocks: vec![HASH], verify: true }),
        maintenance(Maintenance::Delete { pieces: vec![(HASH, Part::Copy)], horizon: 1 << 41 }),
        maintenance(Maintenance::Elements(registers::Operation::Get {
            name: KEY,
            with_bytes: true,
        })),
        Request::Collect { volume, step: CollectionStep::Begin },
        Request::Collect { volume, step: CollectionStep::End { logical_bytes: 1 << 42 } },
    ];
    assert_pinned("request", requests);
}

#[test]
fn responses_are_pinned() {
    let usage = json!({"stored_bytes": 1_u64 << 42, "pieces": 2, "copies": 3, "copy_bytes": 4});
    let mut report = NodeReport { map_version: MAP_VERSION, ..NodeReport::default() };
    report.leading.push(from_fields(json!({"group": GROUP, "lagging": 5})));
    (report.disk.id, report.disk.free_bytes, report.disk.size_bytes) = (6, 7, 1 << 43);
    report.volumes.insert(VOLUME, from_fields(usage.clone()));
    report.engines.extend((1..).map(NodeId).zip(EngineKind::ALL));
    report.moved.extend([(GROUP.into(), 8), (PlacementGroup::blocks(VOLUME, 9), 10)]);
    report.workers =
        from_fields(json!([{"name": "fill", "done": 11, "total": 12, "obstacle": "why"}]));
    (report.scrub.checked_bytes, report.scrub.mended, report.scrub.unmended) = (13, 14, 15);
    (report.incarnation, report.scrubs, report.filled_bytes) = (u64::MAX, 16, 17);
    let listed = Listed { block: BlockRef { hash: HASH, len: 70_001 }, part: Part::Copy, stamp: 7 };
    let responses = [
        Response::Pong(vec![NodeId(70_002)]),
        Response::Done,
        Response::Map(cluster(1).into()),
        Response::Report(report),
        Response::Held(vec![Part::Fragment(200), Part::Copy]),
        Response::Piece { sums: VALUE },
        Response::Missing { has_copy: true },
        Response::Full,
        Response::Failed("why".to_owned()),
        Response::Clock(1 << 50),
        Response::Footprint { disk_bytes: 1 << 42, sent_bytes: 2 },
        Response::Listed { pieces: vec![listed], more: true },
        Response::Deleted(from_fields(usage)),
        Response::OverQuota,
        Response::NotYet,
        Response::Epoch(1 << 41),
    ];
    assert_pinned("response", responses);
}

#[test]
fn requests_for_raft_records_are_pinned() {
    use records::Operation::*;
    let command = |action| Command { id: COMMAND, floor: 1, since: 2, finished: vec![3], action };
    let holder = Holder { id: u64::MAX, round: 4 };
    let intervals = |which| History(HistoryQuery::Scan { which, from: (KEY, 5), limit: 6 });
    let operations = [
        Read(Query::Get(vec![KEY])),
        Read(scan()),
        Write(command(Action::Commit(batch()))),
        Write(command(Action::Prepare(TXN, Changeset::default()))),
        Write(command(Action::Decide(Changeset::default()))),
        Write(command(Action::Finish { txn: TXN, commit: true })),
        Write(command(Action::Settle(COMMAND))),
        ReadLocal { query: scan(), index: 7, needs_leader: true },
        Watch { prefix: KEY, after: 8 },
        Lease(holder, scan()),
        Renew { holder, dropped: (EPOCH, 9) },
        Surrender(holder),
        WriteAs(Writer { id: 10, keeps: true }, command(Action::Settle(COMMAND))),
        History(HistoryQuery::Get { cut: "cut".into(), names: vec![KEY] }),
        intervals(Intervals::Ended),
        intervals(Intervals::OfKey),
        intervals(Intervals::At { cut: "cut".into(), prefix: KEY }),
        History(HistoryQuery::Settled(TXN)),
        History(HistoryQuery::Announced(11)),
    ];
    let request =
        |operation| Request::Records { map_version: MAP_VERSION, group: GROUP, operation };
    assert_pinned("raft-request", operations.map(request));
}

#[test]
fn answers_of_raft_records_are_pinned() {
    use records::Answer::*;
    let record = || Record { version: Version(1 << 51), value: VALUE };
    let page = || weftfs_kv_core::Page { records: vec![(KEY, record())], more: true };
    let changes = || vec![Changed { index: 1, name: KEY, value: Some(VALUE) }];
    let revoked = || vec![Topic::key(&KEY), Topic::prefix(&KEY)];
    let granted = |it| Granted(Renewal { epoch: EPOCH, revocations: 2, revoked: revoked() }, it);
    let interval = VersionInterval {
        name: KEY,
        version: 3,
        until: 4,
        value: Some(VALUE),
        ended_at: 5,
        is_in_snapshot: true,
    };
    let answers = [
        Values(vec![Some(record()), None], 6),
        Page(page(), 7),
        Blocked(TXN),
        Done(Verdict::Applied, 8),
        Done(Verdict::Conflict, 8),
        Done(Verdict::Blocked(TXN), 8),
        Done(Verdict::Aborted, 8),
        Done(Verdict::Expired, 8),
        NotLeader(Some(NodeId(9))),
        Deposed,
        Changes(changes(), 10),
        Forgotten,
        granted(Leased::Nothing),
        granted(Leased::Values(vec![Some(record())], 11)),
        granted(Leased::Page(page(), 12)),
        Intervals(vec![interval], Some((KEY, 13))),
        Announced { changes: changes(), through: 14, more: true },
    ];
    assert_pinned("raft-answer", answers.map(Response::Records));
}

#[test]
fn requests_and_answers_of_eventual_records_are_pinned() {
    use eventual::{Answer, Operation, Proposal};
    let named = || vec![(KEY, register())];
    let operations = [
        Operation::Read(scan()),
        Operation::Commit(Proposal {
            batch: batch(),
            attempt: u64::MAX,
            earlier: vec![2],
            is_decided: true,
        }),
        Operation::Merge { registers: named(), durable: true },
        Operation::Digest(KEY),
        Operation::Refill { life: 3, registers: named() },
    ];
    let request =
        |operation| Request::Eventual { map_version: MAP_VERSION, group: GROUP, operation };
    assert_pinned("eventual-request", operations.map(request));
    let answers = [
        Answer::Registers(vec![register()]),
        Answer::Page(named(), true),
        Answer::Applied { stamp: 1 << 50, written: named(), stable: 4 },
        Answer::Conflict,
        Answer::Merged([(NodeId(5), 6)].into()),
        Answer::NoReplica,
        Answer::Digest(register().digest(&KEY)),
        Answer::Refilling(7),
    ];
    assert_pinned("eventual-answer", answers.map(Response::Eventual));
}

#[test]
fn requests_and_answers_of_registers_are_pinned() {
    use registers::{Answer, Operation};
    let operations = [
        Operation::Get { name: KEY, with_bytes: true },
        Operation::Put { name: KEY, row: 200, label: label(Some(70_001)) },
        Operation::Settle(TAG),
        Operation::List { prefix: "k".into(), from: KEY, limit: 70_002 },
    ];
    let request =
        |operation| Request::Register { map_version: MAP_VERSION, volume: VOLUME, operation };
    assert_pinned("register-request", operations.map(request));
    let answers = [
        Answer::Held { label: label(None), is_settled: true },
        Answer::Stored(TAG),
        Answer::Done,
        Answer::Names(vec![KEY], true),
    ];
    assert_pinned("register-answer", answers.map(Response::Register));
}
