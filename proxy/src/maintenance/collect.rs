//! Collecting garbage, by mark and sweep. An *epoch* numbers one collection, and a partition's *fence*
//! is the record that says how far it has come.
//!
//! The collector must find every block that has to stay. The store begins an epoch, and keeps all
//! that is put or deduplicated against from then on. Of the older blocks, these are marked:
//!
//! 1. *Marking.* Those of every iblock, and then of every snapshot and version, which get a content only
//!    while an iblock has it. A commit that comes behind the scan lists the blocks that it adds, as it can't
//!    pass the fence otherwise. So any content that is read after the scan is covered.
//! 2. *Pinning.* What mounts read before that, or wrote and have not committed, is in their sessions.
//!    Each mount lists that, or loses its lease.
//! 3. The fence closes, and says that this epoch is swept. No list can be added any more, and all
//!    are marked. A session that was not pinned now stores its blocks again before it commits.
//!
//! On an eventual volume every read is of all replicas, and leaves each with what was read. So no
//! replica has an older fence or iblock afterwards, and one that is away stops the collection.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use weftfs_kv_client::{Batch, BlockRef, Outcome, Reach, Swept};

use super::scan::Scanner;
use super::snapshots::erase_stray_copies;
use super::versions::trim_versions;
use super::{Progress, Report, reaper};
use crate::data::{Dblocks, garbage, walk};
use crate::error::Result;
use crate::format::keys::Keep;
use crate::format::{Collected, Fence, Iblock, Link, MountId, Phase, decode, encode, keys};
use crate::metadata::{Metadata, get};
use crate::session::{expire_receipts, lease};
use crate::store::{Store, scan_all};
use crate::{Error, Features, Kind, Timestamp};

const FILES_AT_ONCE: usize = 16;
const PIN_PAUSE: Duration = Duration::from_millis(100);
/// Longer than the calls that a mount waits for, and than a dead mount's lease.
const PIN_TIMEOUT: Duration = Duration::from_mins(3);
const REAPING_SETBACKS: u32 = 3;
/// The longest grace of a collection that nobody asked for, and so how long an absence matters.
pub(crate) const LONGEST_GRACE: Duration = Duration::from_mins(10);

type Mark<'a> = &'a (dyn Fn(BlockRef) + Sync);

/// For how long before a collection a block must have been stored, to be deleted. Safety doesn't rest on it.
#[derive(Clone, Copy)]
pub(crate) enum Grace {
    Always(Duration),
    /// None, unless a mount has lost its lease of late. That mount may yet come back to commit.
    ForAbsentMounts(Duration),
}

impl Grace {
    pub fn longest(self) -> Duration {
        let (Self::Always(grace) | Self::ForAbsentMounts(grace)) = self;
        grace
    }
}

/// One whole collection. `store` is the volume, with a timeout of its own.
pub(crate) async fn run(
    metadata: &Metadata,
    dblocks: &Dblocks,
    store: &dyn Store,
    grace: Grace,
    report: Report<'_>,
) -> Result<Swept> {
    store.may_collect()?;
    let all = Scanner::new(store.with_reach(Reach::All), &*metadata.strategy);
    trim_versions(&*all.records, Features::read(&*all.records).await?.versions).await?;
    erase_stray_copies(metadata, &*all.records).await?;
    store.trim_retained().await?;
    reap(metadata, report).await?;
    // Before the epoch begins, so that a mount which counts as back is asked for its pins.
    lease::end_absences(&*all.records, Timestamp::now(), LONGEST_GRACE).await?;
    let counted = garbage::total(&*all.records).await?;
    let collection = Mutex::new(store.begin_collection().await?);
    let epoch = collection.lock().epoch();
    let keep = |block| collection.lock().mark(block);
    let logical_bytes = mark(metadata, dblocks, &all, epoch, &keep, report).await?;
    // After the pins, as this collection may itself have waited for a lease to end.
    let grace = match grace {
        Grace::ForAbsentMounts(_) if !lease::has_absences(&*all.records).await? => Duration::ZERO,
        grace => grace.longest(),
    };
    let progress = |done| report(Progress { stage: "sweeping", done, total: 256 });
    let swept = collection.into_inner().sweep(grace, logical_bytes, &progress).await?;
    note_outcome(&all, grace.is_zero().then_some(counted)).await.map(|()| swept)
}

