//! When the kernel may keep a file's pages.
//!
//! A *generation* is the proxy's name for the content that an open file shows. With close-to-open,
//! pages last as long as the generation that they were read under. A *direct* handle bypasses the
//! page cache. Handles are direct without close-to-open, for appends, whose offset the kernel only
//! guesses, and if they only write, which saves a page and a copy.
//!
//! While a *program* runs from a node, that node keeps the pages and the size that the program started with.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::num::NonZero;
use std::sync::OnceLock;

use fuser::{FopenFlags, INodeNo, Notifier};
use lru::LruCache;
use parking_lot::Mutex;
use weftfs_proxy::{Attr, Generation, Handle, Lock, LockKind, OpenMode, Opened};

use crate::attrs::has_idle_set_gid;
use crate::tail::Tail;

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

struct Program {
    /// The handle that all pages are read through. It is kept open until the last of `runners` is released.
    source: Handle,
    generation: Generation,
    size: u64,
    runners: HashSet<Handle>,
}

#[derive(Default)]
struct File {
    program: Option<Program>,
    tail: Tail,
    /// As of the attributes that the kernel was last told.
    has_idle_set_gid: bool,
    handles: HashMap<Handle, Open>,
    /// For each owner, the first and last byte that its exclusive locks may cover.
    exclusive: HashMap<u64, (u64, u64)>,
}

struct Known {
    files: HashMap<INodeNo, File>,
    /// The generation of each file's cached pages, recorded only once the kernel has surely acted.
    /// It drops pages after the reply to an open, and a second open could overtake that.
    cached: LruCache<INodeNo, Generation>,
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

    fn with_file<T>(&self, node: INodeNo, look: impl FnOnce(&mut File) -> Option<T>) -> Option<T> {
        self.known.lock().files.get_mut(&node).and_then(look)
    }

    pub fn open(
        &self,
        node: INodeNo,
        opened: &Opened,
        mode: OpenMode,
        is_direct: bool,
    ) -> FopenFlags {
        let is_writable = !matches!(mode, OpenMode::Read | OpenMode::Execute);
        let mut known = self.known.lock();
        let file = known.files.entry(node).or_default();
        if mode == OpenMode::Execute && !file.handles.values().any(|open| open.is_writable) {
            let Opened { handle: source, generation, attr: Attr { size, .. }, .. } = *opened;
            let program = Program { source, generation, size, runners: HashSet::new() };
            file.program.get_or_insert(program).runners.insert(opened.handle);
        }
        let generation = file.program.as_ref().map_or(opened.generation, |it| it.generation);
        file.tail.note_size(opened.attr.size);
        file.has_idle_set_gid = has_idle_set_gid(&opened.attr);
        file.handles.insert(opened.handle, Open { generation, is_direct, is_writable });
        if is_direct {
            FopenFlags::FOPEN_DIRECT_IO
        } else if known.cached.get(&node) == Some(&generation) {
            FopenFlags::FOPEN_KEEP_CACHE
        } else {
            FopenFlags::empty()
        }
    }

    /// Forgets `owner`'s locks at a close or release. The kernel has written back its mappings.
    pub fn forget_owner(&self, node: INodeNo, owner: u64) {
        self.with_file(node, |file| file.exclusive.remove(&owner));
    }

    /// Returns the handles that the proxy is to release.
    pub fn release(&self, node: INodeNo, handle: Handle) -> Vec<Handle> {
        let (mut known, mut ended) = (self.known.lock(), vec![handle]);
        let Entry::Occupied(mut entry) = known.files.entry(node) else { return ended };
        let file = entry.get_mut();
        file.handles.remove(&handle);
        if let Some(program) = &mut file.program {
            program.runners.remove(&handle);
            ended.retain(|it| *it != program.source);
        }
        ended.extend(file.program.take_if(|it| it.runners.is_empty()).map(|it| it.source));
        if file.handles.is_empty() {
            entry.remove();
        }
        ended
    }

    /// Ends the node's program, as the kernel has let a writer in. Returns a handle that the proxy is to release.
    pub fn end_program(&self, node: INodeNo) -> Option<Handle> {
        let Program { source, runners, .. } = self.with_file(node, |file| file.program.take())?;
        (!runners.contains(&source)).then_some(source)
    }

