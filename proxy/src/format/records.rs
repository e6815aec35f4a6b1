//! The records that belong to a whole volume or to a mount: settings, leases, receipts and fences.

use serde::{Deserialize, Serialize};
use weftfs_kv_client::Retention;

use super::Stored;
use crate::cipher::KeyCheck;
use crate::{Ino, Timestamp};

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

/// A mount's sign of life.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub mount: MountId,
    /// Counts its renewals.
    pub beat: u64,
    /// The [`fingerprint`] of each inode that it had open when it began this renewal.
    pub open: Vec<u16>,
}

impl Stored for Lease {
    const WHAT: &str = "a mount's lease";
}

/// Short, so that a lease has a bounded size. A clash only puts off the deletion of an orphan.
pub(crate) fn fingerprint(ino: Ino) -> u16 {
    (ino.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16
}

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
