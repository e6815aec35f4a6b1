//! Blocks on their way to and from the cluster.
//!
//! A block's name is known as soon as it is hashed, so a writer goes on while the upload runs, and
//! waits only before the swap that makes the block reachable. Blocks never change, so a cached one
//! is never stale.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;
use weftfs_kvstore::{Block, BlockRef, BlockStore, MAX_BLOCK_BYTES};

use crate::Error;
use crate::budget::Budget;
use crate::error::Result;
use crate::packing::Packing;

/// A written block up to this size stays cached: it is an index block, or likely to be merged.
const KEEP_BYTES: u32 = 256 << 10;

/// A block as a file's bytes lie in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Dblock {
    pub stored: BlockRef,
    /// If it is packed. An index block has it apart.
    #[serde(skip)]
    pub plain_len: Option<u32>,
}

impl Dblock {
    pub fn len(&self) -> u32 {
        self.plain_len.unwrap_or(self.stored.len)
    }
}

/// Just as it is stored.
impl From<BlockRef> for Dblock {
    fn from(stored: BlockRef) -> Self {
        Self { stored, plain_len: None }
    }
}

/// The uploads that one session has started and not yet seen the end of.
#[derive(Default)]
pub(crate) struct Uploads(Mutex<VecDeque<JoinHandle<Result<()>>>>);

impl Uploads {
    /// Reports a failure among those that have ended, without waiting.
    pub async fn check(&self) -> Result<()> {
        self.join(JoinHandle::is_finished).await
    }

    pub async fn finish(&self) -> Result<()> {
        self.join(|_| true).await
    }

    /// Lets them run on, for a draft that was given up.
    pub fn abandon(&self) {
        self.0.lock().clear();
    }

    async fn join(&self, wanted: impl Fn(&JoinHandle<Result<()>>) -> bool) -> Result<()> {
        loop {
            let Some(upload) = self.0.lock().pop_front_if(|it| wanted(it)) else { return Ok(()) };
            upload.await.map_err(|error| Error::Cluster(error.to_string()))??;
        }
    }
}

pub(crate) struct Dblocks {
    id: u64,
    pub store: Arc<dyn BlockStore>,
    pub budget: Arc<Budget>,
    pub packing: Packing,
    /// Each with the number of its uploads. The cluster can't be asked for these yet.
    uploading: Mutex<HashMap<Dblock, (Bytes, usize)>>,
}

impl Dblocks {
    pub fn new(store: Arc<dyn BlockStore>, budget: Arc<Budget>) -> Arc<Self> {
        Arc::new(Self {
            id: rand::random(),
            store,
            budget,
            packing: Packing::default(),
            uploading: Mutex::default(),
        })
    }

    /// Starts the upload of a file's bytes. It waits only while too many are under way.
    pub async fn put(self: &Arc<Self>, bytes: Bytes, uploads: &Uploads) -> Result<Dblock> {
        self.upload(self.packing.pack(&bytes)?, bytes, uploads).await
    }

    /// It is never packed, as a collection must read it without a key.
    pub async fn put_index(self: &Arc<Self>, bytes: Bytes, uploads: &Uploads) -> Result<BlockRef> {
        Ok(self.upload(None, bytes, uploads).await?.stored)
    }

    async fn upload(
        self: &Arc<Self>,
        packed: Option<Bytes>,
        bytes: Bytes,
        uploads: &Uploads,
    ) -> Result<Dblock> {
        let plain_len = packed.as_ref().map(|_| bytes.len() as u32);
        let block = Block::new(packed.unwrap_or_else(|| bytes.clone()))?;
        let name = Dblock { stored: block.reference(), plain_len };
        let permit =
            self.budget.uploads.clone().acquire_many_owned(self.budget.permits(name)).await;
        self.uploading.lock().entry(name).or_insert_with(|| (bytes.clone(), 0)).1 += 1;
        let this = self.clone();
        uploads.0.lock().push_back(tokio::spawn(async move {
            let outcome = this.store.put(&block).await;
            if name.len() <= KEEP_BYTES {
                // A copy, as the bytes may be a small part of a large buffer.
                let _ = this.budget.slot((this.id, name)).set(Bytes::copy_from_slice(&bytes));
            }
            if let Entry::Occupied(mut entry) = this.uploading.lock().entry(name) {
                entry.get_mut().1 -= 1;
                if entry.get().1 == 0 {
                    entry.remove();
                }
            }
            drop(permit);
            Ok(outcome?)
        }));
        Ok(name)
    }

    /// `range` must lie within the block. With `keep`, or if it is packed, the whole block is fetched and cached.
    pub async fn read(
        &self,
        block: impl Into<Dblock>,
        range: Range<u32>,
        keep: bool,
    ) -> Result<Bytes> {
        let block = block.into();
        if block.len().max(block.stored.len) as usize > MAX_BLOCK_BYTES {
            return Err(Error::Damaged(format!("a reference to block {}", block.stored.hash)));
        }
        let keep = keep || block.plain_len.is_some();
        let within = range.start as usize..range.end as usize;
        if let Some((bytes, _)) = self.uploading.lock().get(&block) {
            return Ok(bytes.slice(within));
        }
        match if keep {
            Some(self.budget.slot((self.id, block)))
        } else {
            self.budget.cached((self.id, block))
        } {
            Some(slot) => {
                Ok(slot.get_or_try_init(|| self.fetch(block, 0..block.len())).await?.slice(within))
            }
            None => self.fetch(block, range).await,
        }
    }

    async fn fetch(
        &self,
        Dblock { stored, plain_len }: Dblock,
        range: Range<u32>,
    ) -> Result<Bytes> {
        let bytes = match plain_len {
            Some(len) => self.packing.unpack(self.store.read(stored, 0..stored.len).await?, len)?,
            None => Some(self.store.read(stored, range.clone()).await?),
        };
        bytes
            .filter(|it| it.len() == range.len())
            .ok_or_else(|| Error::Damaged(format!("block {}", stored.hash)))
    }

    /// Starts to bring a block into the cache, unless too many are under way.
    pub fn prefetch(self: &Arc<Self>, block: Dblock) {
        let permits = self.budget.permits(block);
        if self.budget.cached((self.id, block)).is_none()
            && let Ok(permit) = self.budget.prefetches.clone().try_acquire_many_owned(permits)
        {
            let this = self.clone();
            // A failure shows when the block is really read.
            tokio::spawn(async move { (this.read(block, 0..0, true).await.is_ok(), drop(permit)) });
        }
    }
}
