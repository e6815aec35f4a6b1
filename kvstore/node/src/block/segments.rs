//! The segment files of one volume, and the index that locates each piece in them.
//!
//! A frame's body is `hash:32 part:u8 stamp:u64 len:u32 block_len:u32 checksums data`, which is enough to
//! rebuild its index entry, so a put syncs only the segment. The index records the offset that it covers, and
//! later frames are indexed again at startup.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use weftfs_kv_core::checksum::sums_len;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::error::At;
use weftfs_kv_core::ids::{Part, PieceId, VolumeId};
use weftfs_kv_core::platform::files::sync_parent;
use weftfs_kv_core::platform::{Opening, disk};
use weftfs_kv_core::wire::Usage;
use weftfs_kv_core::{BlockHash, NodeError};

use crate::disk::journal::{FRAME_HEADER_BYTES, Found, Journal, Magic};
use crate::engine::{Change, Engine, keys};

const MAGIC: &Magic = b"weftSEG2";
const SEGMENT_BYTES: u64 = 128 << 20;
/// Commits of at least this size are dropped from the page cache. Writing into pages that were just freed is
/// faster than into new ones, and a third of all pieces are parity, which is rarely read.
const BULK_BYTES: u64 = 128 << 10;
const LABEL_BYTES: usize = 49;

/// An index entry: where a piece is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Location {
    pub segment: u32,
    /// File offset of the piece's checksums. The data follows them.
    offset: u64,
    pub len: u32,
    /// Length of the whole block, which is needed to rebuild its other pieces.
    pub block_len: u32,
    /// At least the collection epoch in which the piece was last put or deduplicated against.
    pub stamp: u64,
}

impl Location {
    /// The bytes that the piece occupies in its segment, with headers and checksums.
    pub fn frame_bytes(self) -> u64 {
        (FRAME_HEADER_BYTES + LABEL_BYTES + sums_len(self.len as usize)) as u64
            + u64::from(self.len)
    }

    /// Frees the piece's space, if the filesystem can punch holes.
    pub fn punch(self, folder: &Path) {
        if let Ok(file) = disk().open(&segment_path(folder, self.segment), Opening::Update) {
            let len = sums_len(self.len as usize) as u64 + u64::from(self.len);
            let _ = file.punch_hole(self.offset, len);
        }
    }

