//! How long the kernel may trust a name or attributes: as long as the proxy lends them, and mostly not.
//!
//! The attributes of an inode that the kernel has can be taken back at once, even from a reply that is on
//! its way. A name can't: that needs the directory's lock, which a writer that waits for another mount may
//! hold. So a writer has to wait for a lent name's lifetime, and only those in heavy use get one.

use std::num::NonZero;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use weftfs_proxy::{Attr, DirEntry, Ino, Kind};

use crate::files::Volume;
use crate::recall;

/// A name is in heavy use after this many lookups with no longer pause between them.
const FILE_LOOKUPS: u32 = 16;
const DIRECTORY_LOOKUPS: u32 = 6;
const PAUSE: Duration = Duration::from_millis(50);
const REMEMBERED: NonZero<usize> = NonZero::new(256).unwrap();

/// What a reply tells of an inode, with the lifetimes of its name and of its attributes.
pub(crate) struct Cached<T> {
    pub value: T,
    pub name: Duration,
    pub attr: Duration,
}

impl<T> Cached<T> {
    pub fn not(value: T) -> Self {
        Self { value, name: Duration::ZERO, attr: Duration::ZERO }
    }
}

pub(crate) struct Lookups {
    counts: Mutex<LruCache<Ino, (u32, Instant)>>,
    /// Whether attributes that come with a name can be. Before Linux 6.14, a reply may bring them back
    /// with an inode that was evicted since.
    pub can_be_recalled: AtomicBool,
}

impl Lookups {
    pub fn new() -> Self {
        Self { counts: LruCache::new(REMEMBERED).into(), can_be_recalled: false.into() }
    }

    /// Counts one, and returns whether there are many.
    fn note(&self, &Attr { ino, kind, .. }: &Attr) -> bool {
        let many = if kind == Kind::Directory { DIRECTORY_LOOKUPS } else { FILE_LOOKUPS };
        let (mut lookups, now) = (self.counts.lock(), Instant::now());
        let (count, last) = lookups.get_or_insert_mut(ino, || (0, now));
        (*count, *last) = (if now - *last < PAUSE { many.min(*count + 1) } else { 1 }, now);
        *count == many
    }
}

/// The proxy clears these bits at a write, and the kernel is not told.
fn has_set_id(attr: &Attr) -> bool {
    attr.kind == Kind::File && u32::from(attr.mode) & (libc::S_ISUID | libc::S_ISGID) != 0
}

impl Volume {
    pub fn follow_recalls(&self, device: OwnedFd) {
        self.proxy.on_recall(move |ino| recall::attributes(&device, ino));
    }

    pub fn with_attr_lifetime(&self, attr: Attr) -> Cached<Attr> {
        let lifetime = if has_set_id(&attr) { Duration::ZERO } else { self.proxy.lend_attr(&attr) };
        Cached { attr: lifetime, ..Cached::not(attr) }
    }

    pub fn with_lookup_lifetimes(&self, dir: Ino, name: &[u8], attr: Attr) -> Cached<Attr> {
        let is_heavy = !has_set_id(&attr) && self.lookups.note(&attr);
        let name = if is_heavy { self.proxy.lend_name(dir, name, &attr) } else { Duration::ZERO };
        if attr.kind != Kind::Directory && !name.is_zero() {
            Cached { value: attr, name, attr: name }
        } else if self.lookups.can_be_recalled.load(Ordering::Relaxed) {
            Cached { name, ..self.with_attr_lifetime(attr) }
        } else {
            Cached { name, ..Cached::not(attr) }
        }
    }

    pub fn with_listing_lifetimes(&self, dir: Ino, entry: DirEntry) -> Cached<DirEntry> {
        let can_last = |attr: &Attr| attr.kind != Kind::Directory && !has_set_id(attr);
        let lend = |attr| self.proxy.lend_name(dir, &entry.name, &attr);
        let lifetime = entry.attr.filter(can_last).map(lend).unwrap_or_default();
        Cached { value: entry, name: lifetime, attr: lifetime }
    }
}
