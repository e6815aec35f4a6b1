//! The bytes that are kept in an iblock: a small file's, or patches over a larger file's index.
//!
//! Committing these takes one round trip, where a dblock would have to be stored first.

use bytes::BytesMut;

use super::spans::Spans;
use super::{Packing, Source, Span};
use crate::Error;
use crate::error::Result;
use crate::format::{CHUNK, Content, Data, MAX_PATCHES, Node, Patch, from_bytes, to_bytes};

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

/// With no plaintext, if the volume is encrypted.
pub(super) fn encrypt(data: Data, packing: &Packing) -> Result<Data> {
    let Some(cipher) = packing.cipher()? else { return Ok(data) };
    let (root, patches) = match data {
        Data::Inline(bytes) if !bytes.is_empty() => {
            (Node::empty(0), vec![Patch { start: 0, bytes }])
        }
        Data::Patched(root, patches) => (root, patches),
        other => return Ok(other),
    };
    let total = Patch::total_bytes(&patches) as u32;
    Ok(Data::Sealed(root, total, cipher.seal(&to_bytes(&patches)).into()))
}

/// The bytes that are in the iblock itself.
pub(super) fn spans(content: &Content, packing: &Packing) -> Result<Vec<Span>> {
    let span = |patch: &Patch| Span::memory(patch.start, patch.bytes.clone());
    Ok(match &content.data {
        Data::Inline(bytes) => vec![Span::memory(0, bytes.clone())],
        Data::Tree(_) => Vec::new(),
        Data::Patched(_, patches) => patches.iter().map(span).collect(),
        Data::Sealed(.., sealed) => {
            let plain = packing.cipher()?.and_then(|cipher| cipher.open(sealed));
            let all = plain.and_then(|it| from_bytes::<Vec<Patch>>(&it));
            let all = all.filter(|it| Patch::are_sound(it, content.size));
            all.ok_or_else(|| Error::Damaged("an iblock".to_owned()))?.iter().map(span).collect()
        }
    })
}
