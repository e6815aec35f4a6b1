//! The write side of a node's block store. One thread makes every change, and waiting puts share one sync.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use weftfs_kv_core::ids::{Part, PieceId, VolumeId};
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::wire::Usage;
use weftfs_kv_core::{BlockHash, NodeError, NodeId, checksum};

use super::Pieces;
use super::segments::{Location, Segments};
use crate::disk::{PutError, remove_deleted, room_for_pieces};
use crate::engine::Engine;

pub(crate) struct Put {
    pub piece: PieceId,
    pub block_len: u32,
    /// Whether this repairs a block that is already stored. Repairs are exempt from the quota.
    pub is_repair: bool,
    pub sums: Bytes,
    pub data: Bytes,
}

/// The condition that a piece must meet for [`PieceStore::delete`] to delete it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum DeleteRule {
    /// The piece is stamped before this horizon, and before the volume's current epoch.
    Before(u64),
    /// The map gives this node no replica slot for the piece.
    Strays,
    /// The piece is a copy that was found recoded under this map version, and the map is unchanged.
    Recoded(u64),
}

pub(crate) struct PieceStore {
    pub pieces: Arc<Pieces>,
    me: NodeId,
    folder: PathBuf,
    pub(super) volumes: BTreeMap<VolumeId, Segments>,
    /// How much of each volume's quota falls on this node.
    limits: BTreeMap<VolumeId, u64>,
}

impl PieceStore {
    pub fn open(
        me: NodeId,
        folder: &Path,
        engine: Arc<dyn Engine>,
        map: &Arc<ClusterMap>,
    ) -> Result<Self, NodeError> {
        let (usage, restamping, reclaims, volumes, limits) = Default::default();
        let root = folder.join("segments");
        let pieces = Pieces { root, engine, usage, map: map.clone().into(), restamping, reclaims };
        let mut store =
            Self { pieces: pieces.into(), me, folder: folder.to_owned(), volumes, limits };
        store.follow(map)?;
        Ok(store)
    }

    /// Opens the volumes that are new in `map`, and removes the files of deleted ones.
    pub fn follow(&mut self, map: &Arc<ClusterMap>) -> Result<(), NodeError> {
        self.volumes.retain(|id, _| map.volumes.contains_key(id));
        remove_deleted(&self.pieces.root, map)?;
        for (&id, volume) in &map.volumes {
            if let Entry::Vacant(slot) = self.volumes.entry(id) {
                let (folder, engine) = (self.pieces.folder(id), &*self.pieces.engine);
                slot.insert(Segments::open(folder, (id, volume.epoch), engine)?);
            }
        }
        self.limits.clear();
        for (id, volume) in &map.volumes {
            let Some(quota) = volume.quota_bytes else { continue };
            let is_held = |(slots, partition): &(&Vec<NodeId>, u16)| {
                let before = map.before(PlacementGroup::blocks(*id, *partition));
                [slots, before].iter().any(|it| it[..volume.rows()].contains(&self.me))
            };
            let held = volume.blocks.iter().zip(0..).filter(is_held).count() as u128;
            let slots = (volume.info.code.k() * volume.blocks.len()) as u128;
            self.limits.insert(*id, (u128::from(quota) * held / slots) as u64);
        }
        *self.pieces.map.lock() = map.clone();
        self.publish_usage();
        Ok(())
    }

