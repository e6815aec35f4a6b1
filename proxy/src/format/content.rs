//! A file's bytes as its iblock has them: inline, or as the root of an index of extents.
//!
//! A *chunk* is an aligned MiB of a file. A file that is written in order has one dblock for each
//! chunk, so equal files share them. A *patch* is a small write that is kept in the iblock, on top of
//! the index, until there are enough for a dblock.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Link, Node};
use crate::{DBLOCK_BYTES, MAX_FILE_BYTES};

pub(crate) const CHUNK: u64 = DBLOCK_BYTES as u64;
pub(crate) const INLINE_BYTES: u64 = 8 << 10;
/// The most that one iblock's patches add up to. Each commit sends all of them again.
pub(crate) const PATCH_BYTES: u64 = 16 << 10;
pub(crate) const MAX_PATCHES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Data {
    /// The file's first bytes. The rest of its size is a hole.
    Inline(Bytes),
    Tree(Node),
    /// The patches are in order, and lie over the tree.
    Patched(Node, Vec<Patch>),
    /// `Patched` on an encrypted volume, with the total length of the patches. A small file is one patch.
    Sealed(Node, u32, Bytes),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Content {
    /// Differs after each commit of the bytes, and not after a change of attributes. On an
    /// eventual volume it grows.
    pub stamp: u64,
    pub size: u64,
    pub data: Data,
}

impl Content {
    pub fn inline(bytes: Bytes) -> Self {
        Self { stamp: 0, size: bytes.len() as u64, data: Data::Inline(bytes) }
    }

    pub fn allocated(&self) -> u64 {
        match &self.data {
            Data::Inline(bytes) => bytes.len() as u64,
            Data::Tree(root) => root.allocated(),
            Data::Patched(root, patches) => {
                root.allocated().saturating_add(Patch::total_bytes(patches)).min(self.size)
            }
            Data::Sealed(root, total, _) => {
                root.allocated().saturating_add((*total).into()).min(self.size)
            }
        }
    }

    pub fn root(&self) -> Option<&Node> {
        match &self.data {
            Data::Inline(_) => None,
            Data::Tree(root) | Data::Patched(root, _) | Data::Sealed(root, ..) => Some(root),
        }
    }

    /// The blocks that the iblock itself refers to.
    pub fn links(&self) -> Vec<Link> {
        self.root().map(Node::links).unwrap_or_default()
    }

    pub fn is_sound(&self) -> bool {
        self.size <= MAX_FILE_BYTES
            && match &self.data {
                Data::Inline(bytes) => bytes.len() as u64 <= self.size.min(INLINE_BYTES),
                Data::Tree(root) | Data::Sealed(root, ..) => root.fits(0),
                Data::Patched(root, all) => root.fits(0) && Patch::are_sound(all, self.size),
            }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Patch {
    pub start: u64,
    pub bytes: Bytes,
}

impl Patch {
    fn end(&self) -> u64 {
        self.start.saturating_add(self.bytes.len() as u64)
    }

    pub fn total_bytes(patches: &[Self]) -> u64 {
        patches.iter().map(|patch| patch.bytes.len() as u64).sum()
    }

    /// Whether they are within their limits, in order, and inside a file of `size` bytes.
    pub fn are_sound(patches: &[Patch], size: u64) -> bool {
        patches.len() <= MAX_PATCHES
            && Self::total_bytes(patches) <= PATCH_BYTES
            && patches.iter().all(|patch| !patch.bytes.is_empty() && patch.end() <= size)
            && patches.is_sorted_by(|a, b| a.end() <= b.start)
    }
}
