//! The two traits through which a volume is used, and the values they exchange.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::past::PastChange;
use crate::{BlockHash, Error};

/// The largest block.
pub const MAX_BLOCK_BYTES: usize = 4 << 20;
/// The longest record key.
pub const MAX_KEY_BYTES: usize = 1 << 10;
/// The largest record value.
pub const MAX_VALUE_BYTES: usize = 256 << 10;
/// The largest value of a [`Keyspace`](crate::Keyspace).
pub const MAX_KEYSPACE_VALUE_BYTES: usize = MAX_BLOCK_BYTES;
/// The most that the keys and values of one batch may add up to.
pub const MAX_BATCH_BYTES: usize = 1 << 20;

/// All that is needed to find a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BlockRef {
    /// The hash of its bytes.
    pub hash: BlockHash,
    /// Its length in bytes.
    pub len: u32,
}

/// Bytes together with their name.
#[derive(Clone, Debug)]
pub struct Block {
    hash: BlockHash,
    bytes: Bytes,
}

impl Block {
    /// Hashes `bytes`.
    pub fn new(bytes: Bytes) -> Result<Self, Error> {
        within("a block", bytes.len(), MAX_BLOCK_BYTES)?;
        Ok(Self { hash: BlockHash::of(&bytes), bytes })
    }

    /// The name under which the block is stored.
    pub fn reference(&self) -> BlockRef {
        BlockRef { hash: self.hash, len: self.bytes.len() as u32 }
    }

    /// The block's bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

/// A volume's room, in bytes of data before coding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Taken by the volume's blocks.
    pub used_bytes: u64,
    /// What can be added before the first disk is full.
    pub free_bytes: u64,
}

/// Immutable blocks, named by their content.
#[async_trait]
pub trait BlockStore: Send + Sync {
    /// Returns once the block is on disk and would survive the loss of m more nodes.
    async fn put(&self, block: &Block) -> Result<(), Error>;

    /// The bytes of `range`, cut off at the block's end. They are right, or it is an error.
    async fn read(&self, block: BlockRef, range: Range<u32>) -> Result<Bytes, Error>;

    /// How much is stored and how much more fits.
    async fn space(&self) -> Result<Space, Error>;
}

/// A record's address. Each partition is an ordered key space of its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    /// Taken modulo [`RecordStore::partitions`].
    pub partition: u16,
    /// The key within the partition.
    pub name: Bytes,
}

impl Key {
    /// The key `name` in `partition`.
    pub fn new(partition: u16, name: impl Into<Bytes>) -> Self {
        Self { partition, name: name.into() }
    }
}

/// Changes with every write of a key, and never returns to an earlier value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub u64);

/// A value and its version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// For a later [`Condition::Unchanged`].
    pub version: Version,
    /// What was put.
    pub value: Bytes,
}

impl Record {
    /// The value as a counter of [`Mutation::Add`]. Any other value counts as zero.
    pub fn counter(&self) -> i64 {
        self.value[..].try_into().map_or(0, i64::from_le_bytes)
    }
}

/// What must hold for a batch to be applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Condition {
    /// The key has this version, or for `None` is absent.
    Unchanged(Key, Option<Version>),
    /// No key of the partition starts with this one.
    NoneWithPrefix(Key),
}

/// One change of a batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Mutation {
    /// Sets the value.
    Put(Key, Bytes),
    /// Removes the key, if it is there.
    Delete(Key),
    /// Adds to a counter. Additions don't conflict, and a counter at zero is absent.
    Add(Key, i64),
    /// Removes the value that has this version, if it is still there, and none of its siblings.
    Discard(Key, Version),
    /// Tells those who follow the volume's [`Feed`](crate::Feed), and stores nothing.
    Announce(Key, Bytes),
    #[doc(hidden)]
    Past(Key, PastChange),
}

impl Condition {
    pub(crate) fn key(&self) -> &Key {
        let (Self::Unchanged(key, _) | Self::NoneWithPrefix(key)) = self;
        key
    }
}

impl Mutation {
    pub(crate) fn key(&self) -> &Key {
        let (Self::Put(key, _)
        | Self::Delete(key)
        | Self::Add(key, _)
        | Self::Discard(key, _)
        | Self::Announce(key, _)
        | Self::Past(key, _)) = self;
        key
    }

    /// The key's name and the value that it leaves, unless that depends on the one before.
    pub(crate) fn outcome(&self) -> Option<(&Bytes, Option<&Bytes>)> {
        match self {
            Self::Put(key, value) => Some((&key.name, Some(value))),
            Self::Delete(key) => Some((&key.name, None)),
            Self::Add(..) | Self::Discard(..) | Self::Announce(..) | Self::Past(..) => None,
        }
    }
}

