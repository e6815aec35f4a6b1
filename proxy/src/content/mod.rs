//! A file's bytes: inline in its iblock, or a tree of extents that point into dblocks.
//!
//! A file written in order has one dblock for each aligned MiB, so equal files share them. Small
//! writes gather in the iblock as patches, and then become extents of a small dblock, so no large one is
//! rewritten. Truncating, punching and copying move no data at all.

mod draft;
mod index;
mod links;
mod merge;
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
pub(crate) use self::merge::Divergence;
pub(crate) use self::patches::Patch;
pub(crate) use self::spans::{Source, Span};
pub(crate) use self::view::View;
use crate::Error;
use crate::error::Result;
use crate::format::{from_bytes, to_bytes};
use crate::packing::Packing;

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
    /// The same on an encrypted volume, with what the patches add up to. A small file is one patch.
    Sealed(Node, u32, Bytes),
}

impl Data {
    /// With no plaintext, if the volume is encrypted.
    fn sealed(self, packing: &Packing) -> Result<Self> {
        let Some(cipher) = packing.cipher()? else { return Ok(self) };
        let (root, patches) = match self {
            Self::Inline(bytes) if !bytes.is_empty() => {
                (Node::empty(0), vec![Patch { start: 0, bytes }])
            }
            Self::Patched(root, patches) => (root, patches),
            other => return Ok(other),
        };
        let total = patches::total_bytes(&patches) as u32;
        Ok(Self::Sealed(root, total, cipher.seal(&to_bytes(&patches)).into()))
    }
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
            Data::Sealed(root, total, _) => {
                root.allocated().saturating_add((*total).into()).min(self.size)
            }
        }
    }

    fn root(&self) -> Option<&Node> {
        match &self.data {
            Data::Inline(_) => None,
            Data::Tree(root) | Data::Patched(root, _) | Data::Sealed(root, ..) => Some(root),
        }
    }

    /// The bytes that are in the iblock itself.
    fn own_spans(&self, packing: &Packing) -> Result<Vec<Span>> {
        Ok(match &self.data {
            Data::Inline(bytes) => vec![Span::memory(0, bytes.clone())],
            Data::Tree(_) => Vec::new(),
            Data::Patched(_, patches) => patches.iter().map(Patch::span).collect(),
            Data::Sealed(.., sealed) => {
                let plain = packing.cipher()?.and_then(|cipher| cipher.open(sealed));
                let all = plain.and_then(|it| from_bytes::<Vec<Patch>>(&it));
                let all = all.filter(|it| patches::are_sound(it, self.size));
                all.ok_or_else(|| Error::Damaged("an iblock".to_owned()))?
                    .iter()
                    .map(Patch::span)
                    .collect()
            }
        })
    }

    pub fn is_sound(&self) -> bool {
        self.size <= MAX_FILE_BYTES
            && match &self.data {
                Data::Inline(bytes) => bytes.len() as u64 <= self.size.min(INLINE_BYTES),
                Data::Tree(root) | Data::Sealed(root, ..) => root.fits(0),
                Data::Patched(root, all) => root.fits(0) && patches::are_sound(all, self.size),
            }
    }
}

/// Where the chunk that holds `offset` ends.
fn chunk_end(offset: u64) -> u64 {
    (offset / CHUNK + 1) * CHUNK
}