    /// Stores `puts`, and returns a result for each. The successful ones are durable.
    pub fn put_all(&mut self, puts: &[Put]) -> Result<Vec<Result<(), PutError>>, NodeError> {
        let (mut results, map) =
            (vec![Err(PutError::NoVolume); puts.len()], self.pieces.map.lock().clone());
        for (volume, segments) in &mut self.volumes {
            let (mut fresh, mut usage) = (Vec::new(), segments.usage());
            let k = map.volumes.get(volume).map_or(1, |it| it.info.code.k());
            for (put, result) in
                puts.iter().zip(&mut results).filter(|(put, _)| put.piece.volume == *volume)
            {
                let is_over = self.limits.get(volume).is_some_and(|it| usage.coded_bytes(k) >= *it);
                if checksum::sums(put.piece, 0, &put.data) != put.sums {
                    *result = Err(PutError::Checksum);
                } else if self.pieces.claim(put.piece)? {
                    *result = Ok(());
                } else if is_over && !put.is_repair && usage.stored_bytes > 0 {
                    *result = Err(PutError::Quota);
                } else {
                    usage.add(put.piece.part, put.data.len() as u32);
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
            let stamp = self.pieces.stamp(*volume);
            let appended = fresh.iter().try_for_each(|(put, _)| {
                segments.append(put.piece, (put.block_len, stamp), &put.sums, &put.data)
            });
            let written = self.pieces.finish_appends(segments, appended)?;
            fresh.into_iter().for_each(|(_, result)| *result = written.clone());
        }
        self.publish_usage();
        Ok(results)
    }

    /// Deletes the pieces in `named` that `rule` allows, and returns the usage that this freed.
    pub fn delete(
        &mut self,
        volume: VolumeId,
        named: &[(BlockHash, Part)],
        rule: DeleteRule,
    ) -> Result<Usage, NodeError> {
        let (mut freed, mut to_delete) = (Usage::default(), BTreeMap::new());
        let Some(segments) = self.volumes.get_mut(&volume) else { return Ok(freed) };
        let map = self.pieces.map.lock().clone();
        let alone = self.pieces.restamping.lock();
        let epoch = map.volumes.get(&volume).map_or(0, |it| it.epoch);
        for piece in named.iter().map(|&(hash, part)| PieceId { volume, hash, part }) {
            let is_due = |location: &Location| match rule {
                DeleteRule::Before(horizon) => location.stamp < horizon.min(epoch),
                DeleteRule::Strays => map.is_stray(self.me, piece),
                DeleteRule::Recoded(version) => version == map.version,
            };
            to_delete.extend(self.pieces.locate(piece)?.filter(is_due).map(|at| (piece, at)));
        }
        to_delete.iter().for_each(|(piece, at)| freed.add(piece.part, at.len));
        segments.forget(&to_delete, &*self.pieces.engine)?;
        drop(alone);
        self.pieces.reclaim(volume, to_delete.into_values().collect())?;
        self.publish_usage();
        Ok(freed)
    }

    pub(super) fn publish_usage(&self) {
        *self.pieces.usage.lock() = self.volumes.iter().map(|(id, it)| (*id, it.usage())).collect();
    }
}

impl Pieces {
    /// Syncs and indexes the appended pieces, or rolls them back if the append or the sync failed.
    pub(super) fn finish_appends(
        &self,
        segments: &mut Segments,
        appended: io::Result<()>,
    ) -> Result<Result<(), PutError>, NodeError> {
        let written = appended.and_then(|()| segments.sync());
        if written.is_ok() {
            let _alone = self.restamping.lock();
            segments.commit(&*self.engine)?;
        } else {
            segments.roll_back();
        }
        Ok(written.map_err(|error| PutError::Disk(error.kind())))
    }

    /// Frees locations that have left the index. It syncs first, so that a crash can't bring them back.
    pub(super) fn reclaim(
        &self,
        volume: VolumeId,
        locations: Vec<Location>,
    ) -> Result<(), NodeError> {
        if !locations.is_empty() {
            self.engine.sync()?;
            self.reclaims.fetch_add(1, Ordering::SeqCst);
            locations.into_iter().for_each(|location| location.punch(&self.folder(volume)));
        }
        Ok(())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::fs;
    use std::os::unix::fs::FileExt;
    use std::time::Duration;

    use hex::encode as hex;
    use weftfs_kv_core::map::samples::{cluster, volume};

    use super::*;
    use crate::engine::{LossyEngine, keys};

    pub const VOLUME: VolumeId = VolumeId(1);
    /// Later than any clock, so that stamps are the epochs.
    pub const EPOCH: u64 = 1 << 50;

    pub fn put_of(data: Bytes) -> Put {
        let piece = PieceId { volume: VOLUME, hash: BlockHash::of(&data), part: Part::Fragment(0) };
        let (sums, block_len) = (checksum::sums(piece, 0, &data).into(), data.len() as u32);
        Put { piece, block_len, is_repair: false, sums, data }
    }

    fn put(fill: u8) -> Put {
        put_of(vec![fill; 10_000].into())
    }

    pub fn map(epoch: u64, quota_bytes: Option<u64>) -> Arc<ClusterMap> {
        let mut map = cluster(1);
        map.add_volume(volume("v", "1+0")).unwrap();
        let volume = map.volumes.get_mut(&VOLUME).unwrap();
        (volume.epoch, volume.quota_bytes) = (epoch, quota_bytes);
        map.into()
    }

    pub fn opener() -> (PathBuf, Arc<LossyEngine>, impl Fn() -> PieceStore) {
        let (folder, engine) = (tempfile::tempdir().unwrap(), Arc::new(LossyEngine::default()));
        (folder.path().join("segments/1"), engine.clone(), move || {
            PieceStore::open(NodeId(1), folder.path(), engine.clone(), &map(EPOCH, None)).unwrap()
        })
    }

    #[test]
    fn a_deletion_that_waits_for_a_claim_holds_no_lock_that_the_claim_needs() {
        let (_, _, open) = opener();
        let mut store = open();
        let pieces = store.pieces.clone();
        std::thread::scope(|scope| {
            let _claim = pieces.restamping.lock();
            scope.spawn(|| store.delete(VOLUME, &[], DeleteRule::Strays).unwrap());
            std::thread::sleep(Duration::from_millis(300));
            assert!(pieces.map.try_lock_for(Duration::from_secs(10)).is_some());
        });
    }

    #[test]
    fn a_stored_piece_and_its_index_entry_are_pinned() {
        let (folder, engine, open) = opener();
        let (piece, data) =
            (PieceId { hash: BlockHash([7; 32]), ..put(0).piece }, Bytes::from("abc"));
        let sums = checksum::sums(piece, 0, &data).into();
        open().put_all(&[Put { piece, block_len: 5, is_repair: false, sums, data }]).unwrap();

        // The rest of the two headers depends on a random salt.
        let file = fs::read(folder.join("00000001.seg")).unwrap();
        let entry = engine.get(&keys::piece(piece)).unwrap().unwrap();
        assert_eq!(&file[..8], b"weftSEG2");
        assert_eq!(
            [&file[20..24], &file[32..], &keys::piece(piece), &entry].map(hex),
            [
                "38000000".to_owned(),
                format!("{}0000000000000004000300000005000000537a937a616263", "07".repeat(32)),
                format!("6600000001{}00", "07".repeat(32)),
                "015103058080808080808002".to_owned()
            ]
        );
        assert_eq!(file[24..28], crc32fast::hash(&file[32..]).to_le_bytes());
    }

    #[test]
    fn pieces_outlive_the_index_and_damage_is_never_claimed() {
        let (folder, engine, open) = opener();
        let garbled = Put { data: put(9).data, ..put(4) };
        let results = open().put_all(&[put(1), put(2), put(1), put(3), garbled]).unwrap();
        assert_eq!(results, [Ok(()), Ok(()), Ok(()), Ok(()), Err(PutError::Checksum)]);

        // The index is lost, the first piece is damaged, and the last is torn.
        engine.crash();
        let file = fs::File::options().write(true).open(folder.join("00000001.seg")).unwrap();
        file.write_all_at(b"x", 5000).unwrap();
        file.set_len(25_000).unwrap();
        let mut store = open();
        let held =
            |store: &PieceStore| [1, 2, 3].map(|i| store.pieces.claim(put(i).piece).unwrap());
        assert_eq!(held(&store), [false, true, false]);
        let (sums, data) = store.pieces.read(put(2).piece, 5000..5001).unwrap().unwrap();
        assert_eq!((&sums[..], &data[..]), (&put(2).sums[4..8], &[2; 4096][..]));

        // Damage to an indexed piece: a second put writes it anew.
        file.write_all_at(b"x", 15_000).unwrap();
        assert_eq!(held(&store), [false; 3]);
        store.put_all(&[put(1), put(2), put(3)]).unwrap();
        assert_eq!(held(&store), [true; 3]);
        assert_eq!(store.pieces.usage()[&VOLUME].stored_bytes, 30_000);
    }

    #[test]
    fn a_sweep_spares_what_was_put_or_deduplicated_against_in_its_epoch() {
        let (_, engine, open) = opener();
        let mut store = open();
        store.put_all(&[put(1), put(2), put(3)]).unwrap();
        let all = [1, 2, 3, 4].map(|fill| (put(fill).piece.hash, Part::Fragment(0)));
        // A node that has yet to hear of the epoch has stamped nothing with it.
        assert_eq!(
            store.delete(VOLUME, &all, DeleteRule::Before(EPOCH + 1)).unwrap().stored_bytes,
            0
        );

        store.follow(&map(EPOCH + 1, None)).unwrap();
        store.put_all(&[put(2), put(4)]).unwrap();
        assert!(store.pieces.claim(put(1).piece).unwrap());
        engine.crash();
        let mut store = open();
        store.follow(&map(EPOCH + 1, None)).unwrap();
        assert_eq!(store.delete(VOLUME, &all, DeleteRule::Strays).unwrap().stored_bytes, 0);
        assert_eq!(
            store.delete(VOLUME, &all, DeleteRule::Before(EPOCH + 1)).unwrap().stored_bytes,
            10_000
        );
        engine.crash();
        let found = [1, 2, 3, 4].map(|fill| open().pieces.verify(put(fill).piece).unwrap());
        assert_eq!(found, [Some(true), Some(true), None, Some(true)]);
    }

    #[test]
    fn a_quota_stops_new_blocks_only() {
        let (_, _, open) = opener();
        let mut store = open();
        store.follow(&map(EPOCH, Some(20_000))).unwrap();
        let results = store.put_all(&[put(1), put(2), put(3)]).unwrap();
        assert_eq!(results, [Ok(()), Ok(()), Err(PutError::Quota)]);
        assert_eq!(
            store.put_all(&[put(1), Put { is_repair: true, ..put(4) }]).unwrap(),
            [Ok(()), Ok(())]
        );
    }
}
