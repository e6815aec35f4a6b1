//! Collecting the blocks of large values that have been replaced or deleted.
//!
//! The empty key of each partition is a **fence**, which a collection rewrites after it has begun an epoch. A
//! record that refers to blocks is put only if the fence is unchanged since before they were stored. So either
//! the collection's scan sees the record, or its blocks are stamped with the new epoch.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use weftfs_kv_core::scan::ScanCursor;
use weftfs_kv_core::{Batch, Error, Key, Outcome, RecordStore, Version};

use super::Keyspace;
use crate::{Reach, Swept, Volume};

const PAGE_RECORDS: u32 = 1024;

/// A partition's fence, as last read.
pub(super) struct Fence {
    pub key: Key,
    pub version: Option<Version>,
}

impl Keyspace {
    pub(super) fn fence(&self, name: &[u8]) -> Fence {
        let key = Key::new(self.group_of(name).partition, Bytes::new());
        Fence { version: self.0.fences.lock().get(&key.partition).copied().flatten(), key }
    }

    pub(super) async fn has_moved(&self, fence: &Fence) -> Result<bool, Error> {
        let version = self
            .0
            .volume
            .get(std::slice::from_ref(&fence.key))
            .await?
            .remove(0)
            .map(|it| it.version);
        self.0.fences.lock().insert(fence.key.partition, version);
        Ok(version != fence.version)
    }

    /// Deletes the blocks that no value refers to, except those stored within `grace`. Registers have none.
    pub async fn collect(&self, grace: Duration) -> Result<Swept, Error> {
        if self.info().protocol.register_code().is_some() {
            return Ok(Swept::default());
        }
        self.named(self.mark_and_sweep(grace).await)
    }

    async fn mark_and_sweep(&self, grace: Duration) -> Result<Swept, Error> {
        let volume = self.0.volume.with_reach(Reach::All);
        let (mut collection, mut logical_bytes) = (volume.begin_collection().await?, 0);
        let epoch = collection.epoch();
        try_join_all((0..volume.partitions()).map(|it| move_fence(&volume, it, epoch))).await?;
        for partition in 0..volume.partitions() {
            // The empty key is the fence.
            let all = Key::new(partition, Bytes::new());
            let mut cursor = ScanCursor::starting_at(all, &[0], PAGE_RECORDS);
            while let Some(page) = cursor.next(&volume).await? {
                let (keys, mut records): (Vec<_>, Vec<_>) = page.into_iter().unzip();
                if volume.info().quorums().is_some() {
                    records = volume.siblings(&keys).await?.concat();
                }
                for record in records {
                    let value = self.parse(&record.value)?;
                    logical_bytes += value.size_bytes() as u64;
                    value.blocks.into_iter().for_each(|block| collection.mark(block));
                }
            }
        }
        self.trim().await?;
        let mut kept = volume.kept();
        while let Some((_, intervals)) = kept.next_intervals().await? {
            for record in
                intervals.into_iter().filter(|it| !it.name.is_empty()).filter_map(|it| it.value)
            {
                self.parse(&record)?.blocks.into_iter().for_each(|it| collection.mark(it));
            }
        }
        collection.sweep(grace, logical_bytes, drop).await
    }
}

/// Writes `epoch` into a partition's fence. On success, no replica has an older fence.
async fn move_fence(volume: &Volume, partition: u16, epoch: u64) -> Result<(), Error> {
    let (keys, value) = ([Key::new(partition, Bytes::new())], epoch.to_be_bytes().to_vec());
    let mut batch = Batch::default();
    for old in volume.siblings(&keys).await?.concat() {
        batch.discard(keys[0].clone(), old.version);
    }
    batch.put(keys[0].clone(), value.clone());
    let is_applied = volume.commit(batch).await? != Outcome::Conflict;
    match &volume.siblings(&keys).await?.concat()[..] {
        [only] if is_applied && only.value == value => Ok(()),
        _ => Err(Error::Contended("the collection of this keyspace".to_owned())),
    }
}
