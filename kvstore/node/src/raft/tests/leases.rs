//! Leases, as a leader grants and revokes them.

use weftfs_kv_core::clock::TICK;
use weftfs_kv_core::wire::lease::{Holder, LEASE, Renewal, Topic};
use weftfs_kv_core::wire::raft::{
    Action, Answer, CommandId, Operation, Query, TxnId, Verdict, Writer,
};
use weftfs_kv_core::{Batch, Key, NodeId};

use super::rig::{GROUP, Rig, add, command, increment};
use crate::raft::*;

const HOLDER: Holder = Holder { id: 7, round: 0 };
/// The ticks that a write waits for a holder that never drops its key.
const LEASE_TICKS: u32 = (LEASE.as_millis() / TICK.as_millis()) as u32 + 2;

fn lease(rig: &mut Rig, holder: Holder, query: Query) -> Option<Renewal> {
    match rig.ask(GROUP, Operation::Lease(holder, query)) {
        Answer::Granted(grant, _) => Some(grant),
        _ => None,
    }
}

fn count() -> Query {
    Query::Get(vec!["count".into()])
}

/// A rig in which the key "count" is leased, with the group's leader and the grant.
fn leased() -> (Rig, NodeId, Renewal) {
    let mut rig = Rig::new();
    let (grant, leader) = (lease(&mut rig, HOLDER, count()).unwrap(), rig.leader(GROUP));
    (rig, leader, grant)
}

fn ticks_until_answered(rig: &mut Rig, ticket: Ticket) -> u32 {
    let is_answered = |_: &u32| rig.answers.contains_key(&ticket) || (rig.run(1), false).1;
    let ticks = (0..50).find(is_answered).expect("an answer");
    assert!(matches!(rig.answers[&ticket], Answer::Done(Verdict::Applied, _)));
    ticks
}

fn renewal(grant: &Renewal) -> Operation {
    Operation::Renew { holder: HOLDER, dropped: (grant.epoch, grant.revocations) }
}

#[test]
fn a_write_waits_until_the_holder_has_dropped_its_key() {
    let (mut rig, leader, grant) = leased();
    let listening = rig.send(leader, GROUP, renewal(&grant));
    let write = rig.send(leader, GROUP, Operation::Write(add(1)));
    let Answer::Granted(told, _) = rig.answers[&listening].clone() else { panic!() };
    assert_eq!(told.revoked, [Topic::key(b"count")]);
    assert_eq!((rig.answers.contains_key(&write), rig.count()), (false, 0));
    assert_eq!(lease(&mut rig, Holder { id: 8, round: 0 }, count()), None);
    rig.send(leader, GROUP, renewal(&told));
    assert_eq!(ticks_until_answered(&mut rig, write), 0);
}

#[test]
fn a_holder_that_renews_and_never_drops_delays_a_write_by_one_lease() {
    let (mut rig, leader, grant) = leased();
    let write = rig.send(leader, GROUP, Operation::Write(add(1)));
    for _ in 0..LEASE_TICKS {
        assert!(!rig.answers.contains_key(&write));
        rig.send(leader, GROUP, renewal(&grant));
        rig.run(1);
    }
    assert_eq!(ticks_until_answered(&mut rig, write), 0);
}

#[test]
fn a_new_key_revokes_the_listing_and_no_other_key_does() {
    let (mut rig, leader, _) = leased();
    lease(&mut rig, HOLDER, Query::Scan { prefix: "d/".into(), from: "".into(), limit: 9 })
        .unwrap();
    for (sequence, name, ticks) in [(1, "e/x", 0), (2, "d/x", LEASE_TICKS)] {
        let mut batch = Batch::default();
        batch.put(Key::new(0, name), "");
        let write = Operation::Write(command(1, sequence, Action::Commit(batch.into())));
        let write = rig.send(leader, GROUP, write);
        assert_eq!(ticks_until_answered(&mut rig, write), ticks, "{name}");
    }
}

#[test]
fn a_prepared_batch_revokes_as_a_write_does() {
    let (mut rig, leader, _) = leased();
    let txn = TxnId { primary: 1, decision: CommandId { client: 1, sequence: 1 } };
    let prepare = Operation::Write(command(1, 1, Action::Prepare(txn, increment())));
    let prepare = rig.send(leader, GROUP, prepare);
    assert_eq!(ticks_until_answered(&mut rig, prepare), LEASE_TICKS);
    assert_eq!(lease(&mut rig, HOLDER, count()), None);
}

#[test]
fn a_holder_waits_neither_for_itself_nor_for_one_that_has_surrendered() {
    let (mut rig, leader, _) = leased();
    let own =
        rig.send(leader, GROUP, Operation::WriteAs(Writer { id: HOLDER.id, keeps: false }, add(1)));
    assert_eq!(ticks_until_answered(&mut rig, own), 0);
    rig.send(leader, GROUP, Operation::Surrender(HOLDER));
    assert_eq!(lease(&mut rig, HOLDER, count()), None, "a request from before the surrender");
    let other = rig.send(leader, GROUP, Operation::Write(add(2)));
    assert_eq!(ticks_until_answered(&mut rig, other), 0);

    let back = lease(&mut rig, Holder { round: 1, ..HOLDER }, count()).unwrap();
    assert_eq!(back.revoked, [Topic::key(b"count")]);
    rig.send(leader, GROUP, Operation::Surrender(HOLDER));
    let after_a_late_surrender = rig.send(leader, GROUP, Operation::Write(add(3)));
    assert_eq!(ticks_until_answered(&mut rig, after_a_late_surrender), LEASE_TICKS);
}

#[test]
fn a_leader_that_is_elected_at_once_waits_for_the_leases_of_the_last() {
    let (mut rig, _, _) = leased();
    rig.ranks().into_iter().for_each(|id| rig.crash(id));
    rig.run(2);
    let leader = rig.ranks()[0];
    let write = rig.send(leader, GROUP, Operation::Write(add(1)));
    assert!(2 + ticks_until_answered(&mut rig, write) >= LEASE_TICKS);
}

#[test]
fn a_leader_that_is_elected_after_a_timeout_waits_for_no_lease() {
    let (mut rig, old, _) = leased();
    rig.member(old).is_cut_off = true;
    let leader = rig.leader(GROUP);
    let write = rig.send(leader, GROUP, Operation::Write(add(1)));
    assert_eq!(ticks_until_answered(&mut rig, write), 0);
}
