//! Keyspaces whose values are in records: those under coded consensus, and eventual ones.
//!
//! A large value is stored as a block first, and the record refers to it. The block survives as many losses as
//! the log does, so a new leader never meets an entry that it can't recover.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;
use weftfs_kv_core::store::within;
use weftfs_kv_core::value::{MAX_TAIL_BYTES, StoredValue};
use weftfs_kv_core::wire::Request;
use weftfs_kv_core::wire::raft::Answer;
use weftfs_kv_core::{
    Batch, Block, BlockHash, BlockRef, BlockStore, Error, Key, MAX_KEYSPACE_VALUE_BYTES, Outcome,
    Protocol, Record, RecordStore, Version,
};

use super::garbage::Fence;
use super::{Expected, Keyspace};
use crate::Reach;

const BLOCKS_AT_ONCE: usize = 8;

impl Keyspace {
    fn key(&self, name: Bytes) -> Key {
        Key::new(self.group_of(&name).partition, name)
    }

    pub(super) fn parse(&self, record: &[u8]) -> Result<StoredValue, Error> {
        StoredValue::decode(record).ok_or_else(|| self.bad_answer())
    }

    /// Assembles the value of `record`. `cached` is the block data that the leader sent with it.
    pub(super) async fn assemble(&self, record: &[u8], mut cached: Bytes) -> Result<Bytes, Error> {
        let StoredValue { blocks, tail } = self.parse(record)?;
        let mut sent = |block: BlockRef| {
            let bytes = cached.split_to(cached.len().min(block.len as usize));
            (block, Some(bytes).filter(|it| !it.is_empty() && BlockHash::of(it) == block.hash))
        };
        let read = async |(block, sent): (BlockRef, Option<Bytes>)| match sent {
            Some(bytes) => Ok(bytes),
            None => self.0.volume.read(block, 0..block.len).await,
        };
        let reads: Vec<_> = blocks.into_iter().map(|block| read(sent(block))).collect();
        let mut parts: Vec<Bytes> =
            stream::iter(reads).buffered(BLOCKS_AT_ONCE).try_collect().await?;
        parts.extend((!tail.is_empty()).then_some(tail));
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Reads a key's value. It retries if the value was replaced and its blocks collected during the read.
    pub(super) async fn read_record(&self, name: Bytes) -> Result<Option<Record>, Error> {
        let mut lost = None;
        loop {
            let (record, cached) = self.read_stored(name.clone()).await?;
            let Some(Record { version, value }) = record else { return Ok(None) };
            match self.assemble(&value, cached).await {
                Err(Error::BlockLost { .. }) if lost != Some(version) => lost = Some(version),
                value => return Ok(Some(Record { version, value: value? })),
            }
        }
    }

    async fn read_stored(&self, name: Bytes) -> Result<(Option<Record>, Bytes), Error> {
        Ok(match self.info().protocol {
            Protocol::Raft(_) => {
                let (raft, group) = (self.raft(), self.group_of(&name));
                let request =
                    |map_version| Request::Value { map_version, group, name: name.clone() };
                match raft.ask_leader(group, request, raft.router.deadline()).await? {
                    (Answer::Values(mut one, _), cached, _) if one.len() == 1 => {
                        (one.remove(0), cached)
                    }
                    _ => return Err(self.bad_answer()),
                }
            }
            _ => (self.0.volume.get(&[self.key(name)]).await?.remove(0), Bytes::new()),
        })
    }

    async fn put_block(&self, bytes: Bytes) -> Result<BlockRef, Error> {
        let block = Block::new(bytes)?;
        self.0.volume.put(&block).await.map(|()| block.reference())
    }

    async fn store(&self, value: Bytes) -> Result<StoredValue, Error> {
        Ok(match value.len() {
            ..=MAX_TAIL_BYTES => StoredValue { blocks: Vec::new(), tail: value },
            _ => StoredValue { blocks: vec![self.put_block(value).await?], tail: Bytes::new() },
        })
    }

    pub(super) async fn write_record(
        &self,
        name: Bytes,
        value: Option<Bytes>,
    ) -> Result<(), Error> {
        let (mut batch, key) = (Batch::default(), self.key(name.clone()));
        let outcome = match value {
            Some(value) => self.set(&name, None, value).await?,
            None => {
                // A replica deletes only the versions that it has, so read-repair it first.
                if let Protocol::Eventual(_) = self.info().protocol {
                    self.0
                        .volume
                        .with_reach(Reach::Reachable)
                        .get(std::slice::from_ref(&key))
                        .await?;
                }
                batch.delete(key.clone());
                self.commit_dated(batch, &key).await?
            }
        };
        match outcome {
            Outcome::Applied(_) => Ok(()),
            Outcome::Conflict => Err(self.bad_answer()),
        }
    }

    pub(super) async fn delete_if(&self, name: Bytes, version: Version) -> Result<Outcome, Error> {
        let (mut batch, key) = (Batch::default(), self.key(name));
        batch.expect(key.clone(), Some(version)).delete(key.clone());
        self.commit_dated(batch, &key).await
    }

    /// Stores and commits `value`. With `expected`, it commits only if the key has that version.
    pub(super) async fn set(
        &self,
        name: &Bytes,
        expected: Option<Option<Version>>,
        value: Bytes,
    ) -> Result<Outcome, Error> {
        loop {
            let fence = self.fence(name);
            let new = self.store(value.clone()).await?;
            if let Some(outcome) = self.replace(name, expected, &new, fence).await? {
                return Ok(outcome);
            }
        }
    }

    /// Commits the record. `None` means a collection began after `fence`, so the blocks must be stored again.
    async fn replace(
        &self,
        name: &Bytes,
        expected: Option<Option<Version>>,
        new: &StoredValue,
        fence: Fence,
    ) -> Result<Option<Outcome>, Error> {
        let (mut batch, key) = (Batch::default(), self.key(name.clone()));
        let fence = (!new.blocks.is_empty()).then_some(fence);
        expected.map(|old| batch.expect(key.clone(), old));
        fence.as_ref().map(|it| batch.expect(it.key.clone(), it.version));
        batch.put(key.clone(), new.encode());
        Ok(match (self.commit_dated(batch, &key).await?, fence) {
            (Outcome::Conflict, Some(fence))
                if self.has_moved(&fence).await? || expected.is_none() =>
            {
                None
            }
            (outcome, _) => Some(outcome),
        })
    }

    /// Waits a random time that grows with `losses`, so that competing writers don't retry in lockstep.
    async fn back_off(&self, losses: u32, deadline: Instant) -> Result<(), Error> {
        let random = self.router().unique().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        match self
            .router()
            .pause(Duration::from_millis(random % (1 << losses.min(4))), deadline)
            .await
        {
            true => Ok(()),
            false => Err(Error::Contended("this key".to_owned())),
        }
    }

    pub(super) async fn swap(
        &self,
        name: Bytes,
        expected: Expected,
        value: Bytes,
    ) -> Result<Outcome, Error> {
        let wanted = match expected {
            Expected::Absent => return self.set(&name, Some(None), value).await,
            Expected::Version(old) => {
                return self.set(&name, Some(Some(old)), value).await;
            }
            Expected::Value(wanted) => wanted,
        };
        let (deadline, mut losses) = (self.router().deadline(), 0);
        // The write that wins a race may have put the expected value again.
        while let Some(old) = self.read_record(name.clone()).await?.filter(|it| it.value == wanted)
        {
            match self.set(&name, Some(Some(old.version)), value.clone()).await? {
                Outcome::Conflict => self.back_off(losses, deadline).await?,
                applied => return Ok(applied),
            }
            losses += 1;
        }
        Ok(Outcome::Conflict)
    }

    /// Appends `bytes`. Only the new bytes and the old tail are coded, and existing blocks stay as they are.
    pub(super) async fn extend(&self, name: Bytes, bytes: Bytes) -> Result<usize, Error> {
        let (deadline, mut losses, mut added) = (self.router().deadline(), 0, None);
        loop {
            let fence = self.fence(&name);
            let old = self.0.volume.get(&[self.key(name.clone())]).await?.remove(0);
            let parsed = old.as_ref().map(|record| self.parse(&record.value));
            let mut value = parsed.transpose()?.unwrap_or_default();
            within("a value", value.size_bytes() + bytes.len(), MAX_KEYSPACE_VALUE_BYTES)?;
            let tail = std::mem::take(&mut value.tail);
            if bytes.len() <= MAX_TAIL_BYTES {
                let end = self.store([tail, bytes.clone()].concat().into()).await?;
                value.blocks.extend(end.blocks);
                value.tail = end.tail;
            } else {
                if !tail.is_empty() {
                    value.blocks.push(self.put_block(tail).await?);
                }
                if added.is_none_or(|(under, _)| under != fence.version) {
                    added = Some((fence.version, self.put_block(bytes.clone()).await?));
                }
                value.blocks.extend(added.map(|(_, block)| block));
            }
            match self.replace(&name, Some(old.map(|record| record.version)), &value, fence).await?
            {
                Some(Outcome::Applied(_)) => return Ok(value.size_bytes()),
                _ => self.back_off(losses, deadline).await?,
            }
            losses += 1;
        }
    }
}
