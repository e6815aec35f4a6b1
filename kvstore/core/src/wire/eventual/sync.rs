//! The payloads of the messages that keep eventual replicas in step: hints, Merkle trees, copies for a
//! new replica, and refusals. The node's `eventual` module has the protocols.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Named;
use crate::NodeId;

/// A position in a replica's hints, which are ordered by stamp and then by key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub stamp: u64,
    pub name: Bytes,
}

impl Position {
    pub fn after(stamp: u64) -> Self {
        Self { stamp: stamp.saturating_add(1), name: Bytes::new() }
    }
}

/// How far one replica has received another's hints.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub next: Position,
    /// The receiver has every write up to this stamp. That is known only at the end of the hints, since
    /// rewriting a key moves its hint to the end.
    pub through: u64,
}

impl Mark {
    /// The mark of a replica that has all writes of a peer whose last stamp is `clock`.
    pub fn complete(clock: u64) -> Self {
        Self { next: Position::after(clock), through: clock }
    }
}

/// The registers of the hints from `first` up to `next`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Push {
    pub first: Position,
    pub next: Position,
    pub is_last: bool,
    pub registers: Vec<Named>,
}

/// A position in a partition's registers, where tombstones sort last. If a write moves a register back before
/// the cursor, the register arrives with that write's hint.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub in_tombstones: bool,
    pub name: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    /// The map version that identifies the move. The donor must know of that move.
    pub since: u64,
    pub from: Cursor,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stock {
    pub fetch: Fetch,
    pub registers: Vec<Named>,
    pub next: Option<Cursor>,
    /// The donor's marks of its peers, plus one for the donor itself.
    pub marks: BTreeMap<NodeId, Mark>,
}

/// Identifies the refused write of one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub name: Bytes,
    pub node: NodeId,
    pub stamp: u64,
}

const MAX_DEPTH: u8 = 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub sum: u128,
    pub registers: u64,
}

impl Digest {
    pub fn add(&mut self, sum: u128, registers: u64) {
        (self.sum, self.registers) = (self.sum ^ sum, self.registers + registers);
    }
}

pub type Children = [Digest; 16];

/// The names and digests of the registers under a branch.
pub type Leaves = Vec<(Bytes, u128)>;

/// The keys whose hashes start with the `depth` hexadecimal digits of `path`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Branch {
    pub depth: u8,
    pub path: u64,
}

impl Branch {
    pub const ROOT: Self = Self { depth: 0, path: 0 };

    pub fn is_sound(self) -> bool {
        self.depth <= MAX_DEPTH && self.path >> (4 * self.depth) == 0
    }

    pub fn has_children(self) -> bool {
        self.depth < MAX_DEPTH
    }

    pub fn child(self, digit: usize) -> Self {
        Self { depth: self.depth + 1, path: self.path << 4 | digit as u64 }
    }

    /// The lowest and the highest key hash under the branch.
    pub fn hashes(self) -> [u64; 2] {
        let first = self.path.unbounded_shl(64 - 4 * u32::from(self.depth));
        [first, first | u64::MAX >> (4 * self.depth)]
    }

    pub fn digit_of(self, hash: u64) -> usize {
        (hash << (4 * self.depth) >> 60) as usize
    }
}
