//! Whether a ledger has every acknowledged line, once, and in the order of real time.

use std::collections::{BTreeMap, BTreeSet};

use weftfs_lab::Call;

use crate::failure::Failure;
use crate::history::{ClientId, Ledger};

/// `found` is `None` if a line is garbled. Unless `is_atomic`, a line may be lost or doubled.
pub(super) fn check(
    lines: &BTreeMap<u64, (Ledger, Call<ClientId>)>,
    ledger: Ledger,
    found: Option<Vec<u64>>,
    is_atomic: bool,
) -> Result<(), Failure> {
    let name = ledger.name();
    let (mut seen, mut latest_start_us) = (BTreeSet::new(), 0);
    for value in found.ok_or_else(|| Failure::Garbled(format!("a line of {name}")))? {
        let line = format!("line {value} of {name}");
        let Some((_, call)) = lines.get(&value).filter(|(its, _)| *its == ledger) else {
            return Err(Failure::Garbled(line));
        };
        if is_atomic && !seen.insert(value) {
            return Err(Failure::Twice(line));
        }
        if is_atomic && call.end_us.is_some_and(|end| end < latest_start_us) {
            return Err(Failure::History(format!("{line} is behind one that began after it")));
        }
        latest_start_us = latest_start_us.max(call.start_us);
    }
    let mut acknowledged = lines.iter().filter(|(_, it)| it.0 == ledger && it.1.end_us.is_some());
    match acknowledged.find(|(value, _)| is_atomic && !seen.contains(value)) {
        Some((value, _)) => Err(Failure::Lost(format!("line {value} of {name}"))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::world::Host;

    #[test]
    fn lost_doubled_misplaced_and_foreign_lines_are_found() {
        let line = |(start_us, end_us)| {
            (start_us, (Ledger::Locked, Call { side: (Host(1), 0), start_us, end_us }))
        };
        let lines = [(1, Some(4)), (2, Some(3)), (5, None), (6, Some(7))].map(line).into();
        let verdict = |found: &[u64]| check(&lines, Ledger::Locked, Some(found.into()), true);
        assert_eq!([&[1, 2, 6][..], &[2, 1, 6, 5]].map(verdict), [Ok(()), Ok(())]);
        assert!(matches!(verdict(&[1, 6]), Err(Failure::Lost(_))));
        assert!(matches!(verdict(&[1, 2, 5, 5, 6]), Err(Failure::Twice(_))));
        assert!(matches!(verdict(&[1, 6, 2]), Err(Failure::History(_))));
        assert!(matches!(verdict(&[1, 2, 6, 9]), Err(Failure::Garbled(_))));
    }
}
