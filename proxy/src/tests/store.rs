//! A linearizable block and record store in memory, and links to it that can fail.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use weftfs_kvstore::*;

use crate::format::keys;

#[derive(Default)]
pub struct Cluster {
    pub blocks: Mutex<HashMap<BlockRef, Bytes>>,
    pub records: Mutex<BTreeMap<Key, Record>>,
    /// The epoch in which each block was last put.
    pub stamps: Mutex<HashMap<BlockRef, u64>>,
    pub epoch: AtomicU64,
    versions: AtomicU64,
    messages: AtomicU64,
}

impl Cluster {
    pub fn commits(&self) -> u64 {
        self.versions.load(Ordering::Relaxed)
    }
}

/// A way for a commit to end without an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    LostRequest,
    /// It arrives at [`Link::deliver_late`].
    LateRequest,
    LostAnswer,
}

#[derive(Default)]
pub struct Link {
    pub cluster: Arc<Cluster>,
    is_cut: AtomicBool,
    /// Whether blocks are refused.
    pub is_full: AtomicBool,
    /// Befalls the next commit of an iblock.
    pub mishap: Mutex<Option<Mishap>>,
    late: Mutex<Option<Batch>>,
}

impl Link {
    pub fn to(cluster: &Arc<Cluster>) -> Arc<Self> {
        Arc::new(Self { cluster: cluster.clone(), ..Self::default() })
    }

    pub fn deliver_late(&self) {
        let _ = self.late.lock().take().map(|batch| self.cluster.apply(batch));
    }

    pub fn cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Ordering::Relaxed);
    }

    /// Takes an uneven time, so that concurrent calls interleave in many ways.
    async fn travel(&self) -> Result<(), Error> {
        let message = self.cluster.messages.fetch_add(1, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(
            message.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 62,
        ))
        .await;
        match self.is_cut.load(Ordering::Relaxed) {
            true => Err(Error::Unreachable(Failures::default())),
            false => Ok(()),
        }
    }
}

#[async_trait]
impl BlockStore for Link {
    async fn put(&self, block: &Block) -> Result<(), Error> {
        self.travel().await?;
        if self.is_full.load(Ordering::Relaxed) {
            return Err(Error::Quota("vol".to_owned()));
        }
        self.cluster
            .stamps
            .lock()
            .insert(block.reference(), self.cluster.epoch.load(Ordering::Relaxed));
        self.cluster.blocks.lock().insert(block.reference(), block.bytes().clone());
        Ok(())
    }

    async fn read(&self, block: BlockRef, range: Range<u32>) -> Result<Bytes, Error> {
        self.travel().await?;
        let lost = Error::BlockLost { hash: block.hash, failures: Failures::default() };
        let bytes = self.cluster.blocks.lock().get(&block).cloned().ok_or(lost)?;
        Ok(bytes.slice(range.start as usize..range.end as usize))
    }

    async fn space(&self) -> Result<Space, Error> {
        let used_bytes = self.cluster.blocks.lock().keys().map(|block| u64::from(block.len)).sum();
        Ok(Space { used_bytes, free_bytes: 1 << 40 })
    }
}

fn with_prefix<'a>(
    records: &'a BTreeMap<Key, Record>,
    prefix: &'a Key,
    from: &[u8],
) -> impl Iterator<Item = (&'a Key, &'a Record)> + use<'a> {
    let inside =
        |key: &Key| key.partition == prefix.partition && key.name.starts_with(&prefix.name);
    let first = Key::new(prefix.partition, [&prefix.name, from].concat());
    records.range(first..).take_while(move |(key, _)| inside(key))
}

#[async_trait]
impl RecordStore for Link {
    fn partitions(&self) -> u16 {
        4
    }

    /// Each partition is read at an instant of its own, as the trait allows.
    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>, Error> {
        let mut found = vec![None; keys.len()];
        for partition in (0..4).filter(|it| keys.iter().any(|key| key.partition == *it)) {
            self.travel().await?;
            let records = self.cluster.records.lock();
            for (key, found) in keys.iter().zip(&mut found).filter(|it| it.0.partition == partition)
            {
                *found = records.get(key).cloned();
            }
        }
        Ok(found)
    }

    async fn scan(&self, prefix: &Key, from: &[u8], limit: u32) -> Result<Page, Error> {
        self.travel().await?;
        let all = self.cluster.records.lock();
        let mut rest =
            with_prefix(&all, prefix, from).map(|(key, it)| (key.name.clone(), it.clone()));
        let records = rest.by_ref().take(limit as usize).collect();
        Ok(Page { records, more: rest.next().is_some() })
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, Error> {
        self.travel().await?;
        let is_swap = |it: &Mutation| matches!(it, Mutation::Put(key, _) if keys::is_iblock(key));
        match self.mishap.lock().take_if(|_| batch.mutations.iter().any(is_swap)) {
            None => return Ok(self.cluster.apply(batch)),
            Some(Mishap::LostRequest) => {}
            Some(Mishap::LateRequest) => *self.late.lock() = Some(batch),
            Some(Mishap::LostAnswer) => _ = self.cluster.apply(batch),
        }
        Err(Error::Unreachable(Failures::default()))
    }
}

impl Cluster {
    fn apply(&self, batch: Batch) -> Outcome {
        let mut records = self.records.lock();
        let holds = |condition: &Condition| match condition {
            Condition::Unchanged(key, version) => records.get(key).map(|it| it.version) == *version,
            Condition::NoneWithPrefix(prefix) => {
                with_prefix(&records, prefix, &[]).next().is_none()
            }
            other => panic!("{other:?}"),
        };
        if !batch.conditions.iter().all(holds) {
            return Outcome::Conflict;
        }
        let version = Version(self.versions.fetch_add(1, Ordering::Relaxed));
        for mutation in batch.mutations {
            let (key, value) = match mutation {
                Mutation::Put(key, value) => (key, Some(value)),
                Mutation::Delete(key) => (key, None),
                Mutation::Add(key, amount) => {
                    let sum = records.get(&key).map_or(0, Record::counter).wrapping_add(amount);
                    (key, (sum != 0).then(|| sum.to_le_bytes().to_vec().into()))
                }
                Mutation::Announce(..) => continue,
                other => panic!("{other:?}"),
            };
            match value {
                Some(value) => records.insert(key, Record { version, value }),
                None => records.remove(&key),
            };
        }
        Outcome::Applied(version)
    }
}
