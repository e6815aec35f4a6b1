//! Systematic Reed-Solomon coding of blocks.
//!
//! Data fragment i is the i-th slice of the block, so a healthy read decodes nothing. Coding works
//! column by column, so a range of a lost fragment is rebuilt from the same range of k others.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use reed_solomon_erasure::galois_8::ReedSolomon;
use serde::{Deserialize, Serialize};

use crate::checksum::CHUNK_BYTES;

/// k data and m parity fragments: m nodes can be lost, at (k+m)/k times the space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)")]
pub struct Code {
    pub(crate) k: u8,
    pub(crate) m: u8,
}

impl Code {
    /// The number of data fragments.
    pub fn k(self) -> usize {
        self.k.into()
    }

    /// The number of parity fragments, and of nodes that can be lost.
    pub fn m(self) -> usize {
        self.m.into()
    }

    /// The number of nodes that fits both the k+m fragments of a block and the 2m+1 replicas of a record.
    pub fn nodes_needed(self) -> usize {
        (self.k() + self.m()).max(2 * self.m() + 1)
    }

    /// 4+2, or the nearest code that fits fewer than six nodes.
    pub fn default_for(nodes: usize) -> Self {
        let nodes = nodes.clamp(1, 6) as u8;
        let m = (nodes - 1) / 2;
        Self { k: if m == 0 { 1 } else { nodes - m }, m }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.k, self.m)
    }
}

/// How one block is split into fragments.
///
/// A small block gets fewer data fragments, one for each 4 KiB, and the same m parity fragments. It survives
/// as many losses, and costs fewer messages and syncs.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub data: usize,
    pub parity: usize,
    pub fragment_len: usize,
}

impl Layout {
    pub fn of(code: Code, block_len: usize) -> Self {
        let data = block_len.div_ceil(CHUNK_BYTES).clamp(1, code.k());
        Self { data, parity: code.m(), fragment_len: block_len.div_ceil(data).max(1) }
    }

    pub fn rows(self) -> usize {
        self.data + self.parity
    }

    /// The index of each data fragment that `range` of the block touches, and the range within that fragment.
    pub fn locate(self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let len = self.fragment_len;
        (range.start / len..range.end.div_ceil(len)).map(move |index| {
            (index, range.start.saturating_sub(index * len)..(range.end - index * len).min(len))
        })
    }

    /// Encodes all fragments. Data fragments share the block's memory, unless they need padding. With a single
    /// data fragment, the parity fragments are copies of it.
    pub fn encode(self, block: &Bytes) -> Vec<Bytes> {
        let len = self.fragment_len;
        let mut fragments: Vec<Bytes> = (0..self.data)
            .map(|index| {
                let slice =
                    block.slice((index * len).min(block.len())..block.len().min((index + 1) * len));
                if slice.len() == len {
                    return slice;
                }
                let mut padded = slice.to_vec();
                padded.resize(len, 0);
                padded.into()
            })
            .collect();
        if self.data == 1 {
            fragments.resize(self.rows(), fragments[0].clone());
        } else if self.parity > 0 {
            let mut parity = vec![vec![0; len]; self.parity];
            self.codec().encode_sep(&fragments, &mut parity).expect("the fragments fit the code");
            fragments.extend(parity.into_iter().map(Bytes::from));
        }
        fragments
    }

    /// Rebuilds the data fragments from the same byte range of any k fragments. `None` if there are too few.
    pub fn decode(self, fragments: &[Option<Bytes>]) -> Option<Vec<Bytes>> {
        if self.data == 1 {
            return fragments.iter().flatten().next().map(|copy| vec![copy.clone()]);
        }
        if let Some(data) = fragments.get(..self.data)?.iter().cloned().collect() {
            return Some(data);
        }
        let mut fragments: Vec<_> =
            fragments.iter().map(|it| it.as_deref().map(<[u8]>::to_vec)).collect();
        if self.parity > 0 {
            self.codec().reconstruct_data(&mut fragments).ok()?;
        }
        fragments.into_iter().take(self.data).map(|it| it.map(Bytes::from)).collect()
    }

    /// Codecs are kept because each caches the matrices that it has inverted.
    fn codec(self) -> Arc<ReedSolomon> {
        static CODECS: Mutex<BTreeMap<(usize, usize), Arc<ReedSolomon>>> =
            Mutex::new(BTreeMap::new());
        let new =
            || ReedSolomon::new(self.data, self.parity).expect("a code has under 256 fragments");
        CODECS.lock().entry((self.data, self.parity)).or_insert_with(|| new().into()).clone()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The expected values were computed independently of the coding crate: rows 4 and 5 of V times the
    /// inverse of V's top, for the Vandermonde matrix V over GF(2^8) modulo 0x11d.
    #[test]
    fn the_matrix_of_4_plus_2_is_pinned() {
        let mut block = vec![0; 4 * CHUNK_BYTES];
        for index in 0..4 {
            block[index * CHUNK_BYTES + index] = 1;
        }
        let fragments = Layout::of("4+2".parse().unwrap(), block.len()).encode(&block.into());
        assert_eq!(fragments[4][..5], [27, 28, 18, 20, 0]);
        assert_eq!(fragments[5][..5], [28, 27, 20, 18, 0]);
    }

    #[test]
    fn default_codes_fit() {
        let codes: Vec<_> = (1..=7).map(|nodes| Code::default_for(nodes).to_string()).collect();
        assert_eq!(codes, ["1+0", "1+0", "2+1", "3+1", "3+2", "4+2", "4+2"]);
    }

    #[test]
    fn malformed_codes_are_refused() {
        for text in ["", "4", "0+2", "4+", "4+-1", "33+1", "1+17", "4+2+1", "999+1"] {
            assert!(matches!(text.parse::<Code>(), Err(crate::Error::BadCode(_))), "{text}");
        }
    }

    proptest! {
        #[test]
        fn any_m_fragments_can_be_lost(k in 1u8..8, m in 0u8..4, len in 1usize..40_000, first in 0usize..12, step in 1usize..5) {
            let block: Bytes = (0..len).map(|i| (i * 31 + i / 253) as u8).collect();
            let layout = Layout::of((k, m).try_into().unwrap(), len);
            let mut fragments: Vec<_> = layout.encode(&block).into_iter().map(Some).collect();
            for lost in 0..layout.parity {
                fragments[(first + lost * step) % layout.rows()] = None;
            }
            let data = layout.decode(&fragments).unwrap();
            let start = first * len / 12;
            let read: Vec<u8> =
                layout.locate(start..len).flat_map(|(index, at)| data[index][at].to_vec()).collect();
            prop_assert_eq!(&read[..], &block[start..]);
        }
    }
}
