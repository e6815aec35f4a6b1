//! A file's bytes: inline in its iblock, or a tree of extents that point into dblocks.
//!
//! A file written in order has one dblock for each aligned MiB, so equal files share them. Small
//! writes gather in the iblock as patches, and then become extents of a small dblock, so no large one is
//! rewritten. Truncating, punching and copying move no data at all.

mod draft;
mod index;
mod links;
mod patches;
mod rewrite;
mod spans;
mod view;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::draft::Draft;
pub(crate) use self::index::Node;
#[cfg(test)]
pub(crate) use self::index::{Child, Extent};
pub(crate) use self::links::{Link, restore, walk};
pub(crate) use self::patches::Patch;
pub(crate) use self::spans::{Source, Span};
pub(crate) use self::view::View;

/// The size of a full dblock, and of the aligned chunks that a file is cut into.
pub const DBLOCK_BYTES: u32 = 1 << 20;
/// The largest file: 256 PiB.
pub const MAX_FILE_BYTES: u64 = 1 << 58;

const CHUNK: u64 = DBLOCK_BYTES as u64;
const INLINE_BYTES: u64 = 8 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Data {
    /// What they leave of the size is a hole.
    Inline(Bytes),
    Tree(Node),
    /// The patches are in order, and lie over the tree.
    Patched(Node, Vec<Patch>),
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
                root.allocated().saturating_add(patches::total_bytes(patches)).min(self.size)
            }
        }
    }

    fn root(&self) -> Option<&Node> {
        match &self.data {
            Data::Inline(_) => None,
            Data::Tree(root) | Data::Patched(root, _) => Some(root),
        }
    }

    /// The bytes that are in the iblock itself.
    fn own_spans(&self) -> Vec<Span> {
        match &self.data {
            Data::Inline(bytes) => vec![Span::memory(0, bytes.clone())],
            Data::Tree(_) => Vec::new(),
            Data::Patched(_, patches) => patches.iter().map(Patch::span).collect(),
        }
    }

    pub fn is_sound(&self) -> bool {
        self.size <= MAX_FILE_BYTES
            && match &self.data {
                Data::Inline(bytes) => bytes.len() as u64 <= self.size.min(INLINE_BYTES),
                Data::Tree(root) => root.fits(0),
                Data::Patched(root, all) => root.fits(0) && patches::are_sound(all, self.size),
            }
    }
}

/// Where the chunk that holds `offset` ends.
fn chunk_end(offset: u64) -> u64 {
    (offset / CHUNK + 1) * CHUNK
}
