//! The two ends of a testbed, from which mounts and clients reach its cluster.

use serde::Serialize;

/// Where a mount or a client runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub enum Side {
    /// On the first node's machine.
    A,
    /// On the last node's machine.
    B,
}

impl Side {
    /// Both sides, in the order of their discriminants.
    pub const BOTH: [Self; 2] = [Self::A, Self::B];
}
