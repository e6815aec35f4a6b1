//! Finds acknowledged changes that didn't last: lost lines, and names that were created twice.

use std::collections::{BTreeMap, HashSet};

use super::{Call, Claim, LINE_BYTES, Ledger, Tally};

#[derive(Default)]
pub(super) struct Lines {
    /// The lost lines among those added while the other mount was, or may have been, adding one.
    pub lost_overlapping: Tally,
    /// The lost lines among the rest.
    pub lost_alone: Tally,
    /// The lines in the file that nobody added, or that are there twice.
    pub foreign: Tally,
}

pub(super) fn check(Ledger { added, content }: &Ledger) -> Lines {
    let mut lines = Lines::default();
    let Some(content) = content else { return lines };
    let mut absent: HashSet<_> = added.iter().map(|(_, line)| line.as_bytes()).collect();
    let found = content.as_bytes().chunks(LINE_BYTES).filter(|line| *line != [0; LINE_BYTES]);
    lines.foreign = found.map(|line| !absent.remove(line)).collect();
    for (call, line) in added.iter().filter(|(call, _)| call.end_us.is_some()) {
        let overlaps = |other: Call| {
            other.side != call.side && !other.precedes(*call) && !call.precedes(other)
        };
        let tally = match added.iter().any(|(other, _)| overlaps(*other)) {
            true => &mut lines.lost_overlapping,
            false => &mut lines.lost_alone,
        };
        tally.note(absent.contains(line.as_bytes()));
    }
    lines
}

/// Counts the names with two winners, among those for which both mounts got an answer.
pub(super) fn two_winners(claims: &[Claim]) -> Tally {
    let mut names = BTreeMap::<usize, Tally>::new();
    claims.iter().for_each(|claim| names.entry(claim.name).or_default().note(claim.has_won));
    names.values().filter(|wins| wins.of > 1).map(|wins| wins.found > 1).collect()
}
