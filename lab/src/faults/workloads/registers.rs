//! The checks of a comparison's history, with what changes when nodes and mounts die.

use std::collections::HashSet;

use super::Check;
use crate::history::{Access, Anomaly, Count, History, LINE_BYTES, Ledger, Tally};
use crate::{Level, Model};

/// Counts the writes that succeeded. Reads are left out, as one that failed is not recorded.
pub(super) fn calls(history: &History) -> [(&'static str, Tally); 2] {
    let writes = history.accesses.iter().chain(&history.held_open).filter(|it| it.is_write);
    let lines = [&history.appended, &history.locked, &history.in_place].map(|it| &it.added);
    [
        ("writes of registers", writes.map(|it| it.call.end_us.is_some()).collect()),
        ("lines added", lines.into_iter().flatten().map(|it| it.0.end_us.is_some()).collect()),
    ]
}

/// Returns whether nobody wrote `value`, or an acknowledged write began after its write ended.
fn is_outdated(accesses: &[Access], file: usize, value: u64) -> bool {
    let writes = || accesses.iter().filter(|it| it.is_write && it.file == file);
    let mut acknowledged = writes().filter(|it| it.call.end_us.is_some());
    match writes().find(|it| it.value == value) {
        Some(last) => {
            last.call.end_us.is_some_and(|end| acknowledged.any(|it| end < it.call.start_us))
        }
        None => value != 0 || acknowledged.next().is_some(),
    }
}

fn drop_repeats(ledger: &mut Ledger) {
    let Some(content) = &mut ledger.content else { return };
    let mut seen = HashSet::new();
    let lines = content.as_bytes().chunks(LINE_BYTES).filter(|line| seen.insert(*line));
    *content = lines.map(String::from_utf8_lossy).collect();
}

/// Checks a history. `last` has the registers' final values, and `was_restarted` says whether
/// either side's mount was killed.
pub(super) fn check(
    history: &History,
    last: [Option<u64>; 2],
    level: Level,
    was_restarted: bool,
) -> Vec<Check> {
    let (mut history, is_eventual) = (history.clone(), level.model == Model::Eventual);
    if is_eventual {
        // An append whose node fails before it answers may land twice.
        drop_repeats(&mut history.appended);
    }
    let check = |Count { anomaly, tally, allowed }| {
        // A new mount doesn't know what the old one wrote.
        let is_forgotten = anomaly == Anomaly::MissedOwnWrite && is_eventual && was_restarted;
        Check { what: anomaly.describe().0, tally, allowed: allowed || is_forgotten }
    };
    let counts = history.check(level).0;
    // An undecided check counts no occasions, and must not be mistaken for one that passed.
    let files: HashSet<_> =
        history.accesses.iter().filter(|it| it.call.end_us.is_some()).map(|it| it.file).collect();
    let searches =
        [(Anomaly::NotLinearizable, files.len()), (Anomaly::NoSingleOrder, files.len().min(1))];
    let promised = searches.into_iter().filter(|(anomaly, _)| !anomaly.is_allowed(level));
    let undecided = promised
        .map(|(anomaly, due)| counts.iter().any(|it| it.anomaly == anomaly && it.tally.of < due));
    let read = last.into_iter().enumerate().filter_map(|(file, value)| Some((file, value?)));
    let outdated = read.map(|(file, value)| is_outdated(&history.accesses, file, value));
    let own = [
        Check::new("histories too hard to check", false, undecided),
        Check::new("registers that lost their last write", false, outdated),
    ];
    counts.into_iter().map(check).chain(own).collect()
}

#[cfg(test)]
mod tests {
    use super::super::violations;
    use super::*;
    use crate::Side;
    use crate::history::Call;

    const EVENTUAL: Level = Level { model: Model::Eventual, close_to_open: true };

    fn call(start_us: u64, end_us: Option<u64>) -> Call {
        Call { side: Side::A, start_us, end_us }
    }

    fn history(accesses: &[(u64, Option<u64>, bool, u64)]) -> History {
        let access = |&(start, end, is_write, value)| Access {
            call: call(start, end),
            file: 0,
            is_write,
            value,
        };
        History { accesses: accesses.iter().map(access).collect(), ..History::default() }
    }

    #[test]
    fn a_register_ends_with_its_last_write_or_with_one_that_failed() {
        let history = history(&[(1, Some(2), true, 1), (3, None, true, 2), (5, Some(6), true, 3)]);
        let found = |value| violations(check(&history, [Some(value), Some(0)], EVENTUAL, false));
        assert!(found(3).is_empty() && found(2).is_empty());
        for value in [0, 1, 9] {
            assert_eq!(found(value), ["registers that lost their last write"]);
        }
    }

    #[test]
    fn only_a_restarted_eventual_mount_may_miss_its_own_write() {
        let history = history(&[(1, Some(2), true, 1), (3, Some(4), false, 0)]);
        let misses = |level, was_restarted| {
            violations(check(&history, [None; 2], level, was_restarted))
                .contains(&"missed own writes")
        };
        assert!(misses(EVENTUAL, false) && misses(Level::POSIX, true) && !misses(EVENTUAL, true));
    }

    #[test]
    fn only_an_eventual_append_may_land_twice() {
        let found = |content: &str, level| {
            let added = vec![(call(1, Some(2)), "A000000\n".to_owned())];
            let appended = Ledger { added, content: Some(content.to_owned()) };
            violations(check(&History { appended, ..History::default() }, [None; 2], level, false))
        };
        assert!(found("A000000\nA000000\n", EVENTUAL).is_empty());
        assert_eq!(found("A000000\nA000000\n", Level::POSIX), ["reads of unwritten data"]);
        assert_eq!(found("A000000\nB000000\n", EVENTUAL), ["reads of unwritten data"]);
    }
}
