//! Compaction: reclaiming the space of deleted pieces in segment files.
//!
//! A deleted piece is punched out of its file at once, but that frees only whole pages, and some filesystems
//! can't punch holes. So the live pieces of a wasteful segment are appended again, and its file is removed.
//! Compaction saves no progress: after a crash, the same test finds the same segments.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use weftfs_kv_core::error::At;
use weftfs_kv_core::ids::{PieceId, VolumeId};
use weftfs_kv_core::platform::{Opening, disk};
use weftfs_kv_core::{BlockHash, NodeError};

use super::segments::{Location, segment_numbers, segment_path};
use super::{PieceStore, Pieces};
use crate::disk::PutError;
use crate::engine::keys;

/// A segment is compacted once its dead bytes exceed both this and a sixteenth of its allocated size. A
/// quarter of what was written to it must be deleted too, so that a deleted byte costs at most three copied.
const SLACK_BYTES: u64 = 256 << 10;

impl Pieces {
    fn entries(
        &self,
        volume: VolumeId,
    ) -> impl Iterator<Item = Result<(PieceId, Location), NodeError>> + use<> {
        let scan =
            |prefix: Vec<u8>| self.scan(volume, &prefix, (BlockHash::FIRST, BlockHash::LAST));
        scan(keys::copies(volume)).chain(scan(keys::fragments(volume)))
    }

    pub fn wasteful_segments(&self, volume: VolumeId) -> Result<Vec<u32>, NodeError> {
        let folder = self.folder(volume);
        // Sizes are measured before the index is read, so that concurrent appends don't count as waste.
        let taken = |number| disk().allocated_bytes(&segment_path(&folder, number));
        let written = |number| {
            let file = disk().open(&segment_path(&folder, number), Opening::Read);
            file.and_then(|it| it.size_bytes()).unwrap_or(0)
        };
        let measure = |number| (number, (taken(number), written(number), 0));
        let mut sizes: BTreeMap<_, _> =
            segment_numbers(&folder)?.into_iter().map(measure).collect();
        let newest = sizes.keys().last().copied();
        for entry in self.entries(volume) {
            let (_, at) = entry?;
            sizes.entry(at.segment).and_modify(|(.., live)| *live += at.frame_bytes());
        }
        sizes.retain(|number, (taken, written, live)| {
            let is_empty = *live == 0 && Some(*number) != newest;
            let is_worth_copying = *live < (*written).max(*taken) / 4 * 3;
            let is_wasteful = taken.saturating_sub(*live) > SLACK_BYTES.max(*taken / 16);
            is_empty || (is_wasteful && is_worth_copying)
        });
        Ok(sizes.into_keys().collect())
    }

    /// The live pieces in `segments`, each with its length. The segments must be sealed.
    pub fn live_pieces(
        &self,
        volume: VolumeId,
        segments: Vec<u32>,
    ) -> impl Iterator<Item = Result<(PieceId, u32), NodeError>> + use<> {
        let is_in = move |at: &Location| segments.binary_search(&at.segment).is_ok();
        let found =
            self.entries(volume).filter(move |it| it.as_ref().map_or(true, |it| is_in(&it.1)));
        found.map(|entry| entry.map(|(piece, at)| (piece, at.len)))
    }
}

impl PieceStore {
    pub fn seal(&mut self, volume: VolumeId, segments: &[u32]) {
        if let Some(files) = self.volumes.get_mut(&volume) {
            segments.iter().for_each(|segment| files.seal(*segment));
        }
    }

