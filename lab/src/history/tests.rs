//! The checkers, on histories that are known to be good and known to be bad.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Anomaly::*;
use super::*;

/// As in "A 10-20", or "A 10-" for one that failed.
fn call(text: &str) -> Call {
    let (side, times) = text.split_once(' ').unwrap();
    let (start, end) = times.split_once('-').unwrap();
    let side = if side == "A" { Side::A } else { Side::B };
    Call { side, start_us: start.parse().unwrap(), end_us: end.parse().ok() }
}

/// As in "A 10-20 x=1, B 30-40 x?1": a write of the file x, and a read of it.
fn accesses(text: &str) -> Vec<Access> {
    let access = |text: &str| {
        let (when, what) = text.rsplit_once(' ').unwrap();
        let (file, is_write) = (usize::from(what.starts_with('y')), what.contains('='));
        Access { call: call(when), file, is_write, value: what[2..].parse().unwrap() }
    };
    text.split(", ").map(access).collect()
}

fn found(history: &History) -> Vec<(Anomaly, usize)> {
    let counts = history.check(Level::POSIX).0.into_iter().filter(Count::is_violation);
    counts.map(|count| (count.anomaly, count.tally.found)).collect()
}

#[track_caller]
fn assert_shows(text: &str, expected: &[Anomaly]) {
    let found = found(&History { accesses: accesses(text), ..History::default() });
    assert_eq!(found.iter().map(|it| it.0).collect::<Vec<_>>(), expected, "{text}");
}

/// Overlapping calls of two mounts, each of which takes effect at an instant within it.
fn atomic_history(seed: u64) -> Vec<Access> {
    let (mut rng, mut files, mut free_us) = (SmallRng::seed_from_u64(seed), [0; 2], [0; 2]);
    let access = |number: u64| {
        let (side, file) = (rng.random_range(0..2), rng.random_range(0..2));
        let (instant, is_write) = (number * 10, rng.random());
        let start_us = rng.random_range(free_us[side]..instant);
        free_us[side] = instant + rng.random_range(1..9);
        files[file] = if is_write { number } else { files[file] };
        let end_us = (!is_write || rng.random_ratio(19, 20)).then_some(free_us[side] - 1);
        let call = Call { side: Side::BOTH[side], start_us, end_us };
        Access { call, file, is_write, value: files[file] }
    };
    (1..300).map(access).collect()
}

#[test]
fn good_histories_show_nothing() {
    assert_shows("A 1-2 x=1, B 3-4 x?1, B 5-6 x=2, A 7-8 x?2, A 9-10 y?0", &[]);
    // Either value will do during a write, and writes that overlap may land in either order.
    assert_shows("A 1-9 x=1, B 2-3 x?0, B 4-5 x?1", &[]);
    assert_shows("A 1-5 x=1, B 2-6 x=2, B 7-8 x?1", &[]);
    for seed in 0..20 {
        let history = History { accesses: atomic_history(seed), ..History::default() };
        assert_eq!(found(&history), [], "seed {seed}");
        assert_eq!(order::check(&history.accesses).of, 1, "seed {seed} was not decided");
    }
}

#[test]
fn a_failed_write_may_land_late_or_never_but_only_once() {
    assert_shows("A 1- x=1, B 5-6 x?0", &[]);
    assert_shows("A 1- x=1, A 3-4 x=2, A 5-6 x?2, A 7-8 x?1", &[]);
    let undone = [NotLinearizable, NoSingleOrder, NonMonotonicRead];
    assert_shows("A 1- x=1, B 3-4 x?1, B 5-6 x?0", &undone);
}

#[test]
fn a_stale_read_is_sequential_but_not_linearizable() {
    assert_shows("A 1-2 x=1, A 3-4 x=2, B 5-6 x?1", &[NotLinearizable, StaleRead]);
    assert_shows("A 1-2 x=1, B 3-4 x?0, B 5-6 x?1", &[NotLinearizable, StaleRead]);
    let held_open = accesses("A 1-2 x=1, B 3-4 x?0, B 5-6 x?0");
    assert_eq!(found(&History { held_open, ..History::default() }), [(StaleOpenRead, 2)]);
}

#[test]
fn reads_that_go_back_are_told_apart_by_mount() {
    let (lagging, going_back) =
        ("A 1-2 x=1, A 3-4 x?1, B 5-6 x?0", "A 1-9 x=1, B 2-3 x?1, B 4-5 x?0");
    assert_shows(lagging, &[NotLinearizable, StaleRead, BehindOtherMount]);
    assert_shows(going_back, &[NotLinearizable, NoSingleOrder, NonMonotonicRead]);
}

#[test]
fn an_own_write_is_missed_only_for_a_value_that_it_replaced() {
    let missed = [NotLinearizable, NoSingleOrder, StaleRead, MissedOwnWrite];
    assert_shows("A 1-2 x=1, A 3-4 x?0", &missed);
    assert_shows("A 1-2 x=1, A 3-4 x=2, A 5-6 x?1", &missed);
    assert_shows("B 1-2 x=1, A 3-4 x?1, A 5-6 x=2, A 7-8 x?1", &missed);
    assert_shows("B 1-2 x=1, A 5-6 x=2, A 7-8 x?1", &[NotLinearizable, StaleRead]);
}

#[test]
fn files_that_each_have_an_order_may_have_none_together() {
    let crossed = "A 1-2 x=1, B 1-2 y=2, A 3-4 y?0, B 3-4 x?0";
    assert_shows(crossed, &[NotLinearizable, NoSingleOrder, StaleRead]);
    assert_shows("A 1-2 x=1, B 1-2 y=2, A 3-4 y?0, B 3-4 x?1", &[NotLinearizable, StaleRead]);
}

