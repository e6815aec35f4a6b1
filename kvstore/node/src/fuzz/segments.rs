//! Fuzzes segment files and the Raft log, which are both journals. Each file is built from frames with good
//! checksums and from raw bytes, is opened as a node opens it, and is then used.

use std::fs;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use tempfile::TempDir;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::ids::{Part, PieceId, VolumeId};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::raft::Action;
use weftfs_kv_core::{BlockHash, EngineKind, NodeId, checksum};

use super::harness::{input, parts};
use super::map;
use super::map::ALONE;
use super::member::{Member, batch, command, sample_run};
use crate::block::{DeleteRule, PieceStore, Put};
use crate::disk::RaftLog;
use crate::disk::fuzz::{Addition, extend};
use crate::raft::LogRecord;

/// Flags in the kind of the input's first part. This one selects the Raft log instead of a segment.
pub(super) const IS_LOG: u8 = 1;
/// The first part is the whole file, with its header.
const IS_WHOLE: u8 = 2;
/// The segment gets the number `u32::MAX`.
pub(super) const IS_LAST: u8 = 4;
/// The kind of a later part that is appended as a frame. Any other kind is appended as raw bytes.
pub(super) const FRAME: u8 = 0;

const VOLUME: VolumeId = ALONE.volume;
const SEGMENT: &str = "segments/1/00000001.seg";
const LOG: &str = "raft.log";

static MAP: LazyLock<Arc<ClusterMap>> = LazyLock::new(|| map::sample().into());

/// In memory if possible, where a sync costs nothing.
fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

/// The first part of `input` says which file it is, and the others are added to that.
pub fn check(input: &[u8]) {
    let (mut parts, folder) = (parts(input), scratch());
    let (Some((shape, whole)), folder) = (parts.next(), folder.path()) else { return };
    let path = folder.join(if shape & IS_LOG == 0 { SEGMENT } else { LOG });
    if shape & IS_LOG == 0 {
        open_pieces(folder).unwrap().put_all(&[put(b"first")]).unwrap();
    } else {
        RaftLog::create(folder, &[LogRecord::Map(MAP.clone())]).unwrap();
    }
    if shape & IS_WHOLE == 0 {
        let addition =
            |(kind, it)| if kind == FRAME { Addition::Frame(it) } else { Addition::Bytes(it) };
        extend(&path, parts.map(addition));
    } else {
        fs::write(&path, whole).unwrap();
    }
    if shape & IS_LOG != 0 {
        return use_log(folder);
    }
    if shape & IS_LAST != 0 {
        fs::rename(&path, path.with_file_name(format!("{}.seg", u32::MAX))).unwrap();
    }
    use_pieces(folder, shape & IS_LAST == 0);
}

fn use_log(folder: &Path) {
    let Ok((_, recovered)) = RaftLog::open(folder) else { return };
    recovered.map().inspect(|map| map::consult(map));
    let truncated = fs::read(folder.join(LOG)).unwrap();
    assert!(RaftLog::open(folder).is_ok() && fs::read(folder.join(LOG)).unwrap() == truncated);
    // An entry that can't be read stops the node with an error.
    let _ = Member::open(NodeId(1), recovered).and_then(|mut member| {
        member.tick()?;
        member.request(command(ALONE, 9, Action::Commit(batch())))?;
        member.tick()
    });
}

/// Opens the store with an empty index, so that everything is recovered from the files.
fn open_pieces(folder: &Path) -> Option<PieceStore> {
    PieceStore::open(
        NodeId(1),
        folder,
        crate::engine::open(EngineKind::Memory, folder).unwrap(),
        &MAP,
    )
    .ok()
}

fn put(data: &[u8]) -> Put {
    let piece = PieceId { volume: VOLUME, hash: BlockHash::of(data), part: Part::Fragment(0) };
    let (sums, data) = (checksum::sums(piece, 0, data).into(), Bytes::copy_from_slice(data));
    Put { piece, block_len: data.len() as u32, is_repair: false, sums, data }
}

