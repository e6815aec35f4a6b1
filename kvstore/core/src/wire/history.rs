//! A partition's history: the earlier values that it keeps, and the queries for them.
//!
//! A partition records each snapshot as a **snapshot index** in its log, whose name the field `cut` holds. A
//! replaced or deleted value is kept if its **version interval** contains a snapshot index. So a snapshot
//! costs nothing until records change, and snapshots share values. A keyspace with versions keeps every value.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::raft::{MAX_QUERY_KEYS, TxnId};
use crate::MAX_KEY_BYTES;

/// The end of the version interval of a key's current value.
pub const NOW: u64 = u64::MAX;

/// A change to the history that a partition keeps. Only the client crate sends one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HistoryChange {
    /// Takes a snapshot named by the step's key. While it is prepared, the partition takes no other write.
    Snapshot,
    /// Starts keeping every replaced value. It is recorded like a snapshot, under the step's key.
    KeepAll,
    DropSnapshot,
    /// Deletes the key's earlier value whose interval ended at this log index.
    Forget(u64),
    /// When the batch was made, in seconds since 1970.
    Time(u64),
}

/// One value of a key, from the log index `version` until just before `until`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionInterval {
    pub name: Bytes,
    pub version: u64,
    pub until: u64,
    /// The value, or `None` for a deletion. Deletions are kept only where all versions are.
    pub value: Option<Bytes>,
    /// When the value was replaced, in seconds since 1970, if the replacing batch had a time.
    pub ended_at: u64,
    /// Whether a snapshot, or `KeepAll`, still needs this value.
    pub is_in_snapshot: bool,
}

impl VersionInterval {
    /// Whether this was the key's value at that log index.
    pub fn has(&self, index: u64) -> bool {
        (self.version..self.until).contains(&index)
    }
}

/// A position in the history, which is sorted by key name and then by the end of the interval.
pub type HistoryPosition = (Bytes, u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intervals {
    /// The intervals of all keys that have ended.
    Ended,
    /// All intervals of the key that the scan starts at.
    OfKey,
    /// The intervals that the snapshot named `cut` contains, for keys with `prefix`.
    At { cut: Bytes, prefix: Bytes },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HistoryQuery {
    Get {
        cut: Bytes,
        names: Vec<Bytes>,
    },
    Scan {
        which: Intervals,
        from: HistoryPosition,
        limit: u32,
    },
    /// A barrier: the answer is `Blocked` while any batch other than this one is prepared.
    Settled(TxnId),
    /// The announcements after a log index.
    Announced(u64),
}

impl HistoryQuery {
    pub fn is_within_limits(&self) -> bool {
        let fits = |key: &Bytes| key.len() <= MAX_KEY_BYTES;
        match self {
            Self::Get { names, .. } => names.len() <= MAX_QUERY_KEYS && names.iter().all(fits),
            // A scan's start is a prefix plus a suffix, each of which may be as long as a key.
            Self::Scan { which, from, .. } => {
                from.0.len() <= 2 * MAX_KEY_BYTES
                    && !matches!(which, Intervals::At { prefix, .. } if !fits(prefix))
            }
            Self::Settled(_) | Self::Announced(_) => true,
        }
    }
}
