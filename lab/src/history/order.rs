//! Sequential consistency: whether one order of all calls keeps each mount's own, and has every read
//! return the last write before it. It doesn't compose, so all files are searched together.
//!
//! Unique values keep the search small. A read that fits can be taken at once, and a write only when
//! the value that it replaces has no reads left.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{Access, Tally, Who, without_unseen};

const MAX_STATES: usize = 1 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    /// How many calls of each client are in the order.
    taken: Vec<usize>,
    /// Each file's value, with how often it has been read.
    files: BTreeMap<usize, (u64, usize)>,
}

/// Returns 1 of 1 if there is no such order, 0 of 1 if there is, and 0 of 0 if the search gave up
/// or had no calls.
pub(super) fn check<M: Who>(accesses: &[Access<M>]) -> Tally {
    let (known, failed): (Vec<_>, Vec<_>) =
        without_unseen(accesses).into_iter().partition(|it| it.call.end_us.is_some());
    let sides: BTreeSet<M> = known.iter().map(|it| it.call.side).collect();
    let of_side = |side| known.iter().copied().filter(|it| it.call.side == side).collect();
    // A failed write may land after its mount's later calls, so it is a client of its own.
    let clients: Vec<Vec<Access<M>>> =
        sides.into_iter().map(of_side).chain(failed.into_iter().map(|it| vec![it])).collect();
    let mut reads = HashMap::<(usize, u64), usize>::new();
    for read in known.iter().filter(|it| !it.is_write) {
        *reads.entry((read.file, read.value)).or_default() += 1;
    }

    let start = State { taken: vec![0; clients.len()], files: BTreeMap::new() };
    let (mut open, mut visited) = (vec![start], HashSet::new());
    while let Some(state) = open.pop() {
        let heads = clients.iter().zip(&state.taken).map(|(calls, taken)| calls.get(*taken));
        let heads: Vec<_> = heads.enumerate().filter_map(|(at, head)| Some((at, head?))).collect();
        if heads.is_empty() {
            return Tally { found: 0, of: usize::from(!known.is_empty()) };
        }
        if visited.len() > MAX_STATES {
            return Tally::default();
        }
        let mut next = Vec::new();
        for (client, access) in heads {
            let (held, times_read) = state.files.get(&access.file).copied().unwrap_or_default();
            let is_spent = times_read == reads.get(&(access.file, held)).copied().unwrap_or(0);
            if access.is_write && is_spent {
                next.push((client, access.file, (access.value, 0)));
            } else if !access.is_write && access.value == held {
                next = vec![(client, access.file, (held, times_read + 1))];
                break;
            }
        }
        // The call that began first is tried first, as real time is nearly always right.
        next.sort_by_key(|(client, ..)| clients[*client][state.taken[*client]].call.start_us);
        for (client, file, held) in next.into_iter().rev() {
            let mut state = state.clone();
            state.taken[client] += 1;
            state.files.insert(file, held);
            if visited.insert(state.clone()) {
                open.push(state);
            }
        }
    }
    Tally { found: 1, of: 1 }
}
