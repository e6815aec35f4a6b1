//! A mount's lease: the record that keeps its locks and its unlinked open files alive.
//!
//! No clock is compared with another. A mount that finds a lease unchanged many times in a row
//! deletes it. Safety doesn't rest on that being right: a holder of a lock commits only while the
//! lock is still in the file's table.
//!
//! The mount that ends another's lease records an *absence*. The absent mount may only be cut off, with
//! blocks that it has stored and not committed, so collections that nobody asked for spare recent blocks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use weftfs_kv_client::{Batch, RecordStore, Version};

use super::table::Table;
use crate::Timestamp;
use crate::error::Result;
use crate::format::{Lease, MountId, Versioned, decode, encode, keys};
use crate::metadata::{Metadata, get};
use crate::store::{ScanCursor, first_key, scan_all};

pub(crate) const RENEWAL: Duration = Duration::from_secs(2);
const MISSED_RENEWALS: u32 = 8;

pub(crate) async fn list(store: &dyn RecordStore) -> Result<Vec<Versioned<Lease>>> {
    let records = scan_all(store, keys::leases(), usize::MAX).await?;
    records.iter().map(|(_, record)| Versioned::decode(record)).collect()
}

pub(super) async fn is_alive(store: &dyn RecordStore, mount: MountId) -> Result<bool> {
    let [lease] = get(store, [keys::lease(mount)]).await?;
    Ok(lease.is_some())
}

/// Whether this mount has the first lease, and so does the background work that one mount does for all.
pub(crate) async fn is_first(metadata: &Metadata) -> Result<bool> {
    Ok(first_key(&*metadata.background, keys::leases()).await? == Some(keys::lease(metadata.mount)))
}

pub(crate) async fn has_absences(store: &dyn RecordStore) -> Result<bool> {
    Ok(first_key(store, keys::absences()).await?.is_some())
}

/// Deletes the absences of mounts that are back, and those that are further than `limit` from `now`.
pub(crate) async fn end_absences(
    store: &dyn RecordStore,
    now: Timestamp,
    limit: Duration,
) -> Result<()> {
    let mut scan = ScanCursor::new(keys::absences());
    while let Some(page) = scan.next(store).await? {
        for (key, record) in page {
            let since: Timestamp = decode(&record.value)?;
            let is_old = now.since(since).or(since.since(now)).is_some_and(|age| age > limit);
            let Some(mount) = keys::last_number(&key.name).map(MountId) else { continue };
            if is_old || is_alive(store, mount).await? {
                let mut batch = Batch::default();
                batch.expect(key.clone(), Some(record.version)).delete(key);
                let _ = store.commit(batch).await?;
            }
        }
    }
    Ok(())
}

/// This mount's own lease.
pub(crate) struct MountLease {
    metadata: Arc<Metadata>,
    table: Arc<Table>,
}

impl MountLease {
    pub fn new(metadata: Arc<Metadata>, table: Arc<Table>) -> Self {
        Self { metadata, table }
    }

    /// Renews this mount's lease and ends dead mounts', for as long as the proxy lives.
    pub async fn keep(self: Arc<Self>) {
        let mut unchanged = HashMap::new();
        let mut beat = 0;
        loop {
            sleep(RENEWAL).await;
            let round = async {
                self.renew(beat + 1).await?;
                // Only now, as the reaper counts on each beat beginning after the one before is stored.
                beat += 1;
                self.expire_others(&mut unchanged).await
            };
            if let Err(error) = round.await {
                tracing::warn!("cannot renew the mount's lease: {error}");
                // What kept this mount from renewing may have kept the others too.
                unchanged.clear();
            }
        }
    }

    pub async fn renew(&self, beat: u64) -> Result<()> {
        let lease = Lease::new(self.metadata.mount, beat, &self.table.inodes());
        let mut batch = Batch::default();
        batch.put(keys::lease(self.metadata.mount), encode(&lease));
        Ok(self.metadata.background.commit(batch).await.map(drop)?)
    }

    async fn expire_others(&self, unchanged: &mut HashMap<MountId, (Version, u32)>) -> Result<()> {
        let before = std::mem::take(unchanged);
        for lease in list(&*self.metadata.background).await? {
            let missed = match before.get(&lease.mount) {
                Some((version, missed)) if *version == lease.version => missed + 1,
                _ => 0,
            };
            unchanged.insert(lease.mount, (lease.version, missed));
            if missed >= MISSED_RENEWALS {
                let (mut batch, key) = (Batch::default(), keys::lease(lease.mount));
                batch.expect(key.clone(), Some(lease.version)).delete(key);
                batch.put(keys::absence(lease.mount), encode(&Timestamp::now()));
                let _ = self.metadata.background.commit(batch).await?;
            }
        }
        Ok(())
    }

    /// Deletes the lease. If that fails, the lease expires.
    pub async fn end(&self) {
        let mut batch = Batch::default();
        batch.delete(keys::lease(self.metadata.mount));
        let _ = timeout(RENEWAL, self.metadata.background.commit(batch)).await;
    }

    pub async fn other_mounts(&self) -> Result<u32> {
        let before = list(&*self.metadata.records).await?;
        let is_other = |lease: &&Versioned<Lease>| lease.mount != self.metadata.mount;
        let is_renewed =
            |lease: &&Versioned<Lease>| before.iter().all(|old| old.version != lease.version);
        if before.iter().any(|lease| is_other(&lease)) {
            // A lease outlasts a mount that crashed, until some other mount has run for a while.
            sleep(2 * RENEWAL).await;
        }
        let after = list(&*self.metadata.records).await?;
        Ok(after.iter().filter(is_other).filter(is_renewed).count() as u32)
    }
}
