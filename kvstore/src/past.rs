//! The values that records had before: what is kept of them, and how they are asked for.
//!
//! A partition notes each snapshot as a *cut*, an index of its log. A record that is replaced or deleted
//! is kept if a cut lies within its life. So a snapshot costs nothing until records change, and each
//! is kept once for all snapshots that have it. A keyspace with versions has a cut that lies within all.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::MAX_KEY_BYTES;
use crate::records::{MAX_QUERY_KEYS, TxnId};

/// The end of a life that goes on.
pub(crate) const NOW: u64 = u64::MAX;

/// A change to what a partition keeps. Only this crate makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PastChange {
    /// Makes a cut with the key's name. While it is prepared, the partition takes no other write.
    Cut,
    /// The same, for one that keeps every version.
    CutAll,
    Uncut,
    /// Deletes the key's value whose life ended at this index.
    Forget(u64),
    /// When the batch was made, in seconds since 1970.
    Time(u64),
}

/// One value of a key, from the log index `version` until just before `until`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Life {
    pub name: Bytes,
    pub version: u64,
    pub until: u64,
    /// `None` for a deletion, which is kept only where all versions are.
    pub value: Option<Bytes>,
    /// In seconds since 1970, if its successor's batch said.
    pub ended_at: u64,
    /// Whether a cut lies within it.
    pub is_cut: bool,
}

/// Lives are in order of name, and then of their ends.
pub(crate) type Place = (Bytes, u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lives {
    /// Those that have ended, of all keys.
    Ended,
    /// All of the key that the scan starts at.
    OfKey,
    /// Those in a snapshot whose names have a prefix.
    At { cut: Bytes, prefix: Bytes },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum PastQuery {
    Get {
        cut: Bytes,
        names: Vec<Bytes>,
    },
    Scan {
        which: Lives,
        from: Place,
        limit: u32,
    },
    /// Is blocked by any prepared batch but this one.
    Settled(TxnId),
    /// The announcements after a log index.
    Announced(u64),
}

impl PastQuery {
    pub fn is_within_limits(&self) -> bool {
        let fits = |key: &Bytes| key.len() <= MAX_KEY_BYTES;
        match self {
            Self::Get { names, .. } => names.len() <= MAX_QUERY_KEYS && names.iter().all(fits),
            // A scan may start at a prefix and a rest, each as long as a key.
            Self::Scan { which, from, .. } => {
                from.0.len() <= 2 * MAX_KEY_BYTES
                    && !matches!(which, Lives::At { prefix, .. } if !fits(prefix))
            }
            Self::Settled(_) | Self::Announced(_) => true,
        }
    }
}

/// Which earlier versions stay. One goes, at a collection of garbage, once it is past either limit.
///
/// It is written as a count, a time or both, such as `10`, `30d` or `10,30d`, or as `all`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retention {
    /// How many of one key or file, beside the newest. At most [`Self::MAX_COUNT`].
    pub count: Option<u32>,
    /// For how long after it was replaced.
    pub age: Option<Duration>,
}

impl Retention {
    /// The highest limit of the count.
    pub const MAX_COUNT: u32 = 1_000_000;
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let age = self.age.map(|age| humantime::format_duration(age).to_string().replace(' ', ""));
        let parts: Vec<_> = self.count.map(|it| it.to_string()).into_iter().chain(age).collect();
        f.write_str(&if parts.is_empty() { "all".to_owned() } else { parts.join(",") })
    }
}

impl FromStr for Retention {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut rule = Self::default();
        for part in text.split(',').filter(|_| text != "all") {
            let is_new = match (part.parse(), humantime::parse_duration(part)) {
                (Ok(count @ 1..=Self::MAX_COUNT), _) => rule.count.replace(count).is_none(),
                (Err(_), Ok(age)) if !age.is_zero() => rule.age.replace(age).is_none(),
                _ => false,
            };
            if !is_new {
                return Err("give a count up to 1000000, a time or both, such as 10,30d, or all");
            }
        }
        Ok(rule)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retention_rule_reads_back_as_it_is_written() {
        for text in ["all", "10", "30days", "1000000,1h30m"] {
            assert_eq!(text.parse::<Retention>().unwrap().to_string(), text);
        }
        for text in ["", "0", "0s", "1000001", "1,2", "1d,2d", "all,1", "-1", "soon"] {
            assert!(text.parse::<Retention>().is_err(), "{text}");
        }
    }
}
