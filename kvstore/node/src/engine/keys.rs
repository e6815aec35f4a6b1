//! The layout of the engine's keys. Numbers are big-endian, so that they sort.
//!
//! | Key | Value |
//! | --- | --- |
//! | `g` volume partition | the group's generation and applied index |
//! | `r` volume partition generation … | the group's replicated state |
//! | `f` volume hash index | where a fragment is |
//! | `c` volume hash | where a complete copy is |
//! | `s` volume | how far the segment files are indexed |
//! | `v` volume partition name | an eventual record that has a value |
//! | `d` volume partition name | the tombstone of a deleted eventual record |
//! | `x` volume partition hash name | the digest of a live eventual record, for the Merkle tree |
//! | `h` volume partition stamp name | nothing: a hint that other replicas may lack this write |
//! | `p` volume partition | an eventual replica's clock, and how far it has the others' hints |
//! | `e` volume name | a register's label, and its element or which file has it |
//! | `l` | the checkpoint of this node's background workers |
//! | `w` number | nothing: the seal of the last batch |

use bytes::Bytes;
use weftfs_kv_core::ids::{GroupId, Part, PieceId, VolumeId};
use weftfs_kv_core::{BlockHash, NodeError};

use super::KeyRange;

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

pub(crate) fn fragments(volume: VolumeId) -> Vec<u8> {
    of_volume(b'f', volume)
}

/// Parses a key of the piece index.
pub(crate) fn piece_of(volume: VolumeId, key: &[u8]) -> Result<PieceId, NodeError> {
    match key.get(fragments(volume).len()..).and_then(<[u8]>::split_first_chunk) {
        Some((hash, index)) => {
            let part = index.first().copied().map_or(Part::Copy, Part::Fragment);
            Ok(PieceId { volume, hash: BlockHash(*hash), part })
        }
        None => Err(NodeError::Damaged("a key in the record engine".to_owned())),
    }
}

pub(crate) fn checkpoint() -> Vec<u8> {
    vec![b'l']
}

pub(super) fn seal(number: u64) -> Vec<u8> {
    [&b"w"[..], &number.to_be_bytes()].concat()
}

pub(super) fn seals() -> KeyRange {
    with_prefix(b"w".to_vec())
}

pub(super) fn seal_number(key: &[u8]) -> Result<u64, NodeError> {
    Ok(numbered(Bytes::copy_from_slice(key.get(1..).unwrap_or_default()))?.0)
}

pub(crate) fn piece(piece: PieceId) -> Vec<u8> {
    match piece.part {
        Part::Copy => [&copies(piece.volume)[..], &piece.hash.0].concat(),
        Part::Fragment(index) => [&fragments(piece.volume)[..], &piece.hash.0, &[index]].concat(),
    }
}

pub(crate) fn segment_progress(volume: VolumeId) -> Vec<u8> {
    of_volume(b's', volume)
}

pub(crate) fn element(volume: VolumeId, name: &[u8]) -> Vec<u8> {
    [&of_volume(b'e', volume), name].concat()
}

/// The kinds of keys of an eventual partition.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum KeyKind {
    Live = b'v',
    Tombstones = b'd',
    Digests = b'x',
    Hints = b'h',
    Progress = b'p',
}

pub(crate) fn eventual(kind: KeyKind, group: GroupId, rest: &[&[u8]]) -> Vec<u8> {
    let mut key = of_group(kind as u8, group);
    rest.iter().for_each(|part| key.extend_from_slice(part));
    key
}

/// What follows the partition in a key from [`eventual`].
pub(crate) fn eventual_rest(key: Vec<u8>) -> Bytes {
    const GROUP_BYTES: usize = 7;
    let start = key.len().min(GROUP_BYTES);
    Bytes::from(key).slice(start..)
}

/// Splits the result of [`eventual_rest`] into its leading number and the name after it.
pub(crate) fn numbered(rest: Bytes) -> Result<(u64, Bytes), NodeError> {
    let number = rest
        .first_chunk()
        .ok_or_else(|| NodeError::Damaged("a key in the record engine".to_owned()))?;
    Ok((u64::from_be_bytes(*number), rest.slice(number.len()..)))
}

/// The ranges that cover every key of the volumes from `first` to `last`, inclusive.
pub(crate) fn whole_volumes((first, last): (VolumeId, VolumeId)) -> impl Iterator<Item = KeyRange> {
    b"grfcsvdxhpe"
        .iter()
        .map(move |tag| of_volume(*tag, first)..with_prefix(of_volume(*tag, last)).end)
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
