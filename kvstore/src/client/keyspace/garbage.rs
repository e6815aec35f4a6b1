//! Collecting the blocks of large values that have been replaced or deleted.
//!
//! The empty key of each partition is a fence, which a collection moves after it has begun an epoch.
//! A record that names blocks is put only if the fence is as it was before they were stored. So it is
//! either there for the scan, or its blocks have the epoch.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::{Keyspace, key_after};
use crate::{Batch, Error, Key, Outcome, Reach, RecordStore, Swept, Version, Volume};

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

    /// Deletes the blocks that no value has, but for those stored within `grace`. Registers leave none.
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
            let (all, mut next) = (Key::new(partition, Bytes::new()), key_after(&[]));
            while let Some(from) = next {
                let page = volume.scan(&all, &from, PAGE_RECORDS).await?;
                next = match page.records.last() {
                    Some((last, _)) if page.more => key_after(last),
                    None if page.more => return Err(self.bad_answer()),
                    _ => None,
                };
                let (keys, mut records): (Vec<_>, Vec<_>) = page
                    .records
                    .into_iter()
                    .map(|(name, it)| (Key::new(partition, name), it))
                    .unzip();
                if volume.info.quorums().is_some() {
                    records = volume.siblings(&keys).await?.concat();
                }
                for record in records {
                    let value = self.parse(&record.value)?;
                    logical_bytes += value.len() as u64;
                    value.blocks.into_iter().for_each(|block| collection.mark(block));
                }
            }
        }
        self.trim().await?;
        let mut kept = volume.kept();
        while let Some((_, lives)) = kept.next_lives().await? {
            for record in
                lives.into_iter().filter(|it| !it.name.is_empty()).filter_map(|it| it.value)
            {
                self.parse(&record)?.blocks.into_iter().for_each(|it| collection.mark(it));
            }
        }
        collection.sweep(grace, logical_bytes, drop).await
    }
}

/// Afterwards no replica has an older one.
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
