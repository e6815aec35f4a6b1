//! The pieces of blocks on one node. Every call here blocks on the disk.
//!
//! [`Pieces`] reads, from any thread. [`PieceStore`] makes every change, from one thread, and
//! gives all puts that are waiting one sync.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use parking_lot::Mutex;

use super::room_for_pieces;
use super::segments::{Location, Segments};
use crate::encoding::encode;
use crate::engine::{Engine, keys, parse};
use crate::error::At;
use crate::ids::{Part, PieceId, VolumeId};
use crate::map::ClusterMap;
use crate::wire::Usage;
use crate::{BlockHash, BlockRef, NodeError, checksum};

pub(crate) struct Pieces {
    root: PathBuf,
    engine: Arc<dyn Engine>,
    usage: Mutex<BTreeMap<VolumeId, Usage>>,
    /// Held to change an index entry that exists.
    restamping: Mutex<()>,
}

impl Pieces {
    fn folder(&self, volume: VolumeId) -> PathBuf {
        self.root.join(volume.0.to_string())
    }

    fn locate(&self, piece: PieceId) -> Result<Option<Location>, NodeError> {
        self.engine.load(&keys::piece(piece))
    }

    pub fn usage(&self) -> BTreeMap<VolumeId, Usage> {
        self.usage.lock().clone()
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
        let read =
            |at: Location| at.read(&folder, checksum::widen(&range, at.len as usize)).at(&folder);
        self.locate(piece)?.map(read).transpose()
    }

    /// Whether the piece is here and intact, in which case it is stamped with `epoch`. A writer
    /// relies on the answer in place of its own bytes, so the index alone is not enough.
    pub fn claim(&self, piece: PieceId, epoch: u64) -> Result<bool, NodeError> {
        let Some(location) = self.locate(piece)? else { return Ok(false) };
        let read = location.read(&self.folder(piece.volume), 0..location.len as usize);
        if !read.is_ok_and(|(sums, data)| checksum::sums(piece, 0, &data) == sums) {
            tracing::error!("{:?} of block {} is damaged", piece.part, piece.hash);
            return Ok(false);
        }
        if location.epoch < epoch {
            let _alone = self.restamping.lock();
            let Some(mut location) = self.locate(piece)? else { return Ok(false) };
            location.epoch = location.epoch.max(epoch);
            self.engine.write(vec![(keys::piece(piece), Some(encode(&location)))])?;
            self.engine.sync()?;
        }
        Ok(true)
    }

    /// Up to `limit` blocks of which there is a complete copy, in order of hash.
    pub fn copies(
        &self,
        volume: VolumeId,
        after: Option<BlockHash>,
        limit: usize,
    ) -> Result<Vec<BlockRef>, NodeError> {
        let mut range = keys::with_prefix(keys::copies(volume));
        let skip = range.start.len();
        if let Some(hash) = after {
            range.start.extend(hash.0.into_iter().chain([0]));
        }
        let block = |(key, value): (Vec<u8>, Vec<u8>)| {
            Ok(BlockRef { hash: parse(&key[skip..])?, len: parse::<Location>(&value)?.len })
        };
        self.engine.scan(range).take(limit).map(|pair| pair.and_then(block)).collect()
    }
}

pub(crate) struct Put {
    pub piece: PieceId,
    pub epoch: u64,
    pub sums: Bytes,
    pub data: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PutError {
    #[error("the piece was damaged on its way")]
    Checksum,
    #[error("the volume is deleted")]
    NoVolume,
    #[error("the disk failed: {0}")]
    Disk(io::ErrorKind),
}

pub(crate) struct PieceStore {
    pub pieces: Arc<Pieces>,
    folder: PathBuf,
    volumes: BTreeMap<VolumeId, Segments>,
}

impl PieceStore {
    pub fn open(
        folder: &Path,
        engine: Arc<dyn Engine>,
        map: &ClusterMap,
    ) -> Result<Self, NodeError> {
        let (usage, restamping) = Default::default();
        let pieces = Arc::new(Pieces { root: folder.join("segments"), engine, usage, restamping });
        let mut store = Self { pieces, folder: folder.to_owned(), volumes: BTreeMap::new() };
        store.follow(map)?;
        Ok(store)
    }

    /// Opens the volumes that are new in `map`, and removes the files of deleted ones.
    pub fn follow(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        self.volumes.retain(|id, _| map.volumes.contains_key(id));
        for id in (1..=map.last_volume.0).map(VolumeId) {
            let folder = self.pieces.folder(id);
            if map.is_deleted(id) && folder.exists() {
                fs::remove_dir_all(&folder).at(&folder)?;
            } else if let (false, Entry::Vacant(slot)) =
                (map.is_deleted(id), self.volumes.entry(id))
            {
                slot.insert(Segments::open(folder, id, &*self.pieces.engine)?);
            }
        }
        self.publish_usage();
        Ok(())
    }

