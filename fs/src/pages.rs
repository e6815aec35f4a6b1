//! When the kernel may keep a file's pages.
//!
//! With close-to-open, pages last as long as the generation that they were read under. Without, and
//! for appends, whose offset the kernel only guesses, reads and writes go past the page cache.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::num::NonZero;
use std::sync::OnceLock;

use fuser::{FopenFlags, INodeNo, Notifier};
use lru::LruCache;
use parking_lot::Mutex;
use weftfs_proxy::{Generation, Handle, Ino, Opened};

const REMEMBERED_FILES: NonZero<usize> = NonZero::new(32 << 10).unwrap();

#[derive(Clone, Copy)]
struct Open {
    /// The kernel has been told to drop all pages of any earlier one.
    generation: Generation,
    is_direct: bool,
}

struct Known {
    handles: HashMap<Ino, HashMap<Handle, Open>>,
    /// Noted only once the kernel has surely acted: it drops pages after the reply to an open, and
    /// a second open could overtake that.
    cached: LruCache<Ino, Generation>,
}

pub(crate) struct Pages {
    known: Mutex<Known>,
    pub notifier: OnceLock<Notifier>,
}

impl Pages {
    pub fn new() -> Self {
        let known = Known { handles: HashMap::new(), cached: LruCache::sparse(REMEMBERED_FILES) };
        Self { known: known.into(), notifier: OnceLock::new() }
    }

    pub fn open(&self, opened: &Opened, is_direct: bool) -> FopenFlags {
        let (ino, generation) = (opened.attr.ino, opened.generation);
        let mut known = self.known.lock();
        known.handles.entry(ino).or_default().insert(opened.handle, Open { generation, is_direct });
        if is_direct {
            FopenFlags::FOPEN_DIRECT_IO
        } else if known.cached.get(&ino) == Some(&generation) {
            FopenFlags::FOPEN_KEEP_CACHE
        } else {
            FopenFlags::empty()
        }
    }

    pub fn release(&self, ino: Ino, handle: Handle) {
        if let Entry::Occupied(mut handles) = self.known.lock().handles.entry(ino) {
            handles.get_mut().remove(&handle);
            if handles.get().is_empty() {
                handles.remove();
            }
        }
    }

    /// Drops the pages if the session has moved on to other bytes since `handle` last asked.
    pub async fn follow(&self, ino: Ino, handle: Handle, generation: Generation) {
        let Some(open) = self.find(ino, handle) else { return };
        if open.generation != generation {
            self.drop_from(ino, 0).await;
        }
        let Known { handles, cached } = &mut *self.known.lock();
        if let Some(open) = handles.get_mut(&ino).and_then(|handles| handles.get_mut(&handle)) {
            open.generation = generation;
            if !open.is_direct {
                cached.put(ino, generation);
            }
        }
    }

    fn find(&self, ino: Ino, handle: Handle) -> Option<Open> {
        self.known.lock().handles.get(&ino)?.get(&handle).copied()
    }

    pub fn is_direct(&self, ino: Ino, handle: Handle) -> bool {
        self.find(ino, handle).is_some_and(|open| open.is_direct)
    }

    /// After a write from `offset` on that went past the page cache.
    pub async fn bypassed(&self, ino: Ino, offset: u64) {
        let has_readers = {
            let mut known = self.known.lock();
            known.cached.pop(&ino);
            known.handles.get(&ino).is_some_and(|handles| handles.values().any(|it| !it.is_direct))
        };
        if has_readers {
            self.drop_from(ino, offset).await;
        }
    }

    /// The kernel waits for the pages' own reads and writes, so this must not be awaited on behalf
    /// of one of those.
    pub async fn drop_from(&self, ino: Ino, offset: u64) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        // It fails only if the kernel has no such inode, or is gone.
        let notify = move || notifier.inval_inode(INodeNo(ino.0), offset as i64, 0);
        let _ = tokio::task::spawn_blocking(notify).await;
    }
}
