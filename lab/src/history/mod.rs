//! Histories of calls made through two mounts, and the checkers that count what went wrong in them.
//!
//! No value is written twice, so a read names the write that it saw. A write that failed is unknown:
//! it may take effect at any time after its start, or never. A read that failed says nothing and is
//! left out. Each mount has one client a file, so that no two clients share a session.

#![expect(missing_docs, reason = "the fields of a call are what their names say")]

mod anomaly;
mod linearizable;
mod order;
mod reads;
#[cfg(test)]
mod tests;
mod updates;

use std::collections::{BTreeMap, HashSet};
use std::fmt::Debug;

use serde::Serialize;

pub(crate) use self::anomaly::{Anomaly, Count, Tally};
pub(crate) use self::linearizable::span_us;
use crate::{Level, Side};

/// Who made a call and when, in microseconds of one clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Call<Mount = Side> {
    pub side: Mount,
    pub start_us: u64,
    /// When the call returned, or `None` if it failed.
    pub end_us: Option<u64>,
}

impl<Mount> Call<Mount> {
    /// Whether it had succeeded before `other` began.
    fn precedes(self, other: Self) -> bool {
        self.end_us.is_some_and(|end| end < other.start_us)
    }
}

/// A read or a write of the whole of a small file, which holds zero at first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Access<Mount = Side> {
    #[serde(flatten)]
    pub call: Call<Mount>,
    pub file: usize,
    pub is_write: bool,
    pub value: u64,
}

/// The length of a line that is added to a [`Ledger`].
pub(crate) const LINE_BYTES: usize = 8;

/// A file to which both mounts add lines, and from which none takes any.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Ledger {
    pub added: Vec<(Call, String)>,
    /// What it held in the end, if it could be read.
    pub content: Option<String>,
}

/// An exclusive create that succeeded or was refused.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Claim {
    pub side: Side,
    pub name: usize,
    pub has_won: bool,
}

/// The state of a tree once the mounts had been given time to agree.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Ending {
    pub diverged: Tally,
    pub lost_files: Tally,
}

impl Ending {
    pub fn counts(self, level: Level) -> [Count; 2] {
        [
            Anomaly::LostFile.count(level, self.lost_files),
            Anomaly::Diverged.count(level, self.diverged),
        ]
    }
}

impl std::iter::Sum for Ending {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            diverged: sum.diverged + part.diverged,
            lost_files: sum.lost_files + part.lost_files,
        })
    }
}

/// All that two mounts did. Each mount's calls are in the order in which it made them.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct History {
    /// Accesses to the shared registers. With close-to-open each is a whole session, and without it
    /// one call on an open descriptor.
    pub accesses: Vec<Access>,
    /// Accesses to a file that one mount writes, and the other reads without ever closing it.
    pub held_open: Vec<Access>,
    /// Lines added with `O_APPEND`.
    pub appended: Ledger,
    /// Lines written at the end of the file, under a lock.
    pub locked: Ledger,
    /// Lines written each at an offset of its own.
    pub in_place: Ledger,
    pub claims: Vec<Claim>,
    pub ending: Ending,
}

impl History {
    /// Counts every anomaly, and returns the smallest stretch found that is not linearizable.
    pub fn check(&self, level: Level) -> (Vec<Count>, Vec<Access>) {
        let (reads, held) = (reads::check(&self.accesses), reads::check(&self.held_open));
        let (not_linearizable, stretch) = linearizable::check(&self.accesses);
        let [appended, locked, in_place] =
            [&self.appended, &self.locked, &self.in_place].map(updates::check);
        let foreign = appended.foreign + locked.foreign + in_place.foreign;
        let tallies = [
            (Anomaly::NotLinearizable, not_linearizable),
            (Anomaly::NoSingleOrder, order::check(&self.accesses)),
            (Anomaly::StaleRead, reads.stale),
            (Anomaly::StaleOpenRead, held.stale),
            (Anomaly::BehindOtherMount, reads.behind_other),
            (Anomaly::NonMonotonicRead, reads.non_monotonic + held.non_monotonic),
            (Anomaly::MissedOwnWrite, reads.missed_own),
            (Anomaly::LostOverlappingWrite, in_place.lost_overlapping),
            (Anomaly::LostWrite, in_place.lost_alone),
            (Anomaly::LostAppend, appended.lost_alone + appended.lost_overlapping),
            (Anomaly::LostLockedUpdate, locked.lost_alone + locked.lost_overlapping),
            (Anomaly::TwoWinners, updates::two_winners(&self.claims)),
            (Anomaly::UnwrittenData, reads.unwritten + held.unwritten + foreign),
        ];
        let counts = tallies.into_iter().map(|(anomaly, tally)| anomaly.count(level, tally));
        (counts.chain(self.ending.counts(level)).collect(), stretch)
    }
}

/// A type that identifies a mount.
pub trait Who: Copy + Ord + Debug + Send + Sync + 'static {}

impl<T: Copy + Ord + Debug + Send + Sync + 'static> Who for T {}

/// Checks the reads and writes of any number of mounts against all that `level` promises of them.
/// No value may be written twice to one file. A history that can't be decided fails too.
pub fn check_accesses<M: Who>(accesses: &[Access<M>], level: Level) -> Result<(), String> {
    let reads = reads::check(accesses);
    let is_promised = |anomaly: Anomaly| !anomaly.is_allowed(level);
    let mut tallies = vec![
        (Anomaly::UnwrittenData, reads.unwritten),
        (Anomaly::MissedOwnWrite, reads.missed_own),
    ];
    let (mut is_decided, mut stretch) = (true, Vec::new());
    if is_promised(Anomaly::NotLinearizable) {
        let files;
        (files, stretch) = linearizable::check(accesses);
        is_decided = files.of == by_file(&without_unseen(accesses)).count();
        tallies.push((Anomaly::NotLinearizable, files));
    } else if is_promised(Anomaly::NoSingleOrder) {
        let order = order::check(accesses);
        is_decided = order.of > 0 || without_unseen(accesses).is_empty();
        tallies.push((Anomaly::NoSingleOrder, order));
    }
    match tallies.into_iter().find(|(_, tally)| tally.found > 0) {
        Some((anomaly, _)) if stretch.is_empty() => Err(anomaly.describe().1.to_owned()),
        Some((anomaly, _)) => Err(format!("{}: {stretch:?}", anomaly.describe().1)),
        None if is_decided => Ok(()),
        None => Err("The history is too hard to decide".to_owned()),
    }
}

/// Drops the failed writes that no read saw. They may never have happened, and supposing that they
/// did explains no read.
fn without_unseen<M: Who>(accesses: &[Access<M>]) -> Vec<Access<M>> {
    let reads = accesses.iter().filter(|it| !it.is_write);
    let seen: HashSet<_> = reads.map(|it| (it.file, it.value)).collect();
    let matters = |it: &Access<M>| it.call.end_us.is_some() || seen.contains(&(it.file, it.value));
    accesses.iter().copied().filter(matters).collect()
}

/// Returns each file's accesses, sorted by their start.
fn by_file<M: Who>(accesses: &[Access<M>]) -> impl Iterator<Item = Vec<Access<M>>> + use<M> {
    let mut files = BTreeMap::<usize, Vec<_>>::new();
    accesses.iter().for_each(|access| files.entry(access.file).or_default().push(*access));
    files.values_mut().for_each(|file| file.sort_by_key(|access| access.call.start_us));
    files.into_values()
}
