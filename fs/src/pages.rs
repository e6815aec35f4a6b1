//! When the kernel may keep a file's pages.
//!
//! A *generation* is the proxy's name for the content that an open file shows. With close-to-open,
//! pages last as long as the generation that they were read under. A *direct* handle bypasses the
//! page cache. Handles are direct without close-to-open, for appends, whose offset the kernel only
//! guesses, and if they only write, which saves a page and a copy.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::num::NonZero;
use std::sync::OnceLock;

use fuser::{FopenFlags, INodeNo, Notifier};
use lru::LruCache;
use parking_lot::Mutex;
use weftfs_proxy::{Generation, Handle, Ino, Lock, LockKind, Opened};

const REMEMBERED_FILES: NonZero<usize> = NonZero::new(32 << 10).unwrap();

/// A file that was just opened, and the flags that tell the kernel how to cache it.
pub(crate) type OpenFile = (Opened, FopenFlags);

#[derive(Clone, Copy)]
struct Open {
    /// The kernel has been told to drop the pages of every generation before this one.
    generation: Generation,
    is_direct: bool,
    is_writable: bool,
}

#[derive(Default)]
struct File {
    handles: HashMap<Handle, Open>,
    /// For each owner, the first and last byte that its exclusive locks may cover.
    exclusive: HashMap<u64, (u64, u64)>,
}

struct Known {
    files: HashMap<Ino, File>,
    /// The generation of each file's cached pages, recorded only once the kernel has surely acted.
    /// It drops pages after the reply to an open, and a second open could overtake that.
    cached: LruCache<Ino, Generation>,
}

pub(crate) struct Pages {
    known: Mutex<Known>,
    pub notifier: OnceLock<Notifier>,
}

impl Pages {
    pub fn new() -> Self {
        let known = Known { files: HashMap::new(), cached: LruCache::sparse(REMEMBERED_FILES) };
        Self { known: known.into(), notifier: OnceLock::new() }
    }

    fn with_file<T>(&self, ino: Ino, look: impl FnOnce(&mut File) -> Option<T>) -> Option<T> {
        self.known.lock().files.get_mut(&ino).and_then(look)
    }

    pub fn open(&self, opened: &Opened, is_direct: bool, is_writable: bool) -> FopenFlags {
        let (ino, generation) = (opened.attr.ino, opened.generation);
        let mut known = self.known.lock();
        let file = known.files.entry(ino).or_default();
        file.handles.insert(opened.handle, Open { generation, is_direct, is_writable });
        if is_direct {
            FopenFlags::FOPEN_DIRECT_IO
        } else if known.cached.get(&ino) == Some(&generation) {
            FopenFlags::FOPEN_KEEP_CACHE
        } else {
            FopenFlags::empty()
        }
    }

    /// Forgets `owner`'s locks at a close or release. The kernel has written back its mappings.
    pub fn forget_owner(&self, ino: Ino, owner: u64) {
        self.with_file(ino, |file| file.exclusive.remove(&owner));
    }

    pub fn release(&self, ino: Ino, handle: Handle) {
        if let Entry::Occupied(mut file) = self.known.lock().files.entry(ino) {
            file.get_mut().handles.remove(&handle);
            if file.get().handles.is_empty() {
                file.remove();
            }
        }
    }

    pub fn any_handle(&self, ino: Ino) -> Option<Handle> {
        self.with_file(ino, |file| file.handles.keys().next().copied())
    }

    pub fn is_direct(&self, ino: Ino, handle: Handle) -> bool {
        self.with_file(ino, |file| Some(file.handles.get(&handle)?.is_direct)).unwrap_or(false)
    }

    /// Whether some handle goes through the page cache.
    pub fn has_reader(&self, ino: Ino) -> bool {
        let reader = |file: &mut File| file.handles.values().copied().find(|open| !open.is_direct);
        self.with_file(ino, reader).is_some()
    }

    /// Whether some handle was opened for writing.
    pub fn has_writer(&self, ino: Ino) -> bool {
        let writer = |file: &mut File| file.handles.values().copied().find(|open| open.is_writable);
        self.with_file(ino, writer).is_some()
    }

    /// Drops the pages if the session has moved on to other bytes since `handle` last asked.
    pub async fn follow(&self, ino: Ino, handle: Handle, generation: Generation) {
        let Some(open) = self.with_file(ino, |file| file.handles.get(&handle).copied()) else {
            return;
        };
        if open.generation != generation {
            self.renew(ino, generation).await;
        }
        if !open.is_direct {
            self.known.lock().cached.put(ino, generation);
        }
    }

    /// Drops the pages, unless that has already been done for `generation`.
    pub async fn catch_up(&self, ino: Ino, generation: Generation) {
        let is_known =
            |file: &mut File| Some(file.handles.values().any(|it| it.generation == generation));
        if self.with_file(ino, is_known) == Some(false) {
            self.renew(ino, generation).await;
        }
    }

    async fn renew(&self, ino: Ino, generation: Generation) {
        self.drop_from(ino, 0).await;
        if let Some(file) = self.known.lock().files.get_mut(&ino) {
            file.handles.values_mut().for_each(|open| open.generation = generation);
        }
    }

    /// What was stored through a mapping under an exclusive lock must be written before that lock
    /// goes, and dropping the pages is the only way to have the kernel do so.
    pub async fn before_lock(&self, ino: Ino, lock: &Lock) {
        let held = self.with_file(ino, |file| file.exclusive.get(&lock.owner).copied());
        if lock.kind != LockKind::Exclusive
            && held.is_some_and(|(first, last)| lock.first <= last && first <= lock.last)
        {
            self.drop_from(ino, 0).await;
        }
    }

    pub fn note_lock(&self, ino: Ino, lock: &Lock) {
        self.with_file(ino, |file| {
            let (first, last) = file.exclusive.get(&lock.owner).copied().unwrap_or((u64::MAX, 0));
            if lock.kind == LockKind::Exclusive {
                file.exclusive.insert(lock.owner, (first.min(lock.first), last.max(lock.last)))
            } else if lock.first <= first && last <= lock.last {
                file.exclusive.remove(&lock.owner)
            } else {
                None
            }
        });
    }

    /// Drops the pages that a direct write at `offset` has made stale.
    pub async fn bypassed(&self, ino: Ino, offset: u64) {
        self.known.lock().cached.pop(&ino);
        if self.has_reader(ino) {
            self.drop_from(ino, offset).await;
        }
    }

    /// Drops the pages from `offset` on. The kernel first waits for reads and writes of those
    /// pages, so such a request must not await this.
    pub async fn drop_from(&self, ino: Ino, offset: u64) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        // It fails only if the kernel has no such inode, or is gone.
        let notify = move || notifier.inval_inode(INodeNo(ino.0), offset as i64, 0);
        let _ = tokio::task::spawn_blocking(notify).await;
    }
}
