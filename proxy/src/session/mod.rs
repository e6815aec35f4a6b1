//! Open files. A session belongs to a mount and an inode, as the kernel's pages do.
//!
//! With close-to-open a session reads the content that it last caught up with, under a draft of its
//! own writes. Without, the draft is committed before the write returns, and each read begins with
//! the iblock. A commit lays the draft over whatever has been committed meanwhile.

mod commit;
mod failure;
mod handles;
mod locking;
mod pages;
mod read;
mod receipts;
mod reservation;
mod state;
mod stream;
mod table;
mod timer;
mod write;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::{MutexGuard, Notify};

pub(crate) use self::locking::mend_tables;
#[cfg(test)]
pub(crate) use self::receipts::Receipt;
pub(crate) use self::receipts::expire_receipts;
use self::state::{State, Summary};
pub(crate) use self::table::{Hold, Table};
pub(crate) use self::timer::commit_when_due;
use crate::Ino;
use crate::content::Link;
use crate::dblocks::Uploads;
use crate::format::Iblock;
use crate::records::Versioned;

const COMMITS_AT_ONCE: usize = 32;

pub(crate) struct Session {
    pub ino: Ino,
    /// Held over requests to the cluster, so what `stat` needs of it is also in `summary`.
    state: tokio::sync::Mutex<State>,
    /// `None` until the file's first open has read it.
    summary: Mutex<Option<Summary>>,
    /// The newest that this mount has seen, whose content the session may not be reading.
    latest: Mutex<Option<Versioned<Iblock>>>,
    /// No collection of garbage up to this epoch has taken a block of its content or draft.
    vouched: AtomicU64,
    uploads: Uploads,
    unlocked: Notify,
    /// Shared by the mount's sessions: what their drafts weigh together.
    draft_bytes: Arc<AtomicUsize>,
}

impl Session {
    pub async fn lock(&self) -> Guard<'_> {
        Guard { session: self, state: self.state.lock().await }
    }

    pub fn latest(&self) -> Option<Versioned<Iblock>> {
        self.latest.lock().clone()
    }

    /// Notes an iblock, and returns the newest one known.
    pub fn observe(&self, iblock: Versioned<Iblock>) -> Versioned<Iblock> {
        let mut latest = self.latest.lock();
        // On an eventual volume a sibling may bring later content under the same version.
        let age = |it: &Versioned<Iblock>| (it.version, it.content.stamp);
        latest.take_if(|known| age(known) < age(&iblock));
        latest.get_or_insert(iblock).clone()
    }

    /// All that it may read or commit.
    pub async fn links(&self) -> Vec<Link> {
        let state = self.lock().await;
        let mut links = state.base.links();
        let latest = self.latest().filter(|it| it.content != state.base);
        links.extend(latest.iter().flat_map(|it| it.content.links()));
        links.extend(state.pending.iter().flat_map(|it| it.draft.links()));
        links.extend(state.doubt().iter().flat_map(|it| it.new.content.links()));
        links.extend(state.pages.links());
        links.dedup();
        links
    }

    /// Notes that it is pinned for `epoch`, which is no help if it has missed `swept`.
    pub fn vouch(&self, swept: u64, epoch: u64) {
        let raise = |old: u64| (old >= swept).then_some(old.max(epoch));
        let _ = self.vouched.fetch_update(Ordering::SeqCst, Ordering::SeqCst, raise);
    }

    fn summary(&self) -> Option<Summary> {
        *self.summary.lock()
    }

    fn weight_bytes(&self) -> usize {
        self.summary().map_or(0, |summary| summary.weight_bytes)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.draft_bytes.fetch_sub(self.weight_bytes(), Ordering::Relaxed);
    }
}

/// A session's state, locked. Its changes show in the summary once it is dropped.
pub(crate) struct Guard<'a> {
    session: &'a Session,
    state: MutexGuard<'a, State>,
}

impl Guard<'_> {
    fn publish(&self) {
        let summary = self.state.summary();
        let old = std::mem::replace(&mut *self.session.summary.lock(), summary);
        let [old, new] = [old, summary].map(|it| it.map_or(0, |it| it.weight_bytes));
        self.session.draft_bytes.fetch_add(new.wrapping_sub(old), Ordering::Relaxed);
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.publish();
    }
}

impl Deref for Guard<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Guard<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}
