//! Reading the pieces of blocks on one node, from any thread. Every call here blocks on the disk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::segments::Location;
use crate::clock::now_micros;
use crate::encoding::encode;
use crate::engine::{Engine, keys, parse};
use crate::error::At;
use crate::ids::{PieceId, VolumeId};
use crate::map::ClusterMap;
use crate::wire::{Listed, MAX_LISTED_PIECES, Usage};
use crate::{BlockHash, BlockRef, NodeError, checksum};

/// Whether a failed read tells of the piece, and not of a process that is short of something.
pub(crate) fn is_damage(error: &NodeError) -> bool {
    let passing = [Errno::MFILE, Errno::NFILE, Errno::NOMEM].map(Some);
    matches!(error, NodeError::Io { source, .. } if !passing.contains(&Errno::from_io_error(source)))
}

pub(crate) struct Pieces {
    pub(super) root: PathBuf,
    pub(super) engine: Arc<dyn Engine>,
    pub(super) usage: Mutex<BTreeMap<VolumeId, Usage>>,
    /// Every put that came with an older map is in the index.
    pub(super) map: Mutex<Arc<ClusterMap>>,
    /// Held to change an index entry that exists. It is never taken while `map` is held.
    pub(super) restamping: Mutex<()>,
    /// Counts the times that space was given back, which a reader may have been about to read.
    pub(super) clearances: AtomicU64,
}

impl Pieces {
    pub(super) fn folder(&self, volume: VolumeId) -> PathBuf {
        self.root.join(volume.0.to_string())
    }

    pub(super) fn locate(&self, piece: PieceId) -> Result<Option<Location>, NodeError> {
        self.engine.load(&keys::piece(piece))
    }

    pub fn usage(&self) -> BTreeMap<VolumeId, Usage> {
        self.usage.lock().clone()
    }

    pub fn map_version(&self) -> u64 {
        self.map.lock().version
    }

    pub fn clearances(&self) -> u64 {
        self.clearances.load(Ordering::SeqCst)
    }

    fn epoch(&self, volume: VolumeId) -> u64 {
        self.map.lock().volumes.get(&volume).map_or(0, |it| it.epoch)
    }

    /// The epoch is what safety rests on. The time only lets a collection spare recent pieces.
    pub(super) fn stamp(&self, volume: VolumeId) -> u64 {
        self.epoch(volume).max(now_micros() / 1000)
    }

    pub fn is_indexed(&self, piece: PieceId) -> Result<bool, NodeError> {
        Ok(self.locate(piece)?.is_some())
    }

    /// The checksums and bytes of `range`, widened to checksum boundaries and not verified.
    pub fn read(
        &self,
        piece: PieceId,
        range: Range<usize>,
    ) -> Result<Option<(Bytes, Bytes)>, NodeError> {
        let folder = self.folder(piece.volume);
        loop {
            let clearances = self.clearances();
            let Some(at) = self.locate(piece)? else { return Ok(None) };
            let read = at.read(&folder, checksum::widen(&range, at.len as usize));
            if clearances == self.clearances() || self.locate(piece)? == Some(at) {
                return read.at(&folder).map(Some);
            }
        }
    }

    /// If the piece is here: all its bytes, unless they fail their checksums.
    pub fn read_whole(&self, piece: PieceId) -> Result<Option<Option<Bytes>>, NodeError> {
        let intact = match self.read(piece, 0..crate::MAX_BLOCK_BYTES) {
            Ok(None) => return Ok(None),
            Ok(Some((sums, data))) => (checksum::sums(piece, 0, &data) == sums).then_some(data),
            Err(error) if is_damage(&error) => None,
            Err(error) => return Err(error),
        };
        if intact.is_none() {
            tracing::error!("{:?} of block {} is damaged", piece.part, piece.hash);
        }
        Ok(Some(intact))
    }

    /// Whether the piece passes its checksums, if it is here.
    pub fn verify(&self, piece: PieceId) -> Result<Option<bool>, NodeError> {
        Ok(self.read_whole(piece)?.map(|intact| intact.is_some()))
    }

    /// Whether the piece is here and intact, in which case no collection that has begun will take
    /// it. A writer relies on the answer in place of its own bytes, so the index alone is not enough.
    pub fn claim(&self, piece: PieceId) -> Result<bool, NodeError> {
        if self.verify(piece)? != Some(true) {
            return Ok(false);
        }
        // Also when the stamp stays: another claim's may not be synced yet.
        let _alone = self.restamping.lock();
        let Some(mut location) = self.locate(piece)? else { return Ok(false) };
        if location.stamp < self.epoch(piece.volume) {
            location.stamp = self.stamp(piece.volume);
            self.engine.write(vec![(keys::piece(piece), Some(encode(&location)))])?;
            self.engine.sync()?;
        }
        Ok(true)
    }

    /// The entries of one of the two indexes, as they are now.
    pub(super) fn scan(
        &self,
        volume: VolumeId,
        prefix: &[u8],
        (first, last): (BlockHash, BlockHash),
    ) -> impl Iterator<Item = Result<(PieceId, Location), NodeError>> + use<> {
        let end = keys::with_prefix([prefix, &last.0].concat()).end;
        self.engine.scan([prefix, &first.0].concat().min(end.clone())..end).map(move |pair| {
            let (key, value) = pair?;
            Ok((keys::piece_of(volume, &key)?, parse(&value)?))
        })
    }

    fn listed(
        &self,
        volume: VolumeId,
        prefix: &[u8],
        hashes: (BlockHash, BlockHash),
    ) -> impl Iterator<Item = Result<Listed, NodeError>> + use<> {
        self.scan(volume, prefix, hashes).map(|entry| {
            let (PieceId { hash, part, .. }, at) = entry?;
            Ok(Listed { block: BlockRef { hash, len: at.block_len }, part, stamp: at.stamp })
        })
    }

    /// The first pieces with hashes from one to another, and whether there are more.
    pub fn list(
        &self,
        volume: VolumeId,
        hashes: (BlockHash, BlockHash),
    ) -> Result<(Vec<Listed>, bool), NodeError> {
        let mut pieces = Vec::new();
        // Recoding adds fragments before it drops copies, so in this order one of them is seen.
        for prefix in [keys::copies(volume), keys::fragments(volume)] {
            for listed in self.listed(volume, &prefix, hashes).take(MAX_LISTED_PIECES + 1) {
                pieces.push(listed?);
            }
        }
        pieces.sort_by_key(|it| (it.block.hash, it.part));
        let cut = pieces.get(MAX_LISTED_PIECES).map(|it| it.block.hash);
        pieces.retain(|it| cut.is_none_or(|cut| it.block.hash < cut));
        Ok((pieces, cut.is_some()))
    }

    /// Up to `limit` blocks of which there is a complete copy, in order of hash.
    pub fn copies(
        &self,
        volume: VolumeId,
        first: BlockHash,
        limit: usize,
    ) -> Result<Vec<BlockRef>, NodeError> {
        let copies = self.listed(volume, &keys::copies(volume), (first, BlockHash::LAST));
        copies.take(limit).map(|listed| Ok(listed?.block)).collect()
    }
}
