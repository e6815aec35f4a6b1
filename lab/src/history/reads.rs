//! Reads that returned the wrong value.
//!
//! One value is older than another only if its write had succeeded before the other's began. Writes
//! that overlap are in no order, so whatever is counted is wrong in every order.

use std::collections::HashMap;

use super::{Access, Call, Tally, Who, by_file};

#[derive(Default)]
pub(super) struct Reads {
    pub stale: Tally,
    pub behind_other: Tally,
    pub non_monotonic: Tally,
    pub missed_own: Tally,
    pub unwritten: Tally,
}

pub(super) fn check<M: Who>(accesses: &[Access<M>]) -> Reads {
    let mut reads = Reads::default();
    by_file(accesses).for_each(|file| check_file(&file, &mut reads));
    reads
}

fn check_file<M: Who>(accesses: &[Access<M>], reads: &mut Reads) {
    let writes = accesses.iter().filter(|it| it.is_write);
    let writes: HashMap<u64, Call<M>> = writes.map(|it| (it.value, it.call)).collect();
    // Each access, with the write of its value.
    let traced: Vec<_> = accesses.iter().map(|it| (it, writes.get(&it.value).copied())).collect();
    for (position, &(read, source)) in traced.iter().enumerate().filter(|(_, it)| !it.0.is_write) {
        let is_written = source.map_or(read.value == 0, |write| !read.call.precedes(write));
        reads.unwritten.note(!is_written);
        if !is_written {
            continue;
        }
        let is_newer = |write: Call<M>| source.is_none_or(|source| source.precedes(write));
        let newer = traced[..position]
            .iter()
            .filter(|(it, write)| it.call.precedes(read.call) && write.is_some_and(is_newer));
        let (mut is_stale, mut is_behind_own, mut is_behind_other) = (false, false, false);
        for (earlier, _) in newer {
            match (earlier.is_write, earlier.call.side == read.call.side) {
                (true, _) => is_stale = true,
                (false, true) => is_behind_own = true,
                (false, false) => is_behind_other = true,
            }
        }
        reads.stale.note(is_stale);
        reads.non_monotonic.note(is_behind_own);
        reads.behind_other.note(is_behind_other);

        // A value that the mount didn't know when it wrote may rightly have beaten its write.
        let own = accesses[..position].iter().rev();
        let own = own.filter(|it| it.call.side == read.call.side && it.call.end_us.is_some());
        let mut before_last_write = own.skip_while(|it| !it.is_write);
        if before_last_write.next().is_some() {
            let was_known = read.value == 0 || before_last_write.any(|it| it.value == read.value);
            reads.missed_own.note(was_known);
        }
    }
}
