//! The ids of nodes, volumes, partitions, blocks and pieces.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A node's identity. It stands for one data folder, and is never given to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(pub u32);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}", self.0)
    }
}

/// A volume's identity. A volume that reuses an old name gets a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u32);

/// The replicas of one partition of a volume's records: a Raft group, unless the volume is eventual.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId {
    pub volume: VolumeId,
    pub partition: u16,
}

impl GroupId {
    /// The group that owns the cluster map.
    pub const MAP: Self = Self { volume: VolumeId(0), partition: 0 };
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::MAP => f.write_str("the cluster map"),
            Self { volume, partition } => write!(f, "partition {partition} of volume {}", volume.0),
        }
    }
}

/// The BLAKE3 hash of a block's bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockHash(#[doc(hidden)] pub [u8; 32]);

impl BlockHash {
    #[doc(hidden)]
    pub const FIRST: Self = Self([0; 32]);
    #[doc(hidden)]
    pub const LAST: Self = Self([u8::MAX; 32]);

    /// The lowest and the highest hash that start with `byte`.
    #[doc(hidden)]
    pub fn starting_with(byte: u8) -> (Self, Self) {
        let (mut first, mut last) = (Self::FIRST, Self::LAST);
        (first.0[0], last.0[0]) = (byte, byte);
        (first, last)
    }

    #[doc(hidden)]
    pub fn next(mut self) -> Option<Self> {
        let at = self.0.iter().rposition(|byte| *byte < u8::MAX)?;
        self.0[at] += 1;
        self.0[at + 1..].fill(0);
        Some(self)
    }

    #[doc(hidden)]
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

impl fmt::Display for BlockHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        blake3::Hash::from(self.0).fmt(f)
    }
}

impl fmt::Debug for BlockHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_string()[..12])
    }
}

/// What a node holds of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Part {
    /// The whole block, kept while a holder of one of its fragments is down.
    Copy,
    /// A data or parity fragment, by its index in the code.
    Fragment(u8),
}

impl Part {
    pub fn of_tag(tag: u8) -> Self {
        if tag == u8::MAX { Self::Copy } else { Self::Fragment(tag) }
    }

    /// One byte that differs between the parts of a block.
    pub fn tag(self) -> u8 {
        match self {
            Self::Copy => u8::MAX,
            Self::Fragment(index) => index,
        }
    }
}

/// One part of one block: the unit that a node stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PieceId {
    pub volume: VolumeId,
    pub hash: BlockHash,
    pub part: Part,
}