/// A compare-and-swap over several keys, of any partitions: all of it happens, or none.
///
/// On an eventual volume that holds among one client's calls only. There a put or a delete replaces
/// the version that its condition names, or without one all that the replica has, and a concurrent
/// write stays as a sibling. A record has one sibling from each replica, so a put also replaces the
/// last one that went through the same replica.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    /// Checked first.
    pub conditions: Vec<Condition>,
    /// Applied in order.
    pub mutations: Vec<Mutation>,
}

impl Batch {
    /// Adds the condition that `key` has `version`, or for `None` is absent.
    pub fn expect(&mut self, key: Key, version: Option<Version>) -> &mut Self {
        self.conditions.push(Condition::Unchanged(key, version));
        self
    }

    /// Adds a [`Mutation::Put`].
    pub fn put(&mut self, key: Key, value: impl Into<Bytes>) -> &mut Self {
        self.mutations.push(Mutation::Put(key, value.into()));
        self
    }

    /// Adds a [`Mutation::Delete`].
    pub fn delete(&mut self, key: Key) -> &mut Self {
        self.mutations.push(Mutation::Delete(key));
        self
    }

    /// Adds a [`Mutation::Add`].
    pub fn add(&mut self, key: Key, amount: i64) -> &mut Self {
        self.mutations.push(Mutation::Add(key, amount));
        self
    }

    /// Adds a [`Mutation::Discard`].
    pub fn discard(&mut self, key: Key, version: Version) -> &mut Self {
        self.mutations.push(Mutation::Discard(key, version));
        self
    }

    /// Adds a [`Mutation::Announce`]. A batch has at most one in each partition. An eventual volume drops it.
    pub fn announce(&mut self, partition: u16, bytes: impl Into<Bytes>) -> &mut Self {
        self.mutations.push(Mutation::Announce(Key::new(partition, Bytes::new()), bytes.into()));
        self
    }

    /// Whether it takes a snapshot.
    pub(crate) fn cuts(&self) -> bool {
        self.mutations.iter().any(|it| matches!(it, Mutation::Past(_, PastChange::Cut)))
    }

    /// The keys of the mutations, then those of the conditions.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.mutations.iter().map(Mutation::key).chain(self.conditions.iter().map(Condition::key))
    }

    pub(crate) fn check_limits(&self) -> Result<(), Error> {
        const ITEM_OVERHEAD_BYTES: usize = 16;
        let mut total = 0;
        for key in self.keys() {
            within("a key", key.name.len(), MAX_KEY_BYTES)?;
            total += key.name.len() + ITEM_OVERHEAD_BYTES;
        }
        for mutation in &self.mutations {
            if let Mutation::Put(_, value) | Mutation::Announce(_, value) = mutation {
                within("a value", value.len(), MAX_VALUE_BYTES)?;
                total += value.len();
            }
        }
        within("a batch", total, MAX_BATCH_BYTES)
    }
}

pub(crate) fn within(what: &'static str, size: usize, limit: usize) -> Result<(), Error> {
    if size > limit { Err(Error::TooLarge { what, size, limit }) } else { Ok(()) }
}

/// How a batch ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    /// It is on disk. The keys it wrote in its first mutation's partition have this version.
    Applied(Version),
    /// A condition did not hold, and nothing changed.
    Conflict,
}

/// Some records in key order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// Each with its key's name.
    pub records: Vec<(Bytes, Record)>,
    /// Whether the scan stopped at a limit rather than at the end.
    pub more: bool,
}

/// Small, mutable, ordered records. A consistency level is an implementation of this trait.
#[async_trait]
pub trait RecordStore: Send + Sync {
    /// Fixed for the life of the volume.
    fn partitions(&self) -> u16;

    /// One answer a key. Keys of one partition are read at one instant, as far as 512 keys and
    /// 1 MiB of values go.
    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>, Error>;

    /// Up to `limit` records whose names start with `prefix` and whose rest is at or after `from`.
    async fn scan(&self, prefix: &Key, from: &[u8], limit: u32) -> Result<Page, Error>;

    /// Applies `batch` at most once. After an error it may or may not have been applied. On an
    /// eventual volume a part of it may have been. If a replica fails there before it answers, an
    /// addition may count twice, and a batch that ends in a conflict may turn up after all.
    async fn commit(&self, batch: Batch) -> Result<Outcome, Error>;
}
