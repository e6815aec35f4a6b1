//! Deletes the records of inodes that have no name and that no mount has open.
//!
//! Opening a file sends nothing but a read. Instead each lease lists what its mount has open, and
//! an orphan goes only after every mount has made a list since the orphan was last written. A mount
//! that opens an orphan writes it, so that a list made earlier doesn't count.
//!
//! On an eventual volume another mount may have given the orphan a name. So it also waits until the
//! healer has cleared the inode's marks.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::time::sleep;
use weftfs_kv_client::{Batch, Outcome, RecordStore, Version};

use crate::Ino;
use crate::data::garbage;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Iblock, Lease, OpenInodes, Versioned, decode, keys};
use crate::metadata::Metadata;
use crate::session::lease;
use crate::session::lease::RENEWAL;
use crate::store::ScanCursor;

/// A round takes this many orphans of a partition as they come, and as many more that don't seem open.
const ORPHANS_A_PARTITION: usize = 16 << 10;
const ORPHANS_A_BATCH: usize = 64;

/// Reaps every few seconds, until it is aborted.
pub(crate) async fn run(metadata: Arc<Metadata>) {
    loop {
        sleep(2 * RENEWAL).await;
        // Two mounts that reap at once do no harm, but one is enough.
        let reap = async {
            if lease::is_first(&metadata).await? {
                round(&metadata).await?;
            }
            Result::Ok(())
        };
        if let Err(error) = reap.await {
            tracing::debug!("cannot delete unlinked files: {error}");
        }
    }
}

/// What another round would find, but for open and newer orphans.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Left {
    Nothing,
    Conflicts,
    More,
}

/// An inode without a name, with the version of the record that says so.
type Orphan = (Ino, Version);

/// What all mounts have open.
struct Open(Vec<OpenInodes>);

impl Open {
    fn of(leases: Vec<Versioned<Lease>>) -> Self {
        Self(leases.into_iter().map(|lease| lease.value.into()).collect())
    }

    fn may_contain(&self, ino: Ino) -> bool {
        self.0.iter().any(|list| list.may_contain(ino))
    }
}

pub(crate) async fn round(metadata: &Metadata) -> Result<Left> {
    let (store, mut partitions) = (&*metadata.background, Vec::new());
    for partition in 0..store.partitions() {
        partitions.push(candidates(store, partition).await?);
    }
    if partitions.iter().all(Vec::is_empty) {
        return Ok(Left::Nothing);
    }
    let (open, mut left) = (freshly_open(store).await?, Left::Nothing);
    for mut orphans in partitions {
        let is_cut = orphans.len() >= ORPHANS_A_PARTITION;
        orphans.retain(|(ino, _)| !open.may_contain(*ino));
        // The few that others unlink meanwhile must not keep a collection here for ever.
        let has_more = is_cut && orphans.len() >= ORPHANS_A_BATCH;
        for some in orphans.chunks(ORPHANS_A_BATCH) {
            left = left.max(match store.commit(deletion(metadata, some).await?).await? {
                Outcome::Applied(_) if has_more => Left::More,
                Outcome::Applied(_) => Left::Nothing,
                Outcome::Conflict => Left::Conflicts,
            });
        }
    }
    Ok(left)
}

/// A bounded number of a partition's orphans. Open ones can't crowd out the others, however many they
/// are. The first are taken even if they seem open, as a lease still lists a file that was just closed.
async fn candidates(store: &dyn RecordStore, partition: u16) -> Result<Vec<Orphan>> {
    let (mut scan, mut found) = (ScanCursor::new(keys::orphans(partition)), Vec::new());
    let mut open = None;
    while found.len() < 2 * ORPHANS_A_PARTITION
        && let Some(page) = scan.next(store).await?
    {
        if open.is_none() && found.len() >= ORPHANS_A_PARTITION {
            open = Some(Open::of(lease::list(store).await?));
        }
        for (key, record) in page {
            let ino = keys::last_number(&key.name).map(Ino);
            let ino = ino.filter(|ino| !open.as_ref().is_some_and(|it| it.may_contain(*ino)));
            found.extend(ino.map(|ino| (ino, record.version)));
        }
    }
    Ok(found)
}

/// What is open, by lists that were all begun after this call. The next renewal of a lease may
/// have been begun before it, so it takes the one after.
async fn freshly_open(store: &dyn RecordStore) -> Result<Open> {
    let first = lease::list(store).await?;
    let beats: HashMap<_, _> = first.iter().map(|lease| (lease.mount, lease.beat)).collect();
    loop {
        sleep(RENEWAL).await;
        let leases = lease::list(store).await?;
        let is_fresh =
            |mount, beat: u64| beats.get(&mount).is_none_or(|at| beat.saturating_sub(*at) >= 2);
        if leases.iter().all(|lease| is_fresh(lease.mount, lease.beat)) {
            return Ok(Open::of(leases));
        }
    }
}

/// The batch that deletes `orphans`, which are of one partition, and counts their blocks as garbage.
async fn deletion(metadata: &Metadata, orphans: &[Orphan]) -> Result<Batch> {
    let mut batch = Batch::default();
    for &(ino, version) in orphans {
        batch.expect(keys::orphan(ino), Some(version)).delete(keys::orphan(ino));
        metadata.strategy.guard_reaping(&mut batch, ino);
        for part in Part::ALL {
            batch.delete(part.of(ino));
        }
    }
    let iblocks: Vec<_> = orphans.iter().map(|(ino, _)| Part::Iblock.of(*ino)).collect();
    let records = metadata.background.get(&iblocks).await?;
    // A damaged iblock is deleted all the same.
    let iblocks = records.iter().flatten().filter_map(|it| decode::<Iblock>(&it.value).ok());
    let bytes = iblocks.map(|it| garbage::block_bytes(&it.content)).fold(0, u64::saturating_add);
    if let Some((ino, _)) = orphans.first() {
        garbage::count(&mut batch, *ino, bytes);
    }
    Ok(batch)
}
