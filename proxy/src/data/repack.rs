//! When a chunk that has been written in pieces is *repacked*: read, and stored again as one dblock.
//!
//! A dblock stays whole for as long as one extent is in it, so overwritten bytes are *waste* that no
//! collection frees. Repacking frees them, at the price of writing the chunk again. A chunk's *base* is
//! the dblock that has most of its bytes, and a *scrap* is an extent in any other dblock.

use std::ops::Range;

use crate::format::{CHUNK, Dblock, Extent};

/// A chunk may waste its share of this, within [`CHUNK_WASTE_BYTES`]. So a small file is repacked less often.
const FILE_WASTE_BYTES: u64 = 16 << 20;
/// Repacking stores about five times what random writes do at a sixth of a chunk, and 1.4 times at a half.
const CHUNK_WASTE_BYTES: Range<u64> = CHUNK / 6..CHUNK / 2;
/// A scrap counts as wasting this much, which bounds the size of a leaf and the reads that a chunk takes.
const SCRAP_BYTES: u64 = 4096;
/// A chunk that is written in order wastes nothing, and is repacked for its readers at this many extents.
const MAX_ORDERLY_EXTENTS: usize = 32;
/// Repacking keeps the holes between this many runs of data. With more, the holes become zeros.
const MAX_RUNS: usize = 16;

/// What a chunk has in one dblock.
struct Share {
    block: Dblock,
    bytes: u64,
    /// From its first byte in the dblock to its last.
    reach: Range<u32>,
}

impl Share {
    /// What lies outside its reach may belong to other chunks.
    fn waste_bytes(&self) -> u64 {
        (self.reach.len() as u64).saturating_sub(self.bytes)
    }
}

fn shares(extents: &[Extent]) -> Vec<Share> {
    let mut sorted = extents.to_vec();
    sorted.sort_by_key(|it| it.block.stored.hash.0);
    let share = |same: &[Extent]| Share {
        block: same[0].block,
        bytes: same.iter().map(|it| u64::from(it.len)).sum(),
        reach: same.iter().fold(same[0].skip..same[0].skip, |reach, it| {
            reach.start.min(it.skip)..reach.end.max(it.skip + it.len)
        }),
    };
    sorted.chunk_by(|a, b| a.block == b.block).map(share).collect()
}

/// Which of a changed chunk's extents to repack, if any. A chunk that only lost bytes is not `written`,
/// and is left with its waste, as making holes must not need room.
pub(super) fn due(extents: &[Extent], file_bytes: u64, is_written: bool) -> Option<Range<usize>> {
    if extents.len() < 2 {
        return None;
    }
    let allowed_bytes = (FILE_WASTE_BYTES / file_bytes.div_ceil(CHUNK).max(1))
        .clamp(CHUNK_WASTE_BYTES.start, CHUNK_WASTE_BYTES.end);
    let max_scraps = (allowed_bytes / SCRAP_BYTES) as usize;
    let (all, shares) = (0..extents.len(), shares(extents));
    if extents.len() > 2 * max_scraps + 1 {
        // A chunk with few scraps gets here through holes.
        return scraps(extents, &shares, allowed_bytes)
            .filter(|it| extents.len() - it.len() <= max_scraps)
            .or(Some(all));
    }
    let base = shares.iter().max_by_key(|it| it.bytes)?;
    let is_wasteful = shares.iter().map(Share::waste_bytes).sum::<u64>() >= allowed_bytes;
    let is_in_small_parts = extents.len() > MAX_ORDERLY_EXTENTS
        && extents.is_sorted_by(|a, b| a.end() == b.start)
        && 2 * base.bytes < shares.iter().map(|it| it.bytes).sum();
    let has_many_scraps = extents.iter().filter(|it| it.block != base.block).count() > max_scraps;
    match is_written {
        true if is_wasteful || is_in_small_parts => Some(all),
        true if has_many_scraps => scraps(extents, &shares, allowed_bytes).or(Some(all)),
        _ => None,
    }
}

/// The extents from the first scrap to the last, if those lie within `limit_bytes` of the file.
fn scraps(extents: &[Extent], shares: &[Share], limit_bytes: u64) -> Option<Range<usize>> {
    let base = shares.iter().max_by_key(|it| it.bytes)?.block;
    let first = extents.iter().position(|it| it.block != base)?;
    let last = extents.iter().rposition(|it| it.block != base)?;
    (extents[last].end() - extents[first].start < limit_bytes).then_some(first..last + 1)
}

/// The extents that become one each when they are repacked.
pub(super) fn runs(extents: &[Extent]) -> Vec<&[Extent]> {
    let runs: Vec<_> = extents.chunk_by(|a, b| a.end() == b.start).collect();
    if runs.len() > MAX_RUNS { vec![extents] } else { runs }
}
