//! The index of a large file: a radix tree over its offsets, whose root is in the iblock.
//!
//! A leaf covers 8 MiB and a branch has 128 children, so a node's place never depends on the rest of
//! the file, and a change rewrites one path. What no node covers is a hole.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use weftfs_kv_client::{BlockRef, MAX_BLOCK_BYTES};

use super::{CHUNK, Stored};

const LEAF_BYTES: u64 = 8 * CHUNK;
pub(crate) const FANOUT: u8 = 128;
pub(crate) const MAX_LEVEL: u8 = 5;

/// `len` bytes of the file from `start` on are those of `block` from `skip` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub start: u64,
    pub len: u32,
    pub block: Dblock,
    pub skip: u32,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.len.into())
    }

    fn is_within_block(&self) -> bool {
        let end = u64::from(self.skip) + u64::from(self.len);
        self.len > 0
            && end <= self.block.len().into()
            && self.block.len() as usize <= MAX_BLOCK_BYTES
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Child {
    pub slot: u8,
    pub block: BlockRef,
    /// The bytes of all extents below it.
    pub allocated: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredNode", into = "StoredNode")]
pub(crate) enum Node {
    /// In order. None crosses the end of a chunk.
    Leaf(Vec<Extent>),
    /// In order of slot. Leaves are at level zero.
    Branch { level: u8, children: Vec<Child> },
}

#[derive(Serialize, Deserialize)]
enum StoredNode {
    Leaf(Vec<Extent>),
    Branch {
        level: u8,
        children: Vec<Child>,
    },
    /// A leaf with the plain length of each dblock, if any is packed.
    Packed(Vec<(Extent, Option<u32>)>),
}

impl From<Node> for StoredNode {
    fn from(node: Node) -> Self {
        match node {
            Node::Leaf(all) if all.iter().all(|it| it.block.plain_len.is_none()) => Self::Leaf(all),
            Node::Leaf(all) => {
                Self::Packed(all.into_iter().map(|it| (it, it.block.plain_len)).collect())
            }
            Node::Branch { level, children } => Self::Branch { level, children },
        }
    }
}

impl From<StoredNode> for Node {
    fn from(node: StoredNode) -> Self {
        let extent =
            |(it, plain_len): (Extent, _)| Extent { block: Dblock { plain_len, ..it.block }, ..it };
        match node {
            StoredNode::Leaf(all) => Self::Leaf(all),
            StoredNode::Packed(all) => Self::Leaf(all.into_iter().map(extent).collect()),
            StoredNode::Branch { level, children } => Self::Branch { level, children },
        }
    }
}

impl Stored for Node {
    const WHAT: &str = "an index block";
}

/// How much of a file a node at `level` covers.
pub(crate) fn width(level: u8) -> u64 {
    LEAF_BYTES * u64::from(FANOUT).pow(level.into())
}

/// What the child in `slot` of a branch at `level` covers.
pub(crate) fn slot_range(level: u8, start: u64, slot: u8) -> Range<u64> {
    let width = width(level - 1);
    start + u64::from(slot) * width..start + (u64::from(slot) + 1) * width
}

impl Node {
    pub fn empty(level: u8) -> Self {
        if level == 0 {
            Self::Leaf(Vec::new())
        } else {
            Self::Branch { level, children: Vec::new() }
        }
    }

    pub fn level(&self) -> u8 {
        if let Self::Branch { level, .. } = self { *level } else { 0 }
    }

    pub fn allocated(&self) -> u64 {
        match self {
            Self::Leaf(extents) => extents.iter().map(|extent| u64::from(extent.len)).sum(),
            Self::Branch { children, .. } => {
                children.iter().fold(0, |sum, child| sum.saturating_add(child.allocated))
            }
        }
    }

    /// The blocks that this node refers to.
    pub fn links(&self) -> Vec<Link> {
        let mut links: Vec<_> = match self {
            Self::Leaf(extents) => {
                extents.iter().map(|it| Link { block: it.block.stored, level: None }).collect()
            }
            Self::Branch { level, children } => {
                let level = Some(level.saturating_sub(1));
                children.iter().map(|it| Link { block: it.block, level }).collect()
            }
        };
        links.dedup();
        links
    }

    /// Whether it is a well-formed node for the range that begins at `start`.
    pub fn fits(&self, start: u64) -> bool {
        match self {
            Self::Leaf(extents) => {
                let placed = |it: &Extent| it.start >= start && it.end() <= start + LEAF_BYTES;
                extents.iter().all(|extent| placed(extent) && extent.is_within_block())
                    && extents.is_sorted_by(|a, b| a.end() <= b.start)
            }
            Self::Branch { level, children } => {
                (1..=MAX_LEVEL).contains(level)
                    && children.iter().all(|child| child.slot < FANOUT)
                    && children.is_sorted_by(|a, b| a.slot < b.slot)
            }
        }
    }
}

/// A block as a file's bytes lie in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Dblock {
    pub stored: BlockRef,
    /// If it is packed. An index block has it apart.
    #[serde(skip)]
    pub plain_len: Option<u32>,
}

impl Dblock {
    pub fn len(&self) -> u32 {
        self.plain_len.unwrap_or(self.stored.len)
    }
}

/// Just as it is stored.
impl From<BlockRef> for Dblock {
    fn from(stored: BlockRef) -> Self {
        Self { stored, plain_len: None }
    }
}

/// A reference to a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub block: BlockRef,
    /// The level of an index block, or `None` for a dblock.
    pub level: Option<u8>,
}

impl Stored for Vec<Link> {
    const WHAT: &str = "a list of blocks to keep";
}
