//! Collection with no grace, against each way in which a block can be in use.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::*;
use crate::maintenance::collect;
use crate::maintenance::scan::Scanner;

const MIB: usize = 1 << 20;

impl Mount {
    /// `meanwhile` runs once, when the scan has passed the first partition.
    async fn collect_with(&self, meanwhile: impl Future<Output = ()>) -> Result<(), Error> {
        let (cluster, marks) = (&self.link.cluster, Mutex::new(HashSet::new()));
        let crate::mount::Mount { metadata, dblocks, .. } = self.parts();
        collect::reap(metadata, &drop).await?;
        let epoch = cluster.epoch.fetch_add(1, Ordering::Relaxed) + 1;
        let scanner = Scanner::new(self.link.clone(), &*metadata.strategy);
        let mark = |block| _ = marks.lock().insert(block);
        let (is_due, passed) = (AtomicBool::new(true), tokio::sync::Notify::new());
        let report = |_| {
            if is_due.swap(false, Ordering::Relaxed) {
                passed.notify_one();
            }
        };
        let mut marking =
            std::pin::pin!(collect::mark(metadata, dblocks, &scanner, epoch, &mark, &report));
        tokio::select! {
            biased;
            () = passed.notified() => {
                meanwhile.await;
                marking.await?
            }
            outcome = &mut marking => outcome?,
        };
        let (marks, stamps) = (marks.lock(), cluster.stamps.lock());
        cluster.blocks.lock().retain(|block, _| marks.contains(block) || stamps[block] >= epoch);
        Ok(())
    }

    pub(super) async fn collect(&self) {
        self.collect_with(async {}).await.unwrap();
    }

    pub(super) async fn filled(&self, dir: Ino, name: &str, bytes: &[u8]) -> Opened {
        let opened = self.create(dir, Some(name.to_owned().into()), new(Kind::File)).await.unwrap();
        for (at, part) in bytes.chunks(MIB).enumerate() {
            self.put(opened.handle, (at * MIB) as u64, part.to_vec()).await;
        }
        opened
    }

    pub(super) async fn saved(&self, dir: Ino, name: &str, bytes: &[u8]) -> Ino {
        let opened = self.filled(dir, name, bytes).await;
        self.shut(opened.handle).await;
        opened.attr.ino
    }

    pub(super) async fn empty(&self, ino: Ino) {
        self.shut(self.open(ino, OpenMode::Truncate).await.unwrap().handle).await;
    }

    /// Through a mount that has nothing cached.
    pub(super) async fn assert_stored(&self, ino: Ino, bytes: &[u8]) {
        assert!(mount(&self.link.cluster, true).await.content(ino).await == bytes);
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.link.cluster.blocks.lock().keys().map(|block| block.len as usize).sum()
    }
}

/// Two mounts, of which the first keeps its drafts until it is asked to commit.
pub(super) async fn mounts_without_timer() -> [Mount; 2] {
    let cluster = Arc::new(Cluster::default());
    [mount_that_commits(&cluster, CommitAfter::Close).await, mount(&cluster, true).await]
}

