//! Whether each file's history is linearizable, and if not, a few calls that show it.
//!
//! Leaving out reads, or writes together with their reads, keeps a linearizable history so. A part
//! of that kind which fails is therefore a proof for the whole, and failing parts can be bisected.

use std::collections::HashSet;
use std::marker::PhantomData;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::{Access, Tally, Who, by_file, without_unseen};

const PATIENCE: Duration = Duration::from_secs(10);
/// How many offending stretches of a file are compared for the shortest.
const CANDIDATES: usize = 8;

#[derive(Clone)]
struct File<M>(PhantomData<M>);

impl<M: Who> Model for File<M> {
    type State = u64;
    type Op = Access<M>;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(held: &u64, access: &Access<M>) -> (bool, u64) {
        (access.is_write || access.value == *held, access.value)
    }
}

fn verdict<M: Who>(accesses: &[Access<M>]) -> CheckResult {
    let operation = |access: &Access<M>| Operation::<File<M>> {
        client_id: None,
        call_time: access.call.start_us.cast_signed(),
        return_time: access.call.end_us.map_or(i64::MAX, u64::cast_signed),
        op: *access,
        metadata: None,
    };
    check_operations_timeout(&accesses.iter().map(operation).collect::<Vec<_>>(), PATIENCE)
}

fn offends<M: Who>(accesses: &[Access<M>]) -> bool {
    verdict(accesses) == CheckResult::Illegal
}

/// The files that are not linearizable, of those that could be decided, and the shortest stretch.
pub(super) fn check<M: Who>(accesses: &[Access<M>]) -> (Tally, Vec<Access<M>>) {
    let (mut tally, mut stretches) = (Tally::default(), Vec::new());
    for file in by_file(&without_unseen(accesses)) {
        match verdict(&file) {
            CheckResult::Unknown => {}
            CheckResult::Ok => tally.note(false),
            CheckResult::Illegal => {
                tally.note(true);
                stretches.extend(offending_stretches(&file));
            }
        }
    }
    (tally, stretches.into_iter().min_by_key(|it| span_us(it)).unwrap_or_default())
}

/// From the first start to the last start or end.
pub(crate) fn span_us<M: Who>(stretch: &[Access<M>]) -> u64 {
    let times =
        || stretch.iter().flat_map(|it| [it.call.start_us].into_iter().chain(it.call.end_us));
    times().max().unwrap_or(0) - times().min().unwrap_or(0)
}

/// The first few runs of calls that offend and have no shorter run within them that does.
fn offending_stretches<M: Who>(file: &[Access<M>]) -> Vec<Vec<Access<M>>> {
    let with_writes = |from: usize, to: usize| {
        let values: HashSet<_> = file[from..to].iter().map(|it| it.value).collect();
        let is_needed = |(position, it): &(usize, &Access<M>)| {
            (from..to).contains(position) || (it.is_write && values.contains(&it.value))
        };
        file.iter().enumerate().filter(is_needed).map(|(_, it)| *it).collect::<Vec<_>>()
    };
    let positions: Vec<_> = (0..=file.len()).collect();
    let (mut stretches, mut from) = (Vec::new(), 0);
    while stretches.len() < CANDIDATES {
        let to = from + positions[from..].partition_point(|to| !offends(&with_writes(from, *to)));
        if to > file.len() {
            break;
        }
        let first = from;
        from += positions[from..to].partition_point(|from| offends(&with_writes(*from, to)));
        stretches.push(pared(with_writes(from.saturating_sub(1).max(first), to)));
    }
    stretches
}

/// Without every call that it offends without. Reads go first, as they free their writes.
fn pared<M: Who>(mut stretch: Vec<Access<M>>) -> Vec<Access<M>> {
    let mut calls = stretch.clone();
    calls.sort_by_key(|it| it.is_write);
    for call in calls {
        let stays =
            |it: &Access<M>| if call.is_write { it.value != call.value } else { *it != call };
        let rest: Vec<_> = stretch.iter().copied().filter(stays).collect();
        if offends(&rest) {
            stretch = rest;
        }
    }
    stretch
}
