//! Reading the pieces of blocks on one node, from any thread. Every call here blocks on the disk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::error::At;
use weftfs_kv_core::ids::{PieceId, VolumeId};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::{Listed, MAX_LISTED_PIECES, Usage};
use weftfs_kv_core::{BlockHash, BlockRef, NodeError, checksum};

use super::segments::Location;
use crate::engine::{Engine, keys, parse};

/// Whether a failed read means that the piece is damaged, and not a lack of descriptors or memory.
pub(crate) fn is_damage(error: &NodeError) -> bool {
    let passing = [Errno::MFILE, Errno::NFILE, Errno::NOMEM].map(Some);
    matches!(error, NodeError::Io { source, .. } if !passing.contains(&Errno::from_io_error(source)))
}

pub(crate) struct Pieces {
    pub(super) root: PathBuf,
    pub(super) engine: Arc<dyn Engine>,
    pub(super) usage: Mutex<BTreeMap<VolumeId, Usage>>,
    /// The current map. Every put that was routed with an older one is already in the index.
    pub(super) map: Mutex<Arc<ClusterMap>>,
    /// Held to change an index entry that exists. It is never taken while `map` is held.
    pub(super) restamping: Mutex<()>,
    /// Counts hole punches and segment removals, so that a reader can tell that it may have raced with one.
    pub(super) reclaims: AtomicU64,
}

impl Pieces {
    pub(crate) fn folder(&self, volume: VolumeId) -> PathBuf {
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

    pub fn reclaims(&self) -> u64 {
        self.reclaims.load(Ordering::SeqCst)
    }

    fn epoch(&self, volume: VolumeId) -> u64 {
        self.map.lock().volumes.get(&volume).map_or(0, |it| it.epoch)
    }

    /// The stamp for a piece stored now. Safety rests on the epoch; the time only lets GC spare recent pieces.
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
            let reclaims = self.reclaims();
            let Some(at) = self.locate(piece)? else { return Ok(None) };
            let read = at.read(&folder, checksum::widen(&range, at.len as usize));
            if reclaims == self.reclaims() || self.locate(piece)? == Some(at) {
                return read.at(&folder).map(Some);
            }
        }
    }

    /// Reads a whole piece. Returns `None` if it is absent, and `Some(None)` if it is damaged.
    pub fn read_whole(&self, piece: PieceId) -> Result<Option<Option<Bytes>>, NodeError> {
        let intact = match self.read(piece, 0..weftfs_kv_core::MAX_BLOCK_BYTES) {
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

    /// Whether the piece is here and intact. If so, it is stamped so that no running collection deletes it. A
    /// writer skips its upload on this answer, so the bytes are verified and not only the index.
    pub fn claim(&self, piece: PieceId) -> Result<bool, NodeError> {
        if self.verify(piece)? != Some(true) {
            return Ok(false);
        }
        // Locked even if the stamp is current, because a concurrent claim may not have synced that stamp yet.
        let _alone = self.restamping.lock();
        let Some(mut location) = self.locate(piece)? else { return Ok(false) };
        if location.stamp < self.epoch(piece.volume) {
            location.stamp = self.stamp(piece.volume);
            self.engine.write(vec![(keys::piece(piece), Some(encode(&location)))])?;
            self.engine.sync()?;
        }
        Ok(true)
    }

    /// A point-in-time scan of the index of copies or of fragments, whichever `prefix` selects.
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

    /// The first page of pieces in the inclusive range `hashes`, and whether there are more.
    pub fn list(
        &self,
        volume: VolumeId,
        hashes: (BlockHash, BlockHash),
    ) -> Result<(Vec<Listed>, bool), NodeError> {
        let mut pieces = Vec::new();
        // Recoding adds fragments before it drops copies, so listing copies first never misses a block.
        for prefix in [keys::copies(volume), keys::fragments(volume)] {
            for listed in self.listed(volume, &prefix, hashes).take(MAX_LISTED_PIECES + 1) {
                pieces.push(listed?);
            }
        }
        pieces.sort_by_key(|it| (it.block.hash, it.part));
        let page_end = pieces.get(MAX_LISTED_PIECES).map(|it| it.block.hash);
        pieces.retain(|it| page_end.is_none_or(|page_end| it.block.hash < page_end));
        Ok((pieces, page_end.is_some()))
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