#[test]
fn values_from_nowhere_and_from_the_future_are_unwritten() {
    assert_shows("A 1-2 y=7, B 3-4 x?7", &[NotLinearizable, NoSingleOrder, UnwrittenData]);
    assert_shows("B 1-2 x?7, A 3-4 x=7", &[NotLinearizable, UnwrittenData]);
}

#[test]
fn the_stretch_is_the_shortest_offence_and_nothing_else() {
    let long = "A 5000-5001 x=901, A 5100-5101 x=902, B 5500-5501 x?901";
    let short = "A 6000-6001 x=903, A 6002-6003 x=904, B 6008-6009 x?903";
    let harmless = "B 6004-6005 y=905, A 6006-6007 x?904, A 7000-7001 x?904";
    let mut history = atomic_history(1);
    history.extend([long, short, harmless].into_iter().flat_map(accesses));
    assert_eq!(linearizable::check(&history), (Tally { found: 1, of: 2 }, accesses(short)));
}

#[derive(Clone)]
struct Register;

impl porcupine_rs::Model for Register {
    type State = u64;
    type Op = Access;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(held: &u64, access: &Access) -> (bool, u64) {
        (access.is_write || access.value == *held, access.value)
    }
}

#[test]
fn the_linearizability_check_agrees_with_porcupines_exhaustive_search() {
    let (mut rng, mut legal) = (SmallRng::seed_from_u64(1), Tally::default());
    for _ in 0..50_000 {
        // Short, dense histories, with equal times, failed calls and values that nobody wrote.
        let (writes, reads) = (rng.random_range(0..6), rng.random_range(0..6));
        let access = |number: u64| {
            let is_write = number <= writes;
            let value = if is_write { number } else { rng.random_range(0..=writes.max(1)) };
            let start_us = value + rng.random_range(0..8);
            let end_us = rng.random_ratio(9, 10).then_some(start_us + rng.random_range(0..6));
            Access { call: Call { side: Side::A, start_us, end_us }, file: 0, is_write, value }
        };
        let history: Vec<_> = (1..=writes + reads).map(access).collect();
        let operation = |it: &Access| porcupine_rs::Operation::<Register> {
            client_id: None,
            call_time: it.call.start_us.cast_signed(),
            return_time: it.call.end_us.map_or(i64::MAX, u64::cast_signed),
            op: *it,
            metadata: None,
        };
        let expected =
            porcupine_rs::check_operations(&Vec::from_iter(history.iter().map(operation)));
        assert_eq!(linearizable::is_linearizable(&history), Some(expected), "{history:?}");
        legal.note(expected);
    }
    assert!((0.2..0.8).contains(&legal.share().unwrap()), "{legal:?}");
    assert!(check_accesses(&accesses("A 1-2 x=1, A 3-4 x=1"), Level::POSIX).is_err());
}

fn ledger(calls: &[&str], content: &[usize]) -> Ledger {
    let line = |number: &usize| format!("{number:07}\n");
    let added = calls.iter().enumerate().map(|(at, text)| (call(text), line(&at))).collect();
    Ledger { added, content: Some(content.iter().map(line).collect()) }
}

#[test]
fn a_line_is_lost_only_if_adding_it_succeeded() {
    let calls = ["A 1-2", "B 3-6", "A 4-7", "B 8-"];
    let appended =
        |content| found(&History { appended: ledger(&calls, content), ..<_>::default() });
    assert_eq!([appended(&[0, 2, 1]), appended(&[0, 1, 2, 3])], [[]; 2]);
    assert_eq!(appended(&[2]), [(LostAppend, 2)]);
    assert_eq!(appended(&[0, 1, 2, 2, 9]), [(UnwrittenData, 2)]);
    let locked = ledger(&calls, &[0, 1]);
    assert_eq!(found(&History { locked, ..History::default() }), [(LostLockedUpdate, 1)]);

    let mut in_place = ledger(&calls, &[2]);
    in_place.content.as_mut().unwrap().insert_str(0, &"\0".repeat(2 * LINE_BYTES));
    let history = History { in_place, ..History::default() };
    assert_eq!(found(&history), [(LostOverlappingWrite, 1), (LostWrite, 1)]);
}

#[test]
fn a_name_has_two_winners_if_both_creates_succeed() {
    let claims = [(0, true), (0, false), (1, true), (1, true), (2, true)].into_iter();
    let claims = claims.zip(Side::BOTH.into_iter().cycle());
    let claims: Vec<_> =
        claims.map(|((name, has_won), side)| Claim { side, name, has_won }).collect();
    assert_eq!(updates::two_winners(&claims), Tally { found: 1, of: 2 });
}

#[test]
fn each_level_allows_what_the_semantics_say() {
    let allowed = |level| {
        let counts = History::default().check(level).0.into_iter().filter(|count| count.allowed);
        counts.map(|count| count.anomaly).collect::<Vec<_>>()
    };
    let lagging = [NotLinearizable, StaleRead, StaleOpenRead, BehindOtherMount];
    let levels: Vec<_> = Level::all().collect();
    assert_eq!(allowed(levels[0]), []);
    assert_eq!(allowed(levels[1]), [StaleOpenRead]);
    assert_eq!(allowed(levels[2]), lagging);
    assert_eq!(allowed(levels[3]), lagging);
    for level in &levels[4..] {
        let counts = History::default().check(*level).0.into_iter().filter(|count| !count.allowed);
        let promised: Vec<_> = counts.map(|count| count.anomaly).collect();
        assert_eq!(promised, [MissedOwnWrite, UnwrittenData, LostFile, Diverged]);
    }
}
