//! A mount's lease, on which its locks and its unlinked open files hang.
//!
//! No clock is compared with another. A mount that finds a lease unchanged many times in a row
//! deletes it. Safety doesn't rest on that being right: a holder of a lock commits only while the
//! lock is still in the file's table.

use std::collections::HashMap;
use std::sync::Weak;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use weftfs_kvstore::{Batch, RecordStore, Version};

use crate::error::Result;
use crate::format::{Lease, MountId, encode, keys};
use crate::local::Local;
use crate::records::{Versioned, get, parse, scan_all};

pub(crate) const RENEWAL: Duration = Duration::from_secs(2);
const MISSED_RENEWALS: u32 = 8;

pub(crate) async fn list(store: &dyn RecordStore) -> Result<Vec<Versioned<Lease>>> {
    let records = scan_all(store, &keys::leases(), usize::MAX).await?;
    records.into_iter().filter_map(|(_, record)| parse(Some(record)).transpose()).collect()
}

/// Whether it falls to `mount` to do what one mount does for all.
pub(crate) async fn is_first(mount: MountId, store: &dyn RecordStore) -> Result<bool> {
    let first = store.scan(&keys::leases(), &[], 1).await?.records;
    Ok(first.first().is_some_and(|(name, _)| *name == keys::lease(mount).name))
}

/// Renews this mount's lease and ends dead mounts', for as long as the proxy lives.
pub(crate) async fn keep(local: Weak<Local>) {
    let mut unchanged = HashMap::new();
    let mut beat = 0;
    loop {
        sleep(RENEWAL).await;
        let Some(local) = local.upgrade() else { return };
        let round = async {
            local.renew_lease(beat + 1).await?;
            // Only now, as the reaper counts on each beat beginning after the one before is stored.
            beat += 1;
            local.expire_leases(&mut unchanged).await
        };
        if let Err(error) = round.await {
            tracing::warn!("cannot renew the mount's lease: {error}");
            // What kept this mount from renewing may have kept the others too.
            unchanged.clear();
        }
    }
}

impl Local {
    pub async fn renew_lease(&self, beat: u64) -> Result<()> {
        let lease = Lease { mount: self.id, beat, open: self.sessions.fingerprints() };
        let mut batch = Batch::default();
        batch.put(keys::lease(self.id), encode(&lease));
        Ok(self.background.commit(batch).await.map(drop)?)
    }

    async fn expire_leases(&self, unchanged: &mut HashMap<MountId, (Version, u32)>) -> Result<()> {
        let before = std::mem::take(unchanged);
        for lease in list(&*self.background).await? {
            let missed = match before.get(&lease.mount) {
                Some((version, missed)) if *version == lease.version => missed + 1,
                _ => 0,
            };
            unchanged.insert(lease.mount, (lease.version, missed));
            if missed >= MISSED_RENEWALS {
                let (mut batch, key) = (Batch::default(), keys::lease(lease.mount));
                batch.expect(key.clone(), Some(lease.version)).delete(key);
                let _ = self.background.commit(batch).await?;
            }
        }
        Ok(())
    }

    /// One that can't be deleted now expires.
    pub async fn end_lease(&self) {
        let mut batch = Batch::default();
        batch.delete(keys::lease(self.id));
        let _ = timeout(RENEWAL, self.background.commit(batch)).await;
    }

    pub async fn has_lease(&self, mount: MountId) -> Result<bool> {
        let [lease] = get(&*self.records, [keys::lease(mount)]).await?;
        Ok(lease.is_some())
    }

    pub async fn other_mounts(&self) -> Result<u32> {
        let before = list(&*self.records).await?;
        let is_other = |lease: &&Versioned<Lease>| lease.mount != self.id;
        let is_renewed =
            |lease: &&Versioned<Lease>| before.iter().all(|old| old.version != lease.version);
        if before.iter().any(|lease| is_other(&lease)) {
            // A lease outlasts a mount that crashed, until some other mount has run for a while.
            sleep(2 * RENEWAL).await;
        }
        Ok(list(&*self.records).await?.iter().filter(is_other).filter(is_renewed).count() as u32)
    }
}