    /// One result a put. Those that succeeded are on disk.
    pub fn put_all(&mut self, puts: &[Put]) -> Result<Vec<Result<(), PutError>>, NodeError> {
        let mut results = vec![Err(PutError::NoVolume); puts.len()];
        for (volume, segments) in &mut self.volumes {
            let mut fresh = Vec::new();
            for (put, result) in
                puts.iter().zip(&mut results).filter(|(put, _)| put.piece.volume == *volume)
            {
                if checksum::sums(put.piece, 0, &put.data) != put.sums {
                    *result = Err(PutError::Checksum);
                } else if self.pieces.claim(put.piece, put.epoch)? {
                    *result = Ok(());
                } else {
                    fresh.push((put, result));
                }
            }
            if fresh.is_empty() {
                continue;
            }
            let needed: usize = fresh.iter().map(|(put, _)| put.data.len()).sum();
            if room_for_pieces(&self.folder).is_ok_and(|room| room < needed as u64) {
                let full = Err(PutError::Disk(io::ErrorKind::StorageFull));
                fresh.into_iter().for_each(|(_, result)| *result = full.clone());
                continue;
            }
            let written = fresh
                .iter()
                .try_for_each(|(put, _)| {
                    segments.append(put.piece, put.epoch, &put.sums, &put.data)
                })
                .and_then(|()| segments.sync())
                .map_err(|error| PutError::Disk(error.kind()));
            if written.is_ok() {
                let _alone = self.pieces.restamping.lock();
                segments.commit(&*self.pieces.engine)?;
            } else {
                segments.roll_back();
            }
            fresh.into_iter().for_each(|(_, result)| *result = written.clone());
        }
        self.publish_usage();
        Ok(results)
    }

    pub fn drop_copy(&mut self, volume: VolumeId, hash: BlockHash) -> Result<(), NodeError> {
        if let Some(segments) = self.volumes.get_mut(&volume) {
            let _alone = self.pieces.restamping.lock();
            segments.drop_copy(PieceId { volume, hash, part: Part::Copy }, &*self.pieces.engine)?;
        }
        self.publish_usage();
        Ok(())
    }

    fn publish_usage(&self) {
        *self.pieces.usage.lock() = self.volumes.iter().map(|(id, it)| (*id, it.usage())).collect();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::encoding::hex;
    use crate::engine::LossyEngine;
    use crate::map::tests::{cluster, volume};

    fn put(fill: u8) -> Put {
        let data = Bytes::from(vec![fill; 10_000]);
        let piece =
            PieceId { volume: VolumeId(1), hash: BlockHash::of(&data), part: Part::Fragment(0) };
        Put { piece, epoch: 0, sums: checksum::sums(piece, 0, &data).into(), data }
    }

    #[test]
    fn a_stored_piece_and_its_index_entry_are_pinned() {
        let (folder, engine) = (tempfile::tempdir().unwrap(), Arc::new(LossyEngine::default()));
        let mut map = cluster(1);
        map.add_volume(volume("v", "1+0")).unwrap();
        let (piece, data) =
            (PieceId { hash: BlockHash([7; 32]), ..put(0).piece }, Bytes::from("abc"));
        let put = Put { piece, epoch: 9, sums: checksum::sums(piece, 0, &data).into(), data };
        PieceStore::open(folder.path(), engine.clone(), &map).unwrap().put_all(&[put]).unwrap();

        // The rest of the two headers depends on a random salt.
        let file = fs::read(folder.path().join("segments/1/00000001.seg")).unwrap();
        let entry = engine.get(&keys::piece(piece)).unwrap().unwrap();
        assert_eq!(&file[..8], b"weftSEG1");
        assert_eq!(
            [&file[20..28], &file[32..], &keys::piece(piece), &entry].map(hex),
            [
                "34000000e3fe87e1",
                "070707070707070707070707070707070707070707070707070707070707070700090000000000000003000000537a937a616263",
                "6600000001070707070707070707070707070707070707070707070707070707070707070700",
                "014d0309"
            ]
        );
    }

    #[test]
    fn pieces_outlive_the_index_and_damage_is_never_claimed() {
        let (folder, engine) = (tempfile::tempdir().unwrap(), Arc::new(LossyEngine::default()));
        let mut map = cluster(1);
        map.add_volume(volume("v", "1+0")).unwrap();
        let open = || PieceStore::open(folder.path(), engine.clone(), &map).unwrap();
        let garbled = Put { data: put(9).data, ..put(4) };
        let results = open().put_all(&[put(1), put(2), put(1), put(3), garbled]).unwrap();
        assert_eq!(results, [Ok(()), Ok(()), Ok(()), Ok(()), Err(PutError::Checksum)]);

        // The index is lost, the first piece is damaged, and the last is torn.
        engine.crash();
        let path = folder.path().join("segments/1/00000001.seg");
        let file = fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(b"x", 5000).unwrap();
        file.set_len(25_000).unwrap();
        let mut store = open();
        let held =
            |store: &PieceStore| [1, 2, 3].map(|i| store.pieces.claim(put(i).piece, 0).unwrap());
        assert_eq!(held(&store), [false, true, false]);
        let (sums, data) = store.pieces.read(put(2).piece, 5000..5001).unwrap().unwrap();
        assert_eq!((&sums[..], &data[..]), (&put(2).sums[4..8], &[2; 4096][..]));

        // Damage to an indexed piece: a second put writes it anew.
        file.write_all_at(b"x", 15_000).unwrap();
        assert_eq!(held(&store), [false; 3]);
        store.put_all(&[put(1), put(2), put(3)]).unwrap();
        assert_eq!(held(&store), [true; 3]);
        assert_eq!(store.pieces.usage()[&VolumeId(1)].stored_bytes, 30_000);
    }
}
