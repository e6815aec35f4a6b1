//! Systematic Reed-Solomon coding of blocks.
//!
//! Data fragment i is the i-th slice of the block, so a healthy read decodes nothing. Coding works
//! column by column, so a range of a lost fragment is rebuilt from the same range of k others.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use reed_solomon_erasure::galois_8::ReedSolomon;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::checksum::CHUNK_BYTES;

/// k data and m parity fragments: m nodes can be lost, at (k+m)/k times the space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)")]
pub struct Code {
    k: u8,
    m: u8,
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

    /// Room for k+m fragments, and for the 2m+1 replicas of a record.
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

impl TryFrom<(u8, u8)> for Code {
    type Error = Error;

    fn try_from((k, m): (u8, u8)) -> Result<Self, Error> {
        let fits = (1..=32).contains(&k) && m <= 16;
        fits.then_some(Self { k, m }).ok_or_else(|| Error::BadCode(format!("{k}+{m}")))
    }
}

impl FromStr for Code {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |(k, m): (&str, &str)| Some((k.trim().parse().ok()?, m.trim().parse().ok()?));
        let pair: Option<(u8, u8)> = text.split_once('+').and_then(parse);
        pair.ok_or_else(|| Error::BadCode(text.to_owned()))?.try_into()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.k, self.m)
    }
}

/// Fails if this build's coding routines use instructions that the CPU lacks.
pub fn check_cpu() -> Result<(), Error> {
    #[cfg(all(feature = "simd", target_arch = "x86_64"))]
    if !(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")) {
        return Err(Error::Cpu);
    }
    Ok(())
}

/// How one block is cut up.
///
/// A small block gets fewer data fragments, one for each 4 KiB, and the same m parity fragments.
/// It survives as many losses, and costs fewer messages and syncs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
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

    /// The data fragments that `range` of the block touches, each with its own range.
    pub fn locate(self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let len = self.fragment_len;
        (range.start / len..range.end.div_ceil(len)).map(move |row| {
            (row, range.start.saturating_sub(row * len)..(range.end - row * len).min(len))
        })
    }

    /// All fragments. Data fragments share the block's memory, unless they need padding. The
    /// parity of a single one is copies of it.
    pub fn encode(self, block: &Bytes) -> Vec<Bytes> {
        let len = self.fragment_len;
        let mut fragments: Vec<Bytes> = (0..self.data)
            .map(|row| {
                let slice =
                    block.slice((row * len).min(block.len())..block.len().min((row + 1) * len));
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
            self.codec().encode_sep(&fragments, &mut parity).expect("the rows fit the code");
            fragments.extend(parity.into_iter().map(Bytes::from));
        }
        fragments
    }

    /// The data rows, from the same columns of any k rows. `None` if there are too few.
    pub fn decode(self, rows: &[Option<Bytes>]) -> Option<Vec<Bytes>> {
        if self.data == 1 {
            return rows.iter().flatten().next().map(|copy| vec![copy.clone()]);
        }
        if let Some(data) = rows.get(..self.data)?.iter().cloned().collect() {
            return Some(data);
        }
        let mut rows: Vec<_> = rows.iter().map(|row| row.as_deref().map(<[u8]>::to_vec)).collect();
        if self.parity > 0 {
            self.codec().reconstruct_data(&mut rows).ok()?;
        }
        rows.into_iter().take(self.data).map(|row| row.map(Bytes::from)).collect()
    }

    /// Codecs are kept because each caches the matrices that it has inverted.
    fn codec(self) -> Arc<ReedSolomon> {
        static CODECS: Mutex<BTreeMap<(usize, usize), Arc<ReedSolomon>>> =
            Mutex::new(BTreeMap::new());
        let new = || ReedSolomon::new(self.data, self.parity).expect("a code has under 256 rows");
        CODECS.lock().entry((self.data, self.parity)).or_insert_with(|| new().into()).clone()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Worked out apart from the coding crate: rows 4 and 5 of V times the inverse of V's top,
    /// for the Vandermonde matrix V over GF(2^8) modulo 0x11d.
    #[test]
    fn the_matrix_of_4_plus_2_is_pinned() {
        let mut block = vec![0; 4 * CHUNK_BYTES];
        for row in 0..4 {
            block[row * CHUNK_BYTES + row] = 1;
        }
        let rows = Layout::of("4+2".parse().unwrap(), block.len()).encode(&block.into());
        assert_eq!(rows[4][..5], [27, 28, 18, 20, 0]);
        assert_eq!(rows[5][..5], [28, 27, 20, 18, 0]);
    }

    #[test]
    fn default_codes_fit() {
        let codes: Vec<_> = (1..=7).map(|nodes| Code::default_for(nodes).to_string()).collect();
        assert_eq!(codes, ["1+0", "1+0", "2+1", "3+1", "3+2", "4+2", "4+2"]);
    }

    #[test]
    fn malformed_codes_are_refused() {
        for text in ["", "4", "0+2", "4+", "4+-1", "33+1", "1+17", "4+2+1", "999+1"] {
            assert!(matches!(text.parse::<Code>(), Err(Error::BadCode(_))), "{text}");
        }
    }

    proptest! {
        #[test]
        fn any_m_rows_can_go(k in 1u8..8, m in 0u8..4, len in 1usize..40_000, first in 0usize..12, step in 1usize..5) {
            let block: Bytes = (0..len).map(|i| (i * 31 + i / 253) as u8).collect();
            let layout = Layout::of((k, m).try_into().unwrap(), len);
            let mut rows: Vec<_> = layout.encode(&block).into_iter().map(Some).collect();
            for lost in 0..layout.parity {
                rows[(first + lost * step) % layout.rows()] = None;
            }
            let data = layout.decode(&rows).unwrap();
            let start = first * len / 12;
            let read: Vec<u8> =
                layout.locate(start..len).flat_map(|(row, at)| data[row][at].to_vec()).collect();
            prop_assert_eq!(&read[..], &block[start..]);
        }
    }
}
