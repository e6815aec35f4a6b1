//! The records that belong to a whole volume or to a mount: settings, receipts and the state of collection.

use serde::{Deserialize, Serialize};
use weftfs_kv_client::Retention;

use super::Stored;
use crate::Timestamp;
use crate::cipher::KeyCheck;

/// Written once, together with the top directory.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub dblock_bytes: u32,
}

impl Stored for Superblock {
    const WHAT: &str = "the volume";
}

/// A volume's settings. All are off at first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Features {
    /// Whether new dblocks are compressed, where that saves an eighth.
    pub compresses: bool,
    /// Which earlier versions of files stay. `None` keeps none.
    pub versions: Option<Retention>,
    pub(crate) key: Option<KeyCheck>,
}

impl Stored for Features {
    const WHAT: &str = "the volume's settings";
}

/// A mount's identity: random, and new for each run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct MountId(pub u64);

/// Put with a commit of a file's content, so that its mount can find out whether that was applied.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub stamp: u64,
    pub time: Timestamp,
}

impl Stored for Receipt {
    const WHAT: &str = "the receipt of a commit";
}

/// How far a collection of garbage has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    #[default]
    Closed,
    Marking,
    Pinning,
}

/// A partition's record of the latest collection. Every commit of blocks is conditional on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fence {
    /// The epoch of the last collection to begin.
    pub epoch: u64,
    pub phase: Phase,
    /// The epoch of the last collection that may have deleted something.
    pub swept: u64,
}

impl Stored for Fence {
    const WHAT: &str = "the state of collection";
}

/// What the last collection to finish has left, for deciding when the next is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Collected {
    /// The sum of the counters of garbage when the last collection without a grace began.
    pub garbage: i64,
    pub free_bytes: u64,
    pub had_grace: bool,
}

impl Stored for Collected {
    const WHAT: &str = "the outcome of the last collection";
}