/// Records what decides when the next collection is due. `counted` is the garbage that is now gone,
/// or `None` if a grace may have spared it.
async fn note_outcome(all: &Scanner, counted: Option<i64>) -> Result<()> {
    let [last] = get(&*all.records, [keys::collected()]).await?;
    let last = last.and_then(|it| decode::<Collected>(&it.value).ok());
    let outcome = Collected {
        garbage: counted.or(last.map(|it| it.garbage)).unwrap_or(0),
        free_bytes: all.store.space().await?.free_bytes,
        had_grace: counted.is_none(),
    };
    let mut batch = Batch::default();
    batch.put(keys::collected(), encode(&outcome));
    Ok(all.records.commit(batch).await.map(drop)?)
}

/// Deletes the unlinked files that nobody has open, so that their blocks go in this collection.
pub(crate) async fn reap(metadata: &Metadata, report: Report<'_>) -> Result<()> {
    report(Progress { stage: "deleting unlinked files", done: 0, total: 0 });
    let mut setbacks = 0;
    while setbacks < REAPING_SETBACKS {
        match reaper::round(metadata).await? {
            reaper::Left::Nothing => break,
            reaper::Left::More => {}
            reaper::Left::Conflicts => setbacks += 1,
        }
    }
    if metadata.strategy.has_atomic_batches() {
        expire_receipts(&*metadata.background, Timestamp::now()).await?;
    }
    Ok(())
}

/// Returns the size of all files. After an error, nothing may be swept.
pub(crate) async fn mark(
    metadata: &Metadata,
    dblocks: &Dblocks,
    scanner: &Scanner,
    epoch: u64,
    mark: Mark<'_>,
    report: Report<'_>,
) -> Result<u64> {
    let round = Round { metadata, dblocks, scanner, epoch, mark, report };
    let outcome = round.run().await;
    if outcome.is_err() {
        // Mounts would go on listing their commits until the next collection.
        let _ = round.set_fences(Phase::Closed, false).await;
    }
    outcome
}

struct Round<'a> {
    metadata: &'a Metadata,
    dblocks: &'a Dblocks,
    scanner: &'a Scanner,
    epoch: u64,
    mark: Mark<'a>,
    report: Report<'a>,
}

