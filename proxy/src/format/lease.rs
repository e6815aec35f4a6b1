//! A mount's lease, and how it lists the inodes that the mount has open in a bounded size.
//!
//! The list is of 16-bit words, in two parts. Each part has every open inode, and seems to have some others.
//!
//! 1. The *fingerprint* of each inode, in rising order. An inode that shares its fingerprint with an open
//!    one seems open for as long as that one is, and at 50,000 open files half of all inodes do.
//! 2. A zero, which ends the rising order, the number of probes, and the bits of a Bloom *filter*. The
//!    filter is salted anew for each renewal, so its mistakes don't last.
//!
//! The first release writes no filter, and takes every word for a fingerprint. So a word of the filter has
//! only seven bits: those take one byte, and can pass for only 128 of the 65,536 fingerprints.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{MountId, Stored};
use crate::Ino;

const BITS_A_WORD: usize = 7;
const BITS_AN_INODE: usize = 24;
/// With all fingerprints, this still fits in a record.
const MAX_FILTER_WORDS: usize = 64 << 10;
const MAX_PROBES: u16 = 8;
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// A mount's sign of life.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub mount: MountId,
    /// Counts its renewals.
    pub beat: u64,
    /// The list of the inodes that it had open when it began this renewal.
    pub open: Vec<u16>,
}

impl Stored for Lease {
    const WHAT: &str = "a mount's lease";
}

impl Lease {
    pub fn new(mount: MountId, beat: u64, inodes: &[Ino]) -> Self {
        let fingerprints: BTreeSet<_> = inodes.iter().copied().map(fingerprint).collect();
        let mut lease = Self { mount, beat, open: fingerprints.into_iter().collect() };
        if !inodes.is_empty() {
            let Filter { probes, words, .. } = Filter::of(lease.salt(), inodes);
            lease.open.extend([0, probes].into_iter().chain(words));
        }
        lease
    }

    fn salt(&self) -> u64 {
        scramble(self.mount.0.wrapping_add(self.beat))
    }
}

pub(crate) fn fingerprint(ino: Ino) -> u16 {
    (ino.0.wrapping_mul(GOLDEN_RATIO) >> 48) as u16
}

/// Spreads each bit of `number` over all bits.
fn scramble(number: u64) -> u64 {
    (0..3).fold(number, |it, _| (it ^ (it >> 32)).wrapping_mul(GOLDEN_RATIO))
}

struct Filter {
    salt: u64,
    probes: u16,
    /// At least one.
    words: Vec<u16>,
}

impl Filter {
    fn of(salt: u64, inodes: &[Ino]) -> Self {
        let len = (inodes.len() * BITS_AN_INODE).div_ceil(BITS_A_WORD).min(MAX_FILTER_WORDS);
        let probes = (len * BITS_A_WORD * 2 / 3 / inodes.len()).clamp(1, MAX_PROBES.into());
        let mut filter = Self { salt, probes: probes as u16, words: vec![0; len] };
        for ino in inodes {
            for (word, mask) in filter.bits(*ino) {
                filter.words[word] |= mask;
            }
        }
        filter
    }

    /// The bits that stand for `ino`, each as the index of a word and a mask.
    fn bits(&self, ino: Ino) -> impl Iterator<Item = (usize, u16)> + use<> {
        let (hash, count) = (scramble(ino.0 ^ self.salt), (self.words.len() * BITS_A_WORD) as u64);
        (0..self.probes).map(move |probe| {
            let bit = ((scramble(hash.wrapping_add(probe.into())) >> 32) % count) as usize;
            (bit / BITS_A_WORD, 1 << (bit % BITS_A_WORD))
        })
    }

    fn may_contain(&self, ino: Ino) -> bool {
        self.bits(ino).all(|(word, mask)| self.words[word] & mask != 0)
    }
}

/// The list of one lease, ready to be searched.
pub(crate) struct OpenInodes {
    /// In order.
    fingerprints: Vec<u16>,
    filter: Option<Filter>,
}

impl From<Lease> for OpenInodes {
    fn from(lease: Lease) -> Self {
        let (salt, mut words) = (lease.salt(), lease.open);
        let rising = words.chunk_by(|a, b| a < b).next().map_or(0, <[_]>::len);
        let filter = match &words[rising..] {
            [0, probes @ 1..=MAX_PROBES, bits @ ..] if !bits.is_empty() => {
                Some(Filter { salt, probes: *probes, words: bits.to_vec() })
            }
            _ => None,
        };
        match filter {
            Some(_) => words.truncate(rising),
            None => words.sort_unstable(),
        }
        Self { fingerprints: words, filter }
    }
}

impl OpenInodes {
    /// It is true of every inode that was open.
    pub fn may_contain(&self, ino: Ino) -> bool {
        self.fingerprints.binary_search(&fingerprint(ino)).is_ok()
            && self.filter.as_ref().is_none_or(|filter| filter.may_contain(ino))
    }
}

#[cfg(test)]
mod tests {
    use weftfs_kv_client::MAX_VALUE_BYTES;

    use super::*;
    use crate::format::{decode, encode, keys};

    const MOUNT: MountId = MountId(7);

    fn inodes(serials: std::ops::Range<u64>) -> Vec<Ino> {
        serials.map(|serial| keys::ino(serial, 3)).collect()
    }

    #[test]
    fn a_lease_fits_in_a_record_and_lists_every_open_inode_for_both_releases() {
        for count in [0, 1, 2, 100, 50_000, 400_000] {
            let open = inodes(0..count);
            let stored = encode(&Lease::new(MOUNT, count, &open));
            assert!(stored.len() <= MAX_VALUE_BYTES);
            let lease: Lease = decode(&stored).unwrap();
            let released: BTreeSet<_> = lease.open.iter().copied().collect();
            let ours = OpenInodes::from(lease);
            assert!(open.iter().all(|it| ours.may_contain(*it)));
            assert!(open.iter().all(|it| released.contains(&fingerprint(*it))));
        }
    }

    #[test]
    fn a_list_without_a_sound_filter_is_all_fingerprints() {
        let ino = Ino(258);
        for rest in [&[][..], &[0], &[0, 1], &[0, 0, 0], &[0, 9, 0], &[1, 1, 0]] {
            let open = [&[5, fingerprint(ino)], rest].concat();
            let list = OpenInodes::from(Lease { mount: MOUNT, beat: 1, open });
            assert!(list.may_contain(ino) && !list.may_contain(Ino(259)));
        }
    }

    #[test]
    fn a_closed_inode_seldom_seems_open_and_not_for_long() {
        let (open, mut closed) = (inodes(0..50_000), inodes(1 << 30..(1 << 30) + 20_000));
        for (beat, most) in [(1, 300), (2, 15), (3, 2), (4, 0)] {
            let list = OpenInodes::from(Lease::new(MOUNT, beat, &open));
            closed.retain(|it| list.may_contain(*it));
            assert!(closed.len() <= most, "{} after {beat}", closed.len());
        }
    }

    #[test]
    fn the_filter_is_pinned() {
        assert_eq!(Lease::new(MOUNT, 2, &[Ino(258)]).open, [29672, 0, 8, 0, 54, 8, 104]);
    }
}
