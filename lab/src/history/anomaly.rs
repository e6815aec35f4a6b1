//! The kinds of anomaly, and which levels promise not to show each.

use serde::Serialize;

use crate::{Level, Model};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Anomaly {
    NotLinearizable,
    NoSingleOrder,
    StaleRead,
    StaleOpenRead,
    BehindOtherMount,
    NonMonotonicRead,
    MissedOwnWrite,
    LostOverlappingWrite,
    LostWrite,
    LostAppend,
    LostLockedUpdate,
    TwoWinners,
    UnwrittenData,
    LostFile,
    Diverged,
}

impl Anomaly {
    pub fn is_allowed(self, Level { model, close_to_open }: Level) -> bool {
        let (may_lag, is_leaderless) = (model != Model::Linearizable, model == Model::Eventual);
        match self {
            Self::NotLinearizable | Self::StaleRead | Self::BehindOtherMount => may_lag,
            Self::StaleOpenRead => may_lag || close_to_open,
            Self::NoSingleOrder
            | Self::NonMonotonicRead
            | Self::LostOverlappingWrite
            | Self::LostWrite
            | Self::LostAppend
            | Self::LostLockedUpdate
            | Self::TwoWinners => is_leaderless,
            Self::MissedOwnWrite | Self::UnwrittenData | Self::LostFile | Self::Diverged => false,
        }
    }

    /// Returns the anomaly's name in the plural, and its definition.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::NotLinearizable => (
                "non-linearizable files",
                "No order of a file's reads and writes agrees with real time",
            ),
            Self::NoSingleOrder => (
                "histories with no single order",
                "No one order of both files' reads and writes keeps each mount's own",
            ),
            Self::StaleRead => {
                ("stale reads", "The value had been overwritten before the read began")
            }
            Self::StaleOpenRead => {
                ("stale reads of an open file", "The same, on a descriptor that is never closed")
            }
            Self::BehindOtherMount => {
                ("reads behind the other mount", "The other mount had already read a newer value")
            }
            Self::NonMonotonicRead => {
                ("non-monotonic reads", "The same mount had already read a newer value")
            }
            Self::MissedOwnWrite => {
                ("missed own writes", "The mount read a value that it had itself overwritten")
            }
            Self::LostOverlappingWrite => (
                "lost overlapping writes",
                "Gone, after the other mount wrote elsewhere in the file at the same time",
            ),
            Self::LostWrite => {
                ("lost lone writes", "Gone, though the other mount was not writing at the time")
            }
            Self::LostAppend => ("lost appends", "A line added with O_APPEND is gone"),
            Self::LostLockedUpdate => {
                ("lost updates under a lock", "A line added under an exclusive flock is gone")
            }
            Self::TwoWinners => {
                ("creates with two winners", "Both mounts created one name with O_EXCL")
            }
            Self::UnwrittenData => (
                "reads of unwritten data",
                "Bytes that nobody wrote, or a line that is there twice",
            ),
            Self::LostFile => ("lost files", "A file that was created and closed is under no name"),
            Self::Diverged => {
                ("diverged directories", "The mounts did not come to show the same files")
            }
        }
    }

    pub fn count(self, level: Level, tally: Tally) -> Count {
        Count { anomaly: self, tally, allowed: self.is_allowed(level) }
    }
}

/// How often something happened, of how often it could have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Tally {
    pub found: usize,
    pub of: usize,
}

impl Tally {
    pub fn note(&mut self, has_happened: bool) {
        *self = *self + Self { found: has_happened.into(), of: 1 };
    }

    /// Returns the share from 0 to 1, or `None` if there was no occasion.
    pub fn share(self) -> Option<f64> {
        (self.of > 0).then(|| self.found as f64 / self.of as f64)
    }
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { found: self.found + other.found, of: self.of + other.of }
    }
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), std::ops::Add::add)
    }
}

impl FromIterator<bool> for Tally {
    fn from_iter<I: IntoIterator<Item = bool>>(occasions: I) -> Self {
        occasions.into_iter().map(|it| Self { found: it.into(), of: 1 }).sum()
    }
}

/// One anomaly at one level.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Count {
    pub anomaly: Anomaly,
    #[serde(flatten)]
    pub tally: Tally,
    pub allowed: bool,
}

impl Count {
    pub fn is_violation(&self) -> bool {
        self.tally.found > 0 && !self.allowed
    }
}
