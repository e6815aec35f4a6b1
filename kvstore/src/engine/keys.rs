//! Who owns which keys of an engine. Numbers are big-endian, so that they sort.
//!
//! | Key | Value |
//! | --- | --- |
//! | `g` volume partition | the group's generation and applied index |
//! | `r` volume partition generation … | the group's replicated state |
//! | `f` volume hash row | where a fragment is |
//! | `c` volume hash | where a complete copy is |
//! | `s` volume | how far the segment files are indexed |

use super::KeyRange;
use crate::ids::{GroupId, Part, PieceId, VolumeId};

fn of_volume(tag: u8, volume: VolumeId) -> Vec<u8> {
    [&[tag][..], &volume.0.to_be_bytes()].concat()
}

fn of_group(tag: u8, group: GroupId) -> Vec<u8> {
    [&of_volume(tag, group.volume)[..], &group.partition.to_be_bytes()].concat()
}

pub(crate) fn group_progress(group: GroupId) -> Vec<u8> {
    of_group(b'g', group)
}

pub(crate) fn group_state(group: GroupId, generation: u32) -> Vec<u8> {
    [&of_group(b'r', group)[..], &generation.to_be_bytes()].concat()
}

pub(crate) fn copies(volume: VolumeId) -> Vec<u8> {
    of_volume(b'c', volume)
}

pub(crate) fn piece(piece: PieceId) -> Vec<u8> {
    match piece.part {
        Part::Copy => [&copies(piece.volume)[..], &piece.hash.0].concat(),
        Part::Fragment(row) => [&of_volume(b'f', piece.volume)[..], &piece.hash.0, &[row]].concat(),
    }
}

pub(crate) fn segment_progress(volume: VolumeId) -> Vec<u8> {
    of_volume(b's', volume)
}

/// Every key of a volume.
pub(crate) fn whole_volume(volume: VolumeId) -> impl Iterator<Item = KeyRange> {
    b"grfcs".iter().map(move |tag| with_prefix(of_volume(*tag, volume)))
}

/// Every key that starts with `prefix`, which starts with one of the tags above.
pub(crate) fn with_prefix(prefix: Vec<u8>) -> KeyRange {
    let mut end = prefix.clone();
    while end.pop_if(|last| *last == u8::MAX).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    prefix..end
}