impl Round<'_> {
    async fn run(&self) -> Result<u64> {
        self.set_fences(Phase::Marking, false).await?;
        let logical_bytes = self.mark_files().await?;
        self.mark_earlier().await?;
        self.set_fences(Phase::Pinning, false).await?;
        self.await_pins().await?;
        self.set_fences(Phase::Closed, true).await?;
        self.mark_lists().await?;
        // Another collector may have moved a fence at one replica, without a word of this sweep.
        try_join_all(self.partitions().map(|it| self.confirm(it, Phase::Closed))).await?;
        self.delete_lists().await.map(|()| logical_bytes)
    }

    fn partitions(&self) -> std::ops::Range<u16> {
        0..self.scanner.records.partitions()
    }

    /// Mounts go by the first, so that is set last.
    async fn set_fences(&self, phase: Phase, sweeps: bool) -> Result<()> {
        try_join_all(self.partitions().skip(1).map(|it| self.set_fence(it, phase, sweeps))).await?;
        self.set_fence(0, phase, sweeps).await
    }

    async fn set_fence(&self, partition: u16, phase: Phase, sweeps: bool) -> Result<()> {
        let key = keys::fence(partition);
        let found = self.scanner.store.siblings(std::slice::from_ref(&key)).await?.concat();
        let mut new =
            Fence { epoch: self.epoch, phase, swept: if sweeps { self.epoch } else { 0 } };
        let mut batch = Batch::default();
        for (at, record) in found.iter().enumerate() {
            let old: Fence = decode(&record.value)?;
            if old.epoch > self.epoch || (old.epoch < self.epoch && phase != Phase::Marking) {
                return Err(Error::Overtaken);
            }
            new.swept = new.swept.max(old.swept);
            if at > 0 {
                batch.discard(key.clone(), record.version);
            }
        }
        batch.expect(key.clone(), found.first().map(|it| it.version)).put(key, encode(&new));
        match self.scanner.records.commit(batch).await? {
            Outcome::Applied(_) => self.confirm(partition, phase).await,
            Outcome::Conflict => Err(Error::Overtaken),
        }
    }

    async fn confirm(&self, partition: u16, phase: Phase) -> Result<()> {
        let found = self.scanner.store.siblings(&[keys::fence(partition)]).await?.concat();
        let fences = found.iter().map(|it| decode(&it.value)).collect::<Result<Vec<Fence>>>()?;
        let is_ours = |it: &Fence| (it.epoch, it.phase) == (self.epoch, phase);
        if !fences.is_empty() && fences.iter().all(is_ours) {
            Ok(())
        } else {
            Err(Error::Overtaken)
        }
    }

    async fn mark_files(&self) -> Result<u64> {
        let total = self.metadata.inode_count().await?;
        let (mut pages, mut done, mut logical_bytes) = (self.scanner.pages(keys::inodes), 0, 0u64);
        while let Some(mut page) = pages.next().await? {
            page.retain(|(key, _)| keys::is_iblock(key));
            done += page.len() as u64;
            let mut trees = Vec::new();
            for (_, siblings) in self.scanner.complete(page).await? {
                let iblocks =
                    siblings.iter().map(|it| decode(&it.value)).collect::<Result<Vec<Iblock>>>()?;
                let winner = iblocks.iter().map(|it| it.content.stamp).max();
                let file = iblocks.first().filter(|it| it.kind == Kind::File && it.links > 0);
                logical_bytes =
                    logical_bytes.saturating_add(file.map_or(0, |it| it.content.allocated()));
                trees.extend(
                    iblocks.iter().map(|it| (it.content.links(), Some(it.content.stamp) == winner)),
                );
            }
            self.mark_trees(trees).await?;
            (self.report)(Progress { stage: "marking files", done, total: total.max(done) });
        }
        Ok(logical_bytes)
    }

    /// Each with whether it must be whole. Others may be from a session that has lost blocks.
    async fn mark_trees(&self, trees: Vec<(Vec<Link>, bool)>) -> Result<()> {
        let mark = |(links, is_whole): (Vec<Link>, bool)| {
            let excuse: fn(&Error) -> bool =
                if is_whole { |_| false } else { |it| matches!(it, Error::Lost(_)) };
            walk(self.dblocks, links, self.mark, excuse)
        };
        let marks = stream::iter(trees).map(mark).buffer_unordered(FILES_AT_ONCE);
        marks.try_collect().await.map_err(|error| match error {
            Error::Lost(_) | Error::Damaged(_) => Error::Unmarkable,
            error => error,
        })
    }

    /// A mount that comes later than this has read nothing from before the marking.
    async fn await_pins(&self) -> Result<()> {
        let leases = async || {
            let leases = scan_all(&*self.scanner.records, keys::leases(), usize::MAX).await?;
            Result::Ok(
                leases
                    .iter()
                    .filter_map(|(key, _)| keys::last_number(&key.name))
                    .collect::<BTreeSet<_>>(),
            )
        };
        let (mut waiting, start) = (leases().await?, Instant::now());
        let total = waiting.len() as u64;
        while !waiting.is_empty() {
            (self.report)(Progress {
                stage: "waiting for mounts",
                done: total - waiting.len() as u64,
                total,
            });
            if start.elapsed() > PIN_TIMEOUT {
                return Err(Error::Unpinned(waiting.len()));
            }
            sleep(PIN_PAUSE).await;
            // Mounts pin for the newest collection only.
            self.confirm(0, Phase::Pinning).await?;
            let key = |mount: &u64| keys::keep(0, self.epoch, Keep::Pinned(MountId(*mount)));
            let mut pins = self
                .scanner
                .records
                .get(&waiting.iter().map(key).collect::<Vec<_>>())
                .await?
                .into_iter();
            let alive = leases().await?;
            waiting.retain(|mount| pins.next().flatten().is_none() && alive.contains(mount));
        }
        Ok(())
    }

    async fn mark_earlier(&self) -> Result<()> {
        let mut earlier = self.scanner.history();
        while let Some(page) = earlier.next().await? {
            (self.report)(Progress { stage: "marking snapshots and versions", done: 0, total: 0 });
            self.mark_trees(page.iter().map(|(_, it, is_whole)| (it.links(), *is_whole)).collect())
                .await?;
        }
        Ok(())
    }

    async fn mark_lists(&self) -> Result<()> {
        let mut pages = self.scanner.pages(keys::keeps);
        while let Some(mut page) = pages.next().await? {
            page.retain(|(key, _)| keys::kept_epoch(key) == Some(self.epoch));
            let lists =
                self.scanner.complete(page).await?.into_iter().flat_map(|(_, siblings)| siblings);
            self.mark_trees(
                lists.map(|it| Ok((decode(&it.value)?, false))).collect::<Result<_>>()?,
            )
            .await?;
        }
        Ok(())
    }

    /// A collection that still needed one of these has been overtaken, and will find that out.
    async fn delete_lists(&self) -> Result<()> {
        let mut pages = self.scanner.pages(keys::keeps);
        while let Some(page) = pages.next().await? {
            let mut batch = Batch::default();
            for (key, _) in
                page.into_iter().filter(|(key, _)| keys::kept_epoch(key) <= Some(self.epoch))
            {
                batch.delete(key);
            }
            let _ = self.scanner.records.commit(batch).await?;
        }
        Ok(())
    }
}