/// Each piece with its checksums and bytes, which must add up to what the store says it holds.
fn contents(store: &PieceStore) -> Vec<(PieceId, (Bytes, Bytes))> {
    let (listed, _) = store.pieces.list(VOLUME, (BlockHash::FIRST, BlockHash::LAST)).unwrap();
    let pieces =
        listed.iter().map(|it| PieceId { volume: VOLUME, hash: it.block.hash, part: it.part });
    let read = |piece, range| store.pieces.read(piece, range).unwrap().unwrap();
    let all: Vec<_> =
        pieces.map(|piece| (piece, read(piece, 0..weftfs_kv_core::MAX_BLOCK_BYTES))).collect();
    for (piece, (sums, data)) in &all {
        assert!(data.starts_with(&read(*piece, 0..1).1));
        let is_intact = checksum::sums(*piece, 0, data) == *sums;
        assert_eq!(store.pieces.claim(*piece).unwrap(), is_intact);
    }
    let stored_bytes = all.iter().map(|(_, (_, data))| data.len() as u64).sum();
    let usage = store.pieces.usage()[&VOLUME];
    assert_eq!((usage.pieces, usage.stored_bytes), (all.len() as u64, stored_bytes));
    all
}

fn use_pieces(folder: &Path, has_next_segment: bool) {
    let Some(mut store) = open_pieces(folder) else { return };
    let stored = store.put_all(&[put(b"later")]).unwrap() == [Ok(())];
    assert!(stored || !has_next_segment);
    let before = contents(&store);
    assert!(!stored || store.pieces.claim(put(b"later").piece).unwrap());

    let pieces: Vec<_> = before.iter().map(|(piece, _)| *piece).collect();
    store.pieces.wasteful_segments(VOLUME).unwrap();
    store.seal(VOLUME, &[1, u32::MAX]);
    assert!(store.relocate(VOLUME, &pieces).unwrap().is_ok() || !has_next_segment);
    let mut store = open_pieces(folder).unwrap();
    assert_eq!(contents(&store), before);

    let named: Vec<_> = pieces.iter().map(|piece| (piece.hash, piece.part)).collect();
    store.delete(VOLUME, &named, DeleteRule::Recoded(MAP.version)).unwrap();
    assert_eq!(contents(&store), []);
}

/// The files that real puts and a real Raft group leave, whole and frame by frame.
pub fn samples() -> Vec<Vec<u8>> {
    let folder = scratch();
    let (mut store, path) = (open_pieces(folder.path()).unwrap(), folder.path().join(SEGMENT));
    let mut body_of = |data: &[u8]| {
        store.put_all(&[put(data)]).unwrap();
        let (file, hash) = (fs::read(&path).unwrap(), BlockHash::of(data).0);
        let mut body = file[file.windows(32).position(|it| it == hash).unwrap()..].to_vec();
        // The stamp is the time, and samples are to be the same in every run.
        body[33..41].fill(0);
        (FRAME, body)
    };
    let (small, other) = (body_of(b"small"), body_of(b"other"));
    let (segment, large) = (fs::read(&path).unwrap(), body_of(&[7; 4100]));
    let (writes, torn) = (sample_run().0.log, (!FRAME, b"\x20\0\0\0torn".to_vec()));
    let frames = writes.iter().map(|records| (FRAME, encode(records)));
    let newer = encode(&vec![LogRecord::Map(map::sample_with_moves().into())]);
    let base = encode(&vec![LogRecord::Base(ALONE, Default::default())]);
    RaftLog::create(folder.path(), &[LogRecord::Map(MAP.clone())]).unwrap();
    vec![
        input([(0, Vec::new()), small.clone(), torn.clone(), other, small.clone(), torn.clone()]),
        input([(0, Vec::new()), large]),
        input([(IS_LAST, Vec::new()), small]),
        input([(IS_WHOLE, segment)]),
        input([(IS_LOG, Vec::new()), (FRAME, base)].into_iter().chain(frames).chain([torn])),
        input([(IS_LOG, Vec::new()), (FRAME, newer)]),
        input([(IS_LOG | IS_WHOLE, fs::read(folder.path().join(LOG)).unwrap())]),
    ]
}
