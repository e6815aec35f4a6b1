//! Space that follows the data: reaping beside many open files, the estimate of garbage, and repacking.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;
use weftfs_kv_client::{Batch, RecordStore};

use super::garbage::{bytes, mounts_without_timer};
use super::*;
use crate::format::keys::Part;
use crate::format::{Lease, MountId, encode, fingerprint, keys};
use crate::maintenance::collect::{Grace, LONGEST_GRACE};
use crate::maintenance::schedule::Backlog;
use crate::session::lease;

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const REAPING_TIME: Duration = Duration::from_secs(25);

async fn lone_mount() -> Mount {
    mount(&Arc::default(), true).await
}

impl Mount {
    fn has_iblock(&self, ino: Ino) -> bool {
        self.link.cluster.records.lock().contains_key(&Part::Iblock.of(ino))
    }

    async fn garbage_bytes(&self) -> usize {
        Backlog::read(&*self.link).await.unwrap().garbage_bytes as usize
    }

    async fn collect_unasked(&self) {
        let maintenance = self.maintenance().await;
        maintenance.collect_once(Grace::ForAbsentMounts(LONGEST_GRACE), &drop).await.unwrap();
        maintenance.close().await;
    }

    /// Overwrites `count` random pages of a file and of its `copy`, and syncs after each `batch`.
    async fn scatter(&self, ino: Ino, copy: &mut [u8], count: usize, batch: usize) {
        let mut random = StdRng::seed_from_u64(self.link.cluster.commits());
        let handle = self.writer(ino).await;
        for done in 1..=count {
            let at = random.random_range(..copy.len() / PAGE) * PAGE;
            copy[at..at + 8].copy_from_slice(&random.random::<u64>().to_le_bytes());
            self.put(handle, at as u64, copy[at..at + PAGE].to_vec()).await;
            if done % batch == 0 {
                self.fsync(handle).await.unwrap();
            }
        }
        self.shut(handle).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_orphan_goes_though_an_open_file_has_its_fingerprint() {
    let [a, b] = mounts(true).await;
    let (gone, held) = (a.file("gone", "x").await, a.file("held", "y").await);
    let twin = (gone.0 + 1..).map(Ino).find(|it| fingerprint(*it) == fingerprint(gone)).unwrap();
    let (_twin, handle) = (b.parts().sessions.table.hold(twin), b.writer(held).await);
    for name in ["gone", "held"] {
        a.unlink(Ino::ROOT, name.into()).await.unwrap();
    }
    sleep(REAPING_TIME).await;
    assert!(!a.has_iblock(gone) && a.has_iblock(held));
    b.shut(handle).await;
    sleep(REAPING_TIME).await;
    assert!(!a.has_iblock(held));
}

#[tokio::test(start_paused = true)]
async fn the_lease_of_a_released_mount_keeps_its_orphans() {
    let a = lone_mount().await;
    let (gone, held) = (a.file("gone", "x").await, a.file("held", "y").await);
    for beat in 0..25 {
        let lease = Lease { mount: MountId(u64::MAX), beat, open: vec![fingerprint(held)] };
        let mut batch = Batch::default();
        batch.put(keys::lease(lease.mount), encode(&lease));
        let _ = a.link.commit(batch).await.unwrap();
        for name in ["gone", "held"].into_iter().filter(|_| beat == 0) {
            a.unlink(Ino::ROOT, name.into()).await.unwrap();
        }
        sleep(Duration::from_secs(1)).await;
    }
    assert!(!a.has_iblock(gone) && a.has_iblock(held));
}

#[tokio::test(start_paused = true)]
async fn open_orphans_do_not_crowd_out_closed_ones() {
    let a = lone_mount().await;
    let (open, closed) = (40_000, 100);
    let inodes: Vec<_> = (0..open + closed).map(|at| keys::ino(1000 + at as u64, 1)).collect();
    let _holds: Vec<_> =
        inodes[..open].iter().map(|ino| a.parts().sessions.table.hold(*ino)).collect();
    let mut batch = Batch::default();
    for ino in &inodes {
        batch.put(keys::orphan(*ino), Bytes::new());
    }
    let _ = a.link.commit(batch).await.unwrap();
    sleep(2 * REAPING_TIME).await;
    let records = a.link.cluster.records.lock();
    let is_left = |ino: &Ino| records.contains_key(&keys::orphan(*ino));
    assert!(inodes[..open].iter().all(is_left) && !inodes[open..].iter().any(is_left));
}

#[tokio::test(start_paused = true)]
async fn overwrites_truncations_and_deletions_count_as_garbage_until_a_collection() {
    let a = lone_mount().await;
    let ino = a.saved(Ino::ROOT, "f", &bytes(1, 4 * MIB)).await;
    let source = a.saved(Ino::ROOT, "g", &bytes(2, 2 * MIB)).await;
    assert_eq!(a.garbage_bytes().await, 0);

    let (from, to) = (a.writer(source).await, a.writer(ino).await);
    a.put(to, 0, bytes(3, MIB)).await;
    a.fsync(to).await.unwrap();
    assert_eq!(a.garbage_bytes().await, MIB);
    a.copy(from, 0, to, MIB as u64, MIB as u64).await.unwrap();
    a.shut(from).await;
    a.shut(to).await;
    assert_eq!(a.garbage_bytes().await, 2 * MIB);
    a.empty(ino).await;
    assert_eq!(a.garbage_bytes().await, 6 * MIB);
    a.unlink(Ino::ROOT, "g".into()).await.unwrap();
    sleep(REAPING_TIME).await;
    assert_eq!(a.garbage_bytes().await, 8 * MIB);

    let maintenance = a.maintenance().await;
    maintenance.collect(LONGEST_GRACE, &drop).await.unwrap();
    assert_eq!(a.garbage_bytes().await, 8 * MIB);
    a.collect_unasked().await;
    assert_eq!((a.garbage_bytes().await, a.stored_bytes()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn deleting_a_snapshot_counts_as_garbage() {
    let a = lone_mount().await;
    let (ino, maintenance) = (a.saved(Ino::ROOT, "f", &bytes(1, MIB)).await, a.maintenance().await);
    maintenance.take_snapshot("s").await.unwrap();
    a.empty(ino).await;
    a.collect_unasked().await;
    assert_eq!((a.garbage_bytes().await, a.stored_bytes()), (0, MIB));
    maintenance.delete_snapshot("s").await.unwrap();
    assert_eq!(a.garbage_bytes().await, MIB);
}

#[tokio::test(start_paused = true)]
async fn an_unasked_collection_spares_the_writes_of_a_mount_that_is_cut_off() {
    let [a, b] = mounts_without_timer().await;
    let draft = a.filled(Ino::ROOT, "d", &bytes(1, MIB)).await;
    b.empty(b.saved(Ino::ROOT, "e", &bytes(2, MIB)).await).await;
    sleep(Duration::from_secs(1)).await;
    a.link.cut(true);
    b.collect_unasked().await;
    assert_eq!(b.garbage_bytes().await, MIB);
    a.link.cut(false);
    sleep(2 * lease::RENEWAL).await;
    b.collect_unasked().await;
    assert_eq!(b.stored_bytes(), MIB);
    a.shut(draft.handle).await;
    a.assert_stored(draft.attr.ino, &bytes(1, MIB)).await;
}

#[tokio::test(start_paused = true)]
async fn the_absence_of_a_dead_mount_ends_in_time() {
    let [a, b] = mounts(true).await;
    a.link.cut(true);
    sleep(REAPING_TIME).await;
    for (limit, is_left) in [(LONGEST_GRACE, true), (Duration::ZERO, false)] {
        lease::end_absences(&*b.link, Timestamp::now(), limit).await.unwrap();
        assert_eq!(lease::has_absences(&*b.link).await, Ok(is_left));
    }
}

#[tokio::test(start_paused = true)]
async fn a_collection_that_was_asked_for_outlasts_one_that_overtakes_it() {
    let [a, b] = mounts(true).await;
    a.empty(a.saved(Ino::ROOT, "f", &bytes(1, MIB)).await).await;
    let (asked, unasked) = (a.maintenance().await, b.maintenance().await);
    let overtake = async {
        sleep(Duration::from_millis(200)).await;
        unasked.collect_once(Grace::Always(LONGEST_GRACE), &drop).await
    };
    let (asked, unasked) = tokio::join!(asked.collect(Duration::ZERO, &drop), overtake);
    assert!(asked.is_ok() && unasked == Err(Error::Overtaken));
    assert_eq!(a.stored_bytes(), 0);
}

#[tokio::test(start_paused = true)]
#[ignore = "slow"]
async fn an_image_with_synced_random_writes_stays_near_its_size() {
    for (batch, is_sparse) in [(1, false), (50, false), (50, true)] {
        let (a, size) = (lone_mount().await, 128 * MIB);
        let mut copy = if is_sparse { vec![0; size] } else { bytes(1, size) };
        let ino = a.saved(Ino::ROOT, "image", if is_sparse { &[] } else { &copy }).await;
        let changes = AttrChanges { size: Some(size as u64), ..AttrChanges::default() };
        a.setattr(ino, None, changes).await.unwrap();
        let (before, count) = (a.stored_bytes(), 15_000_000 / PAGE);
        a.scatter(ino, &mut copy, count, batch).await;
        let taken = a.stored_bytes() - before;
        println!("{batch} {is_sparse}: {:.2} times the writes", taken as f64 / 15e6);
        assert!(taken <= 4 * count * PAGE);
        for _ in 0..if batch == 1 { 4 } else { 16 } {
            a.scatter(ino, &mut copy, 1500, batch).await;
            a.collect().await;
            println!("{:.3} times the size", a.stored_bytes() as f64 / size as f64);
            assert!(a.stored_bytes() <= size * 13 / 10);
        }
        a.assert_stored(ino, &copy).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_file_with_many_extents_keeps_a_small_iblock() {
    let (a, mut copy) = (lone_mount().await, bytes(1, 4 * MIB));
    let ino = a.saved(Ino::ROOT, "f", &copy).await;
    for _ in 0..8 {
        a.scatter(ino, &mut copy, 150, 10).await;
        a.collect().await;
        assert!(a.link.cluster.records.lock()[&Part::Iblock.of(ino)].value.len() < 12 << 10);
        assert!(a.stored_bytes() < 2 * copy.len());
        a.assert_stored(ino, &copy).await;
    }
}

#[tokio::test(start_paused = true)]
async fn repacking_frees_punched_bytes_and_keeps_the_hole() {
    let (a, mut copy) = (lone_mount().await, bytes(1, MIB));
    let ino = a.saved(Ino::ROOT, "f", &copy).await;
    let (handle, hole) = (a.writer(ino).await, MIB / 8..7 * MIB / 8);
    a.allocate(handle, hole.start as u64, hole.len() as u64, Allocation::Punch).await.unwrap();
    copy[hole.clone()].fill(0);
    a.fsync(handle).await.unwrap();
    assert_eq!(a.stored_bytes(), MIB);
    copy[..8 * PAGE].fill(7);
    a.put(handle, 0, copy[..8 * PAGE].to_vec()).await;
    a.shut(handle).await;
    a.collect().await;
    assert_eq!(a.stored_bytes(), MIB - hole.len());
    assert_eq!(a.getattr(ino).await.unwrap().allocated, (MIB - hole.len()) as u64);
    a.assert_stored(ino, &copy).await;
}

#[tokio::test(start_paused = true)]
async fn many_tiny_writes_close_together_repack_only_their_part_of_a_chunk() {
    let (a, mut copy) = (lone_mount().await, bytes(1, MIB));
    let ino = a.saved(Ino::ROOT, "f", &copy).await;
    let handle = a.writer(ino).await;
    for at in (5000..).step_by(100).take(300) {
        copy[at] ^= 1;
        a.put(handle, at as u64, vec![copy[at]]).await;
    }
    a.shut(handle).await;
    assert!(a.stored_bytes() < MIB + 32_000);
    assert_eq!(a.parts().metadata.iblock(ino).await.unwrap().content.links().len(), 3);
    a.assert_stored(ino, &copy).await;
}
