//! Whether each file's history is linearizable, and if not, a few calls that show it.
//!
//! No value is written twice, so this takes no search. In any legal order, a write and the reads of
//! its value are consecutive: call them a *group*. One group must come before another if any of its
//! calls ended before any of the other's began. The history is linearizable exactly if each read has
//! a write that it doesn't precede, and that relation between groups has no cycle. In any cycle, the
//! group with the earliest end must also come before its own predecessor, so checking pairs suffices.
//!
//! Leaving out reads, or writes together with their reads, keeps a linearizable history so. A part
//! of that kind which fails is therefore a proof for the whole, and failing parts can be bisected.

use std::collections::{HashMap, HashSet};

use super::{Access, Tally, Who, by_file, without_unseen};

/// How many offending stretches of a file are compared to find the shortest.
const CANDIDATES: usize = 8;

/// Decides one file's history. Returns `None` if a value is written twice, counting the initial zero.
pub(super) fn is_linearizable<M: Who>(accesses: &[Access<M>]) -> Option<bool> {
    let mut writes = HashMap::new();
    for write in accesses.iter().filter(|it| it.is_write) {
        if write.value == 0 || writes.insert(write.value, write.call).is_some() {
            return None;
        }
    }
    // Each group's earliest end and latest start. Zero was written before everything else.
    let mut groups = HashMap::from([(0, (i64::MIN, i64::MIN))]);
    for &Access { call, value, .. } in accesses {
        if writes.get(&value).map_or(value != 0, |write| call.precedes(*write)) {
            return Some(false);
        }
        let (end, start) = groups.entry(value).or_insert((i64::MAX, i64::MIN));
        *end = call.end_us.map_or(i64::MAX, u64::cast_signed).min(*end);
        *start = call.start_us.cast_signed().max(*start);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_unstable();
    // `latest_start[n]` is the latest start of the first n groups.
    let mut latest_start = vec![i64::MIN];
    for (at, &(end, start)) in groups.iter().enumerate() {
        let must_come_before = groups[..at].partition_point(|other| other.0 < start);
        if end < latest_start[must_come_before] {
            return Some(false);
        }
        latest_start.push(latest_start[at].max(start));
    }
    Some(true)
}

fn offends<M: Who>(accesses: &[Access<M>]) -> bool {
    is_linearizable(accesses) == Some(false)
}

/// Counts the files that are not linearizable among those that could be decided, and returns the
/// shortest offending stretch.
pub(super) fn check<M: Who>(accesses: &[Access<M>]) -> (Tally, Vec<Access<M>>) {
    let (mut tally, mut stretches) = (Tally::default(), Vec::new());
    for file in by_file(&without_unseen(accesses)) {
        let Some(is_legal) = is_linearizable(&file) else { continue };
        tally.note(!is_legal);
        if !is_legal {
            stretches.extend(offending_stretches(&file));
        }
    }
    (tally, stretches.into_iter().min_by_key(|it| span_us(it)).unwrap_or_default())
}

/// Returns the time from a stretch's first start to its last start or end.
pub(crate) fn span_us<M: Who>(stretch: &[Access<M>]) -> u64 {
    let times =
        || stretch.iter().flat_map(|it| [it.call.start_us].into_iter().chain(it.call.end_us));
    times().max().unwrap_or(0) - times().min().unwrap_or(0)
}

/// Returns the first few minimal runs of consecutive calls that are not linearizable.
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
        stretches.push(minimize(with_writes(from.saturating_sub(1).max(first), to)));
    }
    stretches
}

/// Drops every call that the stretch offends without. Reads are tried first, as a write can go only
/// with its reads.
fn minimize<M: Who>(mut stretch: Vec<Access<M>>) -> Vec<Access<M>> {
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
