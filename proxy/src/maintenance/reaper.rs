//! Deletes the records of inodes that have no name and that no mount has open.
//!
//! Opening a file sends nothing but a read. Instead each lease lists what its mount has open, and
//! an orphan goes only after every mount has made a list since the orphan was last written. A mount
//! that opens an orphan writes it, so that a list made earlier doesn't count.
//!
//! On an eventual volume another mount may have given the orphan a name. So it also waits until the
//! healer has cleared the inode's marks.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::time::sleep;
use weftfs_kv_client::{Batch, Outcome, RecordStore, Version};

use crate::Ino;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{fingerprint, keys};
use crate::metadata::{Metadata, Strategy};
use crate::session::lease;
use crate::session::lease::RENEWAL;
use crate::store::scan_all;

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

pub(crate) async fn round(metadata: &Metadata) -> Result<Left> {
    let (store, mut partitions) = (&*metadata.background, Vec::new());
    for partition in 0..store.partitions() {
        let records = scan_all(store, keys::orphans(partition), ORPHANS_A_PARTITION).await?;
        let orphans = records
            .iter()
            .filter_map(|(key, record)| Some((Ino(keys::last_number(&key.name)?), record.version)));
        partitions.push(orphans.collect::<Vec<_>>());
    }
    if partitions.iter().all(Vec::is_empty) {
        return Ok(Left::Nothing);
    }
    let (open, mut left) = (fresh_fingerprints(store).await?, Left::Nothing);
    for mut orphans in partitions {
        let is_cut = orphans.len() >= ORPHANS_A_PARTITION;
        orphans.retain(|(ino, _)| !open.contains(&fingerprint(*ino)));
        for some in orphans.chunks(ORPHANS_A_BATCH) {
            left = left.max(match store.commit(deletion(some, &*metadata.strategy)).await? {
                Outcome::Applied(_) if is_cut => Left::More,
                Outcome::Applied(_) => Left::Nothing,
                Outcome::Conflict => Left::Conflicts,
            });
        }
    }
    Ok(left)
}

/// What is open, by lists that were all begun after this call. The next renewal of a lease may
/// have been begun before it, so it takes the one after.
async fn fresh_fingerprints(store: &dyn RecordStore) -> Result<HashSet<u16>> {
    let first = lease::list(store).await?;
    let beats: HashMap<_, _> = first.iter().map(|lease| (lease.mount, lease.beat)).collect();
    loop {
        sleep(RENEWAL).await;
        let leases = lease::list(store).await?;
        let is_fresh =
            |mount, beat: u64| beats.get(&mount).is_none_or(|at| beat.saturating_sub(*at) >= 2);
        if leases.iter().all(|lease| is_fresh(lease.mount, lease.beat)) {
            return Ok(leases.into_iter().flat_map(|lease| lease.value.open).collect());
        }
    }
}

fn deletion(orphans: &[(Ino, Version)], strategy: &dyn Strategy) -> Batch {
    let mut batch = Batch::default();
    for &(ino, version) in orphans {
        batch.expect(keys::orphan(ino), Some(version)).delete(keys::orphan(ino));
        strategy.guard_reaping(&mut batch, ino);
        for part in Part::ALL {
            batch.delete(part.of(ino));
        }
    }
    batch
}
