//! The memory that a process spends on file data, however many files and mounts it serves.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use crate::format::Dblock;

/// What a block costs beyond its bytes.
const OVERHEAD_BYTES: usize = 256;

/// Filled by the first reader, while the others wait.
pub(crate) type Slot = Arc<OnceCell<Bytes>>;

/// A block, and the mount that it is cached for. No other may read it by knowing its hash.
pub(crate) type Name = (u64, Dblock);

struct Cache {
    blocks: LruCache<Name, Slot>,
    bytes: usize,
}

pub(crate) struct Budget {
    total_bytes: usize,
    cache: Mutex<Cache>,
    /// One permit a byte on its way to the cluster.
    pub uploads: Arc<Semaphore>,
    /// One permit a byte being read ahead.
    pub prefetches: Arc<Semaphore>,
    /// How many mounts share the budget.
    pub mounts: AtomicUsize,
}

impl Budget {
    /// Half caches blocks, a quarter holds drafts, and an eighth goes to each direction of transfer.
    pub fn new(total_bytes: usize) -> Arc<Self> {
        let transfers = || Arc::new(Semaphore::new(total_bytes / 8));
        Arc::new(Self {
            total_bytes,
            cache: Mutex::new(Cache { blocks: LruCache::unbounded(), bytes: 0 }),
            uploads: transfers(),
            prefetches: transfers(),
            mounts: AtomicUsize::new(0),
        })
    }

    /// The permits that a transfer of `block` takes. The floor caps the number of small ones.
    pub fn permits(&self, block: Dblock) -> u32 {
        block.len().max(64 << 10).min((self.total_bytes / 8).try_into().unwrap_or(u32::MAX))
    }

    /// What the drafts of one mount may add up to.
    pub fn draft_bytes(&self) -> usize {
        self.total_bytes / 4 / self.mounts.load(Ordering::Relaxed).max(1)
    }

    /// How far one reader is read ahead of.
    pub fn window_bytes(&self) -> u64 {
        self.total_bytes as u64 / 12
    }

    pub fn cached(&self, block: Name) -> Option<Slot> {
        self.cache.lock().blocks.get(&block).cloned()
    }

    /// The block's place in the cache, made if need be.
    pub fn slot(&self, block: Name) -> Slot {
        let weight = |(_, block): Name| block.len() as usize + OVERHEAD_BYTES;
        let mut cache = self.cache.lock();
        if let Some(slot) = cache.blocks.get(&block) {
            return slot.clone();
        }
        cache.bytes += weight(block);
        while cache.bytes > self.total_bytes / 2
            && let Some((oldest, _)) = cache.blocks.pop_lru()
        {
            cache.bytes -= weight(oldest);
        }
        cache.blocks.get_or_insert(block, Slot::default).clone()
    }
}
