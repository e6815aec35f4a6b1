//! The protocols that a keyspace can have.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Code, Quorums, RegisterCode};

/// How a keyspace keeps its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Protocol {
    /// Coded consensus, which supports every operation. With a k+m code it is linearizable and live while m of
    /// 2m+1 nodes are down, and each holds one k-th of a large value. With k=1 it is plain Raft.
    Raft(Code),
    /// TREAS-OPT: linearizable reads and writes with no leader. A write takes two rounds.
    Treas(RegisterCode),
    /// OREAS: like TREAS-OPT, but a write takes one round, and writes are ordered by their writers' clocks.
    Oreas {
        /// As for [`Self::Treas`].
        code: RegisterCode,
        /// A write is refused unless its writer's clock is within this of a quorum's clocks, as far as a round
        /// trip can measure.
        max_skew: Duration,
    },
    /// Leaderless replication, in which the last writer wins.
    Eventual(Quorums),
}

impl Protocol {
    /// `raft`, `treas`, `oreas` or `eventual`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raft(_) => "raft",
            Self::Treas(_) => "treas",
            Self::Oreas { .. } => "oreas",
            Self::Eventual(_) => "eventual",
        }
    }

    #[doc(hidden)]
    pub fn register_code(self) -> Option<RegisterCode> {
        match self {
            Self::Treas(code) | Self::Oreas { code, .. } => Some(code),
            _ => None,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name();
        match self {
            Self::Raft(code) => write!(f, "{name} k={} f={}", code.k(), code.m()),
            Self::Treas(code) => write!(f, "{name} {code}"),
            Self::Oreas { code, max_skew } => write!(f, "{name} {code} skew={max_skew:?}"),
            Self::Eventual(quorums) => write!(f, "{name} {quorums}"),
        }
    }
}

/// A keyspace's configuration, and the redundancy that it gives on its cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyspaceInfo {
    /// The name, which is unique among the cluster's keyspaces and volumes.
    pub name: String,
    /// The protocol, which is fixed at creation.
    pub protocol: Protocol,
    /// The number of nodes whose disks hold a part of a large value.
    pub holders: usize,
    /// The code's dimension: each holder stores `1/dimension` of a large value.
    pub dimension: usize,
    /// How many nodes may be down while reads and writes go on.
    pub tolerated_down: usize,
    /// How many disks may be lost without losing an acknowledged write. Memory doesn't count.
    pub tolerated_lost: usize,
}
