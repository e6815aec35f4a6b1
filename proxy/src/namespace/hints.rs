//! What a mount remembers of the namespace, to save round trips.
//!
//! A hint only chooses which records to ask for, or which version to expect. It never answers.

use std::num::NonZero;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use weftfs_kvstore::Key;

use crate::format::Iblock;
use crate::records::Versioned;
use crate::{Attr, Ino};

const NAMES: NonZero<usize> = NonZero::new(32 << 10).unwrap();
const DIRECTORIES: NonZero<usize> = NonZero::new(1 << 10).unwrap();

pub(crate) struct Hints {
    /// By the key of the entry.
    pub(super) names: Mutex<LruCache<Bytes, Ino>>,
    pub(super) directories: Mutex<LruCache<Ino, Versioned<Iblock>>>,
    /// Directories and special files that this mount unlinked. The kernel opens them without
    /// telling, so they may still be asked about once their records are gone.
    pub(super) unlinked: Mutex<LruCache<Ino, Attr>>,
    /// Where the last new inode was made, if it is a directory.
    pub(super) mkdir: Mutex<Option<Ino>>,
    /// How many reads of keys with a prefix have needed a message.
    misses: Mutex<LruCache<Key, u32>>,
}

impl Hints {
    pub fn new() -> Self {
        Self {
            names: LruCache::sparse(NAMES).into(),
            directories: LruCache::sparse(DIRECTORIES).into(),
            unlinked: LruCache::sparse(DIRECTORIES).into(),
            mkdir: Mutex::default(),
            misses: LruCache::sparse(DIRECTORIES).into(),
        }
    }

    /// Returns how many there were before.
    pub(super) fn note_miss(&self, prefix: &Key) -> u32 {
        let mut misses = self.misses.lock();
        let count = misses.get_or_insert_mut(prefix.clone(), || 0);
        std::mem::replace(count, count.wrapping_add(1))
    }
}