pub(super) fn bytes(seed: u8, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

#[test]
fn only_what_no_file_has_is_deleted() {
    block_on(async {
        let [a, b] = mounts(true).await;
        let kept = a.saved(Ino::ROOT, "kept", &bytes(1, 9 * MIB)).await;
        let before = a.stored_bytes();
        a.saved(Ino::ROOT, "twin", &bytes(1, 2 * MIB)).await;
        a.saved(Ino::ROOT, "gone", &bytes(2, 9 * MIB)).await;
        for name in ["twin", "gone"] {
            a.unlink(Ino::ROOT, name.into()).await.unwrap();
        }
        b.collect().await;
        assert_eq!(a.stored_bytes(), before);
        a.assert_stored(kept, &bytes(1, 9 * MIB)).await;
        assert!(!a.link.cluster.records.lock().keys().any(|key| key.name.starts_with(b"g")));
    });
}

#[test]
fn sessions_keep_unlinked_overwritten_and_uncommitted_bytes() {
    block_on(async {
        let [a, b] = mounts_without_timer().await;
        let (unlinked, replaced) = (
            b.saved(Ino::ROOT, "u", &bytes(1, MIB)).await,
            b.saved(Ino::ROOT, "r", &bytes(2, 9 * MIB)).await,
        );
        let (unlinked, replaced_handle) = (a.writer(unlinked).await, a.writer(replaced).await);
        let draft = a.filled(Ino::ROOT, "d", &bytes(3, 3 * MIB)).await;
        b.unlink(Ino::ROOT, "u".into()).await.unwrap();
        b.empty(replaced).await;
        b.collect().await;
        b.collect().await;
        assert!(a.all(unlinked).await == bytes(1, MIB));
        assert!(a.all(replaced_handle).await == bytes(2, 9 * MIB));
        a.shut(draft.handle).await;
        a.assert_stored(draft.attr.ino, &bytes(3, 3 * MIB)).await;
    });
}

#[test]
fn blocks_that_move_behind_the_scan_are_kept() {
    block_on(async {
        let [a, b] = mounts(true).await;
        let (dir, data) = (a.mkdir(Ino::ROOT, "late").await, bytes(1, 2 * MIB));
        assert_ne!(crate::format::keys::partition(dir), 0);
        let (source, target) = (a.saved(dir, "s", &data).await, a.saved(Ino::ROOT, "t", b"").await);
        let shift = async {
            let (from, to) = (a.writer(source).await, a.writer(target).await);
            a.copy(from, 0, to, 0, u64::MAX >> 8).await.unwrap();
            a.shut(to).await;
            a.shut(from).await;
            a.empty(source).await;
        };
        b.collect_with(shift).await.unwrap();
        a.assert_stored(target, &data).await;
    });
}

#[test]
fn a_mount_that_missed_a_collection_commits_no_block_that_is_gone() {
    block_on(async {
        let [a, b] = mounts_without_timer().await;
        let kept = b.saved(Ino::ROOT, "kept", &bytes(1, 9 * MIB)).await;
        let (appended, draft) =
            (a.writer(kept).await, a.filled(Ino::ROOT, "d", &bytes(2, MIB)).await);
        let target = a.filled(Ino::ROOT, "copy", b"").await;
        a.put(appended, 9 * MIB as u64, "more").await;
        sleep(Duration::from_secs(1)).await;
        a.link.cut(true);
        b.collect().await;
        a.link.cut(false);
        // Being pinned for a later one must not make up for it.
        b.collect().await;
        let late = a.writer(target.attr.ino).await;
        a.shut(target.handle).await;
        a.shut(late).await;
        let late = a.writer(target.attr.ino).await;
        a.copy(draft.handle, 0, late, 0, MIB as u64).await.unwrap();
        assert!(matches!(a.fsync(late).await, Err(Error::Lost(_))));
        assert!(matches!(a.fsync(draft.handle).await, Err(Error::Lost(_))));
        a.assert_stored(draft.attr.ino, b"").await;
        a.shut(appended).await;
        a.assert_stored(kept, &[&bytes(1, 9 * MIB)[..], b"more"].concat()).await;
    });
}

#[test]
fn a_scan_that_fails_or_is_overtaken_deletes_nothing() {
    block_on(async {
        let [a, b] = mounts(true).await;
        let large = a.saved(Ino::ROOT, "large", &bytes(1, 9 * MIB)).await;
        assert_eq!(b.collect_with(a.collect()).await, Err(Error::Overtaken));
        assert!(b.collect_with(async { b.link.cut(true) }).await.is_err());
        a.assert_stored(large, &bytes(1, 9 * MIB)).await;
        a.link.cluster.blocks.lock().retain(|block, _| block.len as usize == MIB);
        let fresh = mount(&a.link.cluster, true).await;
        assert_eq!(fresh.collect_with(async {}).await, Err(Error::Unmarkable));
        assert_eq!(a.stored_bytes(), 9 * MIB);
    });
}

/// Every file is empty or has one of a few contents, so most writes are of blocks that are garbage.
#[test]
fn writers_of_equal_content_race_with_collections() {
    const LEN: usize = 20_000;
    let contents: Vec<_> = (0..6).map(|seed| bytes(seed, LEN)).chain([Vec::new()]).collect();
    let race = async |seed: u64| {
        let [a, b] = mounts(seed.is_multiple_of(2)).await;
        let (collector, mut files) = (mount(&a.link.cluster, true).await, Vec::new());
        for dir in ["p", "q", "r", "s"] {
            files.push(a.saved(a.mkdir(Ino::ROOT, dir).await, "f", b"").await);
        }
        let work = async |mount: &Mount, seed| {
            let mut random = StdRng::seed_from_u64(seed);
            for _ in 0..60 {
                let [source, target] = [(); 2].map(|()| files[random.random_range(..files.len())]);
                let from = mount.open(source, OpenMode::Read).await.unwrap().handle;
                sleep(Duration::from_millis(random.random_range(0..1500))).await;
                let to = mount.writer(target).await;
                match random.random_bool(0.5) {
                    true => mount.put(to, 0, contents[random.random_range(..6usize)].clone()).await,
                    false => _ = mount.copy(from, 0, to, 0, LEN as u64).await.unwrap(),
                }
                mount.shut(from).await;
                sleep(Duration::from_millis(random.random_range(0..1500))).await;
                mount.shut(to).await;
                let iblock = mount.parts().metadata.iblock(target).await.unwrap();
                let blocks = mount.link.cluster.blocks.lock();
                assert!(
                    iblock.content.links().iter().all(|it| blocks.contains_key(&it.block)),
                    "seed {seed}"
                );
            }
        };
        let collect = async {
            loop {
                collector.collect().await;
            }
        };
        tokio::select! {
            _ = async { tokio::join!(work(&a, 2 * seed), work(&b, 2 * seed + 1)) } => {}
            () = collect => {}
        }
        assert!(a.link.cluster.epoch.load(Ordering::Relaxed) > 20);
        let fresh = mount(&a.link.cluster, true).await;
        for file in files {
            assert!(contents.contains(&fresh.content(file).await), "seed {seed}");
        }
    };
    (0..10).for_each(|seed| block_on(race(seed)));
}