    /// Copies `pieces` to the active segment. It may use the disk's reserve, as it frees more than it writes.
    pub fn relocate(
        &mut self,
        volume: VolumeId,
        pieces: &[PieceId],
    ) -> Result<Result<(), PutError>, NodeError> {
        let Some(segments) = self.volumes.get_mut(&volume) else { return Ok(Ok(())) };
        let (folder, mut left, mut appended) = (self.pieces.folder(volume), Vec::new(), Ok(()));
        for piece in pieces {
            let Some(at) = self.pieces.locate(*piece)? else { continue };
            // An unreadable piece fails the batch, so its segment stays until a scrub repairs the piece.
            appended = appended.and_then(|()| {
                let (sums, data) = at.read(&folder, 0..at.len as usize)?;
                segments.append(*piece, (at.block_len, at.stamp), &sums, &data)
            });
            left.push(at);
        }
        let written = self.pieces.finish_appends(segments, appended)?;
        written.is_ok().then(|| self.pieces.reclaim(volume, left)).transpose()?;
        Ok(written)
    }

    /// Removes segments whose pieces have all been relocated.
    pub fn retire(&mut self, volume: VolumeId, segments: &[u32]) -> Result<(), NodeError> {
        self.pieces.engine.sync()?;
        self.pieces.reclaims.fetch_add(1, Ordering::SeqCst);
        let paths = segments.iter().map(|it| segment_path(&self.pieces.folder(volume), *it));
        paths.filter(|it| disk().exists(it)).try_for_each(|it| disk().remove_file(&it).at(&it))
    }
}

#[cfg(test)]
mod tests {
    use weftfs_kv_core::platform::disk;

    use crate::block::DeleteRule;
    use crate::block::store::tests::{EPOCH, VOLUME, map, opener, put_of};

    #[test]
    fn the_pages_that_punching_leaves_are_compacted_once_a_quarter_is_deleted() {
        for (words, count, dead_of_five, is_due) in [(5000, 400u32, 2, true), (250, 3000, 1, false)]
        {
            let (_, _, open) = opener();
            let puts = (0..count).map(|at| put_of(at.to_le_bytes().repeat(words).into()));
            let (mut store, puts) = (open(), puts.collect::<Vec<_>>());
            store.put_all(&puts).unwrap();
            store.follow(&map(EPOCH + 1, None)).unwrap();
            let dead = puts.chunks(5).flat_map(|five| &five[..dead_of_five]);
            let dead: Vec<_> = dead.map(|put| (put.piece.hash, put.piece.part)).collect();
            store.delete(VOLUME, &dead, DeleteRule::Before(EPOCH + 1)).unwrap();
            assert_eq!(store.pieces.wasteful_segments(VOLUME).unwrap().len(), usize::from(is_due));
        }
    }

    #[test]
    fn small_pieces_give_their_space_back_and_the_rest_survive_a_crash_at_any_step() {
        for crash_at in 0..3 {
            let (folder, engine, open) = opener();
            let puts = (0..2000u32).map(|at| put_of(at.to_le_bytes().repeat(250).into()));
            let (mut store, puts) = (open(), puts.collect::<Vec<_>>());
            store.put_all(&puts).unwrap();
            store.follow(&map(EPOCH + 1, None)).unwrap();
            let (kept, dead) = puts.split_at(200);
            let dead: Vec<_> = dead.iter().map(|put| (put.piece.hash, put.piece.part)).collect();
            store.delete(VOLUME, &dead, DeleteRule::Before(EPOCH + 1)).unwrap();
            assert!(disk().allocated_bytes(&folder) > 2_000_000);

            for steps in [crash_at, 3] {
                let segments = store.pieces.wasteful_segments(VOLUME).unwrap();
                store.seal(VOLUME, &segments);
                let live_pieces = store.pieces.live_pieces(VOLUME, segments.clone());
                let live_pieces: Vec<_> = live_pieces.map(|it| it.unwrap().0).collect();
                for half in live_pieces.chunks(100).take(steps) {
                    store.relocate(VOLUME, half).unwrap().unwrap();
                }
                if steps == 3 {
                    store.retire(VOLUME, &segments).unwrap();
                }
                engine.crash();
                store = open();
                assert!(kept.iter().all(|it| store.pieces.verify(it.piece).unwrap() == Some(true)));
            }
            assert!(disk().allocated_bytes(&folder) < 250_000);
            assert_eq!(store.pieces.usage()[&VOLUME].stored_bytes, 200_000);
        }
    }
}
