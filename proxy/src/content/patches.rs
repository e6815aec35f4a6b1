//! Small writes that stay in the iblock, on top of its tree, until there are enough for a dblock.
//!
//! A commit of them is one round to the cluster, where a dblock would have to be stored first.

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::spans::Spans;
use super::{CHUNK, Node, Source, Span};

/// The most that one iblock's patches add up to. Each commit sends all of them again.
pub(super) const PATCH_BYTES: u64 = 16 << 10;
const MAX_PATCHES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Patch {
    pub start: u64,
    pub bytes: Bytes,
}

impl Patch {
    fn end(&self) -> u64 {
        self.start.saturating_add(self.bytes.len() as u64)
    }

    pub(super) fn span(&self) -> Span {
        Span::memory(self.start, self.bytes.clone())
    }
}

pub(super) fn total_bytes(patches: &[Patch]) -> u64 {
    patches.iter().map(|patch| patch.bytes.len() as u64).sum()
}

pub(super) fn are_sound(patches: &[Patch], size: u64) -> bool {
    patches.len() <= MAX_PATCHES
        && total_bytes(patches) <= PATCH_BYTES
        && patches.iter().all(|patch| !patch.bytes.is_empty() && patch.end() <= size)
        && patches.is_sorted_by(|a, b| a.end() <= b.start)
}

/// `changes` as patches of `root`, if they are nothing but bytes in memory, and at most `room` of those.
pub(super) fn of(changes: &Spans, root: &Node, room: u64) -> Option<Vec<Patch>> {
    if changes.memory_bytes() as u64 > room {
        return None;
    }
    let mut runs = Vec::<(u64, BytesMut)>::new();
    for Span { range, source } in changes.iter() {
        match (source, runs.last_mut()) {
            (Source::Hole, _) if root.allocated() == 0 => {}
            (Source::Hole | Source::Block { .. }, _) => return None,
            (Source::Memory(bytes), Some((start, run)))
                if *start + run.len() as u64 == range.start && range.start % CHUNK != 0 =>
            {
                run.extend_from_slice(bytes)
            }
            (Source::Memory(bytes), _) => runs.push((range.start, bytes[..].into())),
        }
    }
    let patch = |(start, run): (u64, BytesMut)| Patch { start, bytes: run.freeze() };
    (runs.len() <= MAX_PATCHES).then(|| runs.into_iter().map(patch).collect())
}