    /// Reads the checksums and bytes of `range`, which must be within the piece and checksum-aligned.
    pub fn read(self, folder: &Path, range: Range<usize>) -> io::Result<(Bytes, Bytes)> {
        let file = disk().open(&segment_path(folder, self.segment), Opening::Read)?;
        let read = |range: Range<usize>| {
            file.read_new(range.len(), self.offset + range.start as u64).map(Bytes::from)
        };
        let data_at = sums_len(self.len as usize);
        if range.len() == self.len as usize {
            let mut sums = read(0..data_at + range.len())?;
            let data = sums.split_off(data_at);
            return Ok((sums, data));
        }
        let sums = read(sums_len(range.start)..sums_len(range.end))?;
        Ok((sums, read(data_at + range.start..data_at + range.end)?))
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Progress {
    segment: u32,
    indexed_len: u64,
    usage: Usage,
}

pub(super) fn segment_path(folder: &Path, number: u32) -> PathBuf {
    folder.join(format!("{number:08}.seg"))
}

/// The numbers of the segments in `folder`, in order.
pub(crate) fn segment_numbers(folder: &Path) -> Result<Vec<u32>, NodeError> {
    let number = |name: OsString| name.to_str()?.strip_suffix(".seg")?.parse().ok();
    let mut numbers: Vec<u32> = match disk().list(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        listing => listing.at(folder)?.into_iter().filter_map(number).collect(),
    };
    numbers.sort_unstable();
    Ok(numbers)
}

/// Appends to one volume's segments, and keeps their index up to date.
pub(super) struct Segments {
    volume: VolumeId,
    folder: PathBuf,
    progress: Progress,
    /// The segment numbered `progress.segment`, if it can be appended to.
    active: Option<Journal>,
    unsynced: BTreeMap<PieceId, Location>,
}

impl Segments {
    pub fn open(
        folder: PathBuf,
        (volume, epoch): (VolumeId, u64),
        engine: &(dyn Engine + 'static),
    ) -> Result<Self, NodeError> {
        let progress = engine.load(&keys::segment_progress(volume))?.unwrap_or_default();
        let mut segments =
            Self { volume, folder, progress, active: None, unsynced: BTreeMap::new() };
        let numbers = segment_numbers(&segments.folder)?;
        for number in numbers.into_iter().filter(|number| *number >= progress.segment) {
            segments.recover(number, epoch, engine)?;
        }
        Ok(segments)
    }

    fn recover(
        &mut self,
        segment: u32,
        epoch: u64,
        engine: &(dyn Engine + 'static),
    ) -> Result<(), NodeError> {
        let from = if segment == self.progress.segment { self.progress.indexed_len } else { 0 };
        let path = segment_path(&self.folder, segment);
        (self.progress.segment, self.active) = (segment, None);
        let mut journal = match Journal::open(&path, MAGIC) {
            Err(damage @ NodeError::Damaged(_)) => {
                tracing::error!("{path:?} is damaged and gets no more appends: {damage}");
                return Ok(());
            }
            opened => opened?,
        };
        let mut gaps = 0;
        journal.recover(from, |found| {
            match found {
                Found::Frame(at, body) => {
                    self.unsynced.extend(label(self.volume, segment, at, body))
                }
                Found::Damage(_) => gaps += 1,
            }
            Ok(())
        })?;
        if gaps > 0 {
            tracing::warn!("skipped {gaps} runs of deleted, torn or damaged pieces in {path:?}");
        }
        // The lost index entries may have had newer stamps from deduplication, so assume this epoch.
        self.unsynced.values_mut().for_each(|it| it.stamp = it.stamp.max(epoch));
        // A file shorter than its index has lost pieces. Appending would reuse their offsets, so it is sealed.
        self.active = (journal.len() >= from).then_some(journal);
        self.index(engine)
    }

    pub fn usage(&self) -> Usage {
        self.progress.usage
    }

    /// Appends a piece. It is not visible until [`commit`](Self::commit).
    pub fn append(
        &mut self,
        piece: PieceId,
        (block_len, stamp): (u32, u64),
        sums: &[u8],
        data: &[u8],
    ) -> io::Result<()> {
        if self.unsynced.contains_key(&piece) {
            return Ok(());
        }
        let journal = match &mut self.active {
            Some(journal) => journal,
            vacant => {
                disk().create_folder(&self.folder)?;
                self.folder.ancestors().take(2).try_for_each(sync_parent)?;
                let segment =
                    self.progress.segment.checked_add(1).ok_or(io::ErrorKind::StorageFull)?;
                let journal = Journal::create(&segment_path(&self.folder, segment), MAGIC, None)?;
                self.progress = Progress { segment, indexed_len: journal.len(), ..self.progress };
                vacant.insert(journal)
            }
        };
        let (mut label, len) = (piece.hash.0.to_vec(), data.len() as u32);
        label.put_u8(piece.part.tag());
        label.put_u64_le(stamp);
        label.put_u32_le(len);
        label.put_u32_le(block_len);
        let offset = journal.append(&[&label, sums, data])? + LABEL_BYTES as u64;
        self.unsynced.insert(
            piece,
            Location { segment: self.progress.segment, offset, len, block_len, stamp },
        );
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.active.as_ref().filter(|_| !self.unsynced.is_empty()).map_or(Ok(()), Journal::sync)
    }

    /// Indexes what was appended and synced.
    pub fn commit(&mut self, engine: &(dyn Engine + 'static)) -> Result<(), NodeError> {
        let from = self.progress.indexed_len;
        if let Some(journal) = self.active.as_ref().filter(|it| it.len() >= from + BULK_BYTES) {
            journal.uncache_from(from);
        }
        self.index(engine)?;
        if self.active.take_if(|journal| journal.len() >= SEGMENT_BYTES).is_some() {
            // Bounds what a restart has to read.
            engine.sync()?;
        }
        Ok(())
    }

    /// Drops what was appended since the last commit, after a failed write or sync.
    pub fn roll_back(&mut self) {
        self.unsynced.clear();
        self.active.take_if(|journal| journal.cut(self.progress.indexed_len).is_err());
    }

    fn index(&mut self, engine: &(dyn Engine + 'static)) -> Result<(), NodeError> {
        let mut changes = Vec::new();
        for (piece, mut location) in std::mem::take(&mut self.unsynced) {
            let key = keys::piece(piece);
            if let Some(old) = engine.load::<Location>(&key)? {
                // A writer may have deduplicated against the piece while it was being relocated.
                location.stamp = location.stamp.max(old.stamp);
                self.progress.usage.remove(piece.part, old.len);
            }
            self.progress.usage.add(piece.part, location.len);
            changes.push((key, Some(encode(&location))));
        }
        if let Some(journal) = &self.active {
            self.progress.indexed_len = journal.len();
        }
        self.save(changes, engine)
    }

    /// Removes pieces from the index. Their space may be freed only after the engine is synced.
    pub fn forget(
        &mut self,
        pieces: &BTreeMap<PieceId, Location>,
        engine: &dyn Engine,
    ) -> Result<(), NodeError> {
        pieces.iter().for_each(|(piece, it)| self.progress.usage.remove(piece.part, it.len));
        self.save(pieces.keys().map(|piece| (keys::piece(*piece), None)).collect(), engine)
    }

    /// Stops appends to `segment`.
    pub fn seal(&mut self, segment: u32) {
        self.active.take_if(|_| self.progress.segment == segment);
    }

    fn save(&self, mut changes: Vec<Change>, engine: &dyn Engine) -> Result<(), NodeError> {
        changes.push((keys::segment_progress(self.volume), Some(encode(&self.progress))));
        engine.write(changes)
    }
}

fn label(volume: VolumeId, segment: u32, at: u64, body: &[u8]) -> Option<(PieceId, Location)> {
    let (hash, mut rest) = body.get(..LABEL_BYTES)?.split_first_chunk()?;
    let part = Part::of_tag(rest.get_u8());
    let (stamp, len, block_len) = (rest.get_u64_le(), rest.get_u32_le(), rest.get_u32_le());
    let location = Location { segment, offset: at + LABEL_BYTES as u64, len, block_len, stamp };
    let whole = body.len() == LABEL_BYTES + sums_len(len as usize) + len as usize;
    whole.then_some((PieceId { volume, hash: BlockHash(*hash), part }, location))
}