    /// The handle that a running program's pages are read through, and their generation.
    pub fn program(&self, node: INodeNo) -> Option<(Handle, Generation)> {
        self.with_file(node, |file| file.program.as_ref().map(|it| (it.source, it.generation)))
    }

    /// The attributes to tell the kernel, which would drop a program's pages at a change of size.
    pub fn shown(&self, node: INodeNo, mut attr: Attr) -> Attr {
        let size = self.with_file(node, |file| {
            file.has_idle_set_gid = has_idle_set_gid(&attr);
            Some(file.program.as_ref()?.size)
        });
        attr.size = size.unwrap_or(attr.size);
        attr
    }

    pub fn has_idle_set_gid(&self, node: INodeNo) -> bool {
        self.with_file(node, |file| Some(file.has_idle_set_gid)).unwrap_or(false)
    }

    /// `None` if the file is not open, or a program runs from it.
    pub fn with_tail<T>(&self, node: INodeNo, look: impl FnOnce(&mut Tail) -> T) -> Option<T> {
        self.with_file(node, |file| file.program.is_none().then(|| look(&mut file.tail)))
    }

    pub fn any_handle(&self, node: INodeNo) -> Option<Handle> {
        self.with_file(node, |file| file.handles.keys().next().copied())
    }

    pub fn is_direct(&self, node: INodeNo, handle: Handle) -> bool {
        self.with_file(node, |file| Some(file.handles.get(&handle)?.is_direct)).unwrap_or(false)
    }

    /// Whether some handle goes through the page cache.
    pub fn has_reader(&self, node: INodeNo) -> bool {
        let reader = |file: &mut File| file.handles.values().copied().find(|open| !open.is_direct);
        self.with_file(node, reader).is_some()
    }

    /// Whether some handle was opened for writing.
    pub fn has_writer(&self, node: INodeNo) -> bool {
        let writer = |file: &mut File| file.handles.values().copied().find(|open| open.is_writable);
        self.with_file(node, writer).is_some()
    }

    /// Drops the pages if the session has moved on to other bytes since `handle` last asked.
    pub async fn follow(&self, node: INodeNo, handle: Handle, generation: Generation) {
        let open =
            |file: &mut File| file.handles.get(&handle).copied().filter(|_| file.program.is_none());
        let Some(open) = self.with_file(node, open) else { return };
        if open.generation != generation {
            self.renew(node, generation).await;
        }
        if !open.is_direct {
            self.known.lock().cached.put(node, generation);
        }
    }

    /// Drops the pages, unless that has already been done for `generation`.
    pub async fn catch_up(&self, node: INodeNo, generation: Generation) {
        let is_known = |file: &mut File| {
            Some(
                file.program.is_some()
                    || file.handles.values().any(|it| it.generation == generation),
            )
        };
        if self.with_file(node, is_known) == Some(false) {
            self.renew(node, generation).await;
        }
    }

    async fn renew(&self, node: INodeNo, generation: Generation) {
        self.drop_from(node, 0).await;
        if let Some(file) = self.known.lock().files.get_mut(&node) {
            file.handles.values_mut().for_each(|open| open.generation = generation);
        }
    }

    /// What was stored through a mapping under an exclusive lock must be written before that lock
    /// goes, and dropping the pages is the only way to have the kernel do so.
    pub async fn before_lock(&self, node: INodeNo, lock: &Lock) {
        let held = self.with_file(node, |file| file.exclusive.get(&lock.owner).copied());
        if lock.kind != LockKind::Exclusive
            && held.is_some_and(|(first, last)| lock.first <= last && first <= lock.last)
        {
            self.drop_from(node, 0).await;
        }
    }

    pub fn note_lock(&self, node: INodeNo, lock: &Lock) {
        self.with_file(node, |file| {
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
    pub async fn bypassed(&self, node: INodeNo, offset: u64) {
        self.known.lock().cached.pop(&node);
        if self.has_reader(node) {
            self.drop_from(node, offset).await;
        }
    }

    /// Drops the pages from `offset` on. The kernel first waits for reads and writes of those
    /// pages, so such a request must not await this.
    pub async fn drop_from(&self, node: INodeNo, offset: u64) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        // It fails only if the kernel has no such inode, or is gone.
        let notify = move || notifier.inval_inode(node, offset as i64, 0);
        let _ = tokio::task::spawn_blocking(notify).await;
    }
}
