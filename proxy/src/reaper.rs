//! Deletes the records of inodes that have no name and that no mount has open.
//!
//! Opening a file sends nothing but a read. Instead each lease lists what its mount has open, and
//! an orphan goes only after every mount has made a list since the orphan was last written. A mount
//! that opens an orphan writes it, so that a list made earlier doesn't count.
//!
//! On an eventual volume another mount may have given the orphan a name. So it also waits until the
//! healer has cleared the inode's marks.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use tokio::time::sleep;
use weftfs_kvstore::{Batch, Condition, Outcome, RecordStore, Version};

use crate::Ino;
use crate::error::Result;
use crate::format::fingerprint;
use crate::format::keys::{self, Part};
use crate::lease::{self, RENEWAL};
use crate::local::Local;
use crate::records::scan_all;

const ORPHANS_A_PARTITION: usize = 16 << 10;
const ORPHANS_A_BATCH: usize = 64;

pub(crate) async fn run(local: Weak<Local>) {
    let parts = |local: Arc<Local>| (local.id, local.background.clone(), local.is_eventual);
    let Some((me, store, is_eventual)) = local.upgrade().map(parts) else { return };
    loop {
        sleep(2 * RENEWAL).await;
        // Two mounts that reap at once do no harm, but one is enough.
        let reap = async {
            if lease::is_first(me, &*store).await? {
                round(&*store, is_eventual).await?;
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

pub(crate) async fn round(store: &dyn RecordStore, is_eventual: bool) -> Result<Left> {
    let mut partitions = Vec::new();
    for partition in 0..store.partitions() {
        let records = scan_all(store, &keys::orphans(partition), ORPHANS_A_PARTITION).await?;
        let orphans = records
            .iter()
            .filter_map(|(name, record)| Some((Ino(keys::last_number(name)?), record.version)));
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
            left = left.max(match store.commit(deletion(some, is_eventual)).await? {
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

fn deletion(orphans: &[(Ino, Version)], is_eventual: bool) -> Batch {
    let mut batch = Batch::default();
    for &(ino, version) in orphans {
        batch.expect(keys::orphan(ino), Some(version)).delete(keys::orphan(ino));
        if is_eventual {
            batch
                .conditions
                .extend([keys::mark(ino), keys::claims(ino)].map(Condition::NoneWithPrefix));
        }
        for part in Part::ALL {
            batch.delete(part.of(ino));
        }
    }
    batch
}
