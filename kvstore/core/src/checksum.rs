//! Checksums of a piece, one for each 4 KiB, so that a ranged read can be verified.
//!
//! The writer computes them, the node checks and stores them, and the reader checks them again.
//! Each covers the piece's name and the chunk's position too: intact bytes from the wrong place
//! fail like damaged ones.

use std::ops::Range;

use crate::ids::PieceId;

pub const CHUNK_BYTES: usize = 4096;
pub(crate) const SUM_BYTES: usize = 4;

/// The checksums of `data`, which starts `offset` bytes into the piece, at a chunk boundary.
pub fn sums(piece: PieceId, offset: usize, data: &[u8]) -> Vec<u8> {
    let mut named = crc32fast::Hasher::new();
    named.update(&piece.hash.0);
    named.update(&[piece.part.tag()]);
    let chunks = data.chunks(CHUNK_BYTES).zip(offset / CHUNK_BYTES..);
    chunks
        .flat_map(|(chunk, index)| {
            let mut hasher = named.clone();
            hasher.update(&(index as u32).to_le_bytes());
            hasher.update(chunk);
            hasher.finalize().to_le_bytes()
        })
        .collect()
}

pub fn sums_len(len: usize) -> usize {
    len.div_ceil(CHUNK_BYTES) * SUM_BYTES
}

/// `range` widened to whole chunks of a piece of `len` bytes.
pub fn widen(range: &Range<usize>, len: usize) -> Range<usize> {
    let end = range.end.next_multiple_of(CHUNK_BYTES).min(len);
    range.start.min(end) / CHUNK_BYTES * CHUNK_BYTES..end
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BlockHash;
    use crate::ids::{Part, VolumeId};

    #[test]
    fn the_same_bytes_elsewhere_have_another_sum() {
        let at = |part| PieceId { volume: VolumeId(1), hash: BlockHash([7; 32]), part };
        let data = [1; 2 * CHUNK_BYTES];
        let whole = sums(at(Part::Fragment(0)), 0, &data);
        assert_ne!(whole[..4], whole[4..]);
        assert_eq!(whole[4..], sums(at(Part::Fragment(0)), CHUNK_BYTES, &data[CHUNK_BYTES..]));
        assert_ne!(whole, sums(at(Part::Fragment(1)), 0, &data));
    }
}
