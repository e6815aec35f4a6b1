//! A mount's part in collecting garbage. `upkeep::collect` has the collector's, and the argument.
//!
//! Each partition has a *fence*, and a commit of blocks is conditional on it. While a collection
//! marks, such a commit also leaves a list of the blocks that it adds. When the marking is over, the mount
//! *pins* what its sessions hold. A session that missed a collection stores its blocks again.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::RwLock;
use tokio::time::sleep;
use weftfs_kvstore::{Batch, Key, Outcome, Record};

use crate::Ino;
use crate::content::{Content, Link, restore};
use crate::error::Result;
use crate::format::keys::{self, Keep};
use crate::format::{Stored, encode};
use crate::local::Local;
use crate::records::{Versioned, get, parse};

pub(crate) const LOOK_PAUSE: Duration = Duration::from_secs(1);
const DRAIN_PAUSE: Duration = Duration::from_millis(10);
const LINKS_A_RECORD: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    #[default]
    Closed,
    Marking,
    Pinning,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fence {
    /// That of the last collection to begin.
    pub epoch: u64,
    pub phase: Phase,
    /// That of the last one that may have deleted something.
    pub swept: u64,
}

impl Stored for Fence {
    const WHAT: &str = "the state of collection";
}

/// What a mount keeps for this.
#[derive(Default)]
pub(crate) struct Fences {
    /// By partition, as last read.
    known: Mutex<HashMap<u16, Versioned<Fence>>>,
    /// No collection up to this epoch takes a block from a session that begins now.
    vouched: AtomicU64,
    /// Each call holds a clone of the one that it began under.
    calls: Mutex<Arc<()>>,
    /// Held for reading while blocks pass from one session to another.
    pub copies: RwLock<()>,
}

impl Fences {
    pub fn vouched(&self) -> u64 {
        self.vouched.load(Ordering::SeqCst)
    }

    /// To be held for as long as a call lasts.
    pub fn enter(&self) -> impl Sized + use<> {
        self.calls.lock().clone()
    }

    /// Waits for the calls that have begun, and holds up none.
    async fn drain(&self) {
        let earlier = Arc::downgrade(&std::mem::take(&mut *self.calls.lock()));
        while earlier.strong_count() > 0 {
            sleep(DRAIN_PAUSE).await;
        }
    }
}

/// Pins for each collection, for as long as the proxy lives.
pub(crate) async fn follow(local: Weak<Local>) {
    let mut pinned = 0;
    loop {
        sleep(LOOK_PAUSE).await;
        let Some(local) = local.upgrade() else { return };
        let round = async {
            if let Some(fence) = local.look().await?
                && fence.phase == Phase::Pinning
                && fence.epoch > pinned
                && local.pin(&fence).await?
            {
                pinned = fence.epoch;
            }
            Result::Ok(())
        };
        if let Err(error) = round.await {
            tracing::debug!("cannot follow the collection of garbage: {error}");
        }
    }
}

impl Local {
    /// Reads the first fence. An iblock that is read after its marking has only blocks that stay.
    pub async fn look(&self) -> Result<Option<Versioned<Fence>>> {
        let [record, features] = get(&*self.background, [keys::fence(0), keys::features()]).await?;
        self.note_features(features)?;
        let Some(fence) = parse::<Fence>(record)? else { return Ok(None) };
        let marked = if fence.phase == Phase::Pinning { fence.epoch } else { fence.swept };
        if marked > self.fences.vouched() {
            self.fences.drain().await;
            self.fences.vouched.fetch_max(marked, Ordering::SeqCst);
        }
        Ok(Some(fence))
    }

    /// Returns whether it was in time.
    async fn pin(&self, fence: &Versioned<Fence>) -> Result<bool> {
        let keep = async |what: Keep, links: &[Link]| {
            let mut batch = Batch::default();
            batch.expect(keys::fence(0), Some(fence.version));
            batch.put(keys::keep(0, fence.epoch, what), encode(&links));
            Result::Ok(self.background.commit(batch).await? != Outcome::Conflict)
        };
        let (sessions, links) = {
            let _no_copies = self.fences.copies.write().await;
            let (sessions, mut links) = (self.sessions.all(), Vec::new());
            for session in &sessions {
                links.append(&mut session.links().await);
            }
            (sessions, links)
        };
        for some in links.chunks(LINKS_A_RECORD) {
            if !keep(Keep::Unique(self.unique()), some).await? {
                return Ok(false);
            }
        }
        sessions.into_iter().for_each(|session| session.vouch(fence.swept, fence.epoch));
        // A read may still be at a content that its session has left.
        self.fences.drain().await;
        keep(Keep::Pinned(self.id), &[]).await
    }

    pub fn fence_key(&self, ino: Ino) -> Key {
        keys::fence(keys::partition(ino) % self.records.partitions())
    }

    pub async fn read_fence(&self, ino: Ino) -> Result<()> {
        let [record] = get(&*self.records, [self.fence_key(ino)]).await?;
        self.note_fence(ino, record)
    }

    /// Takes what was read at [`Self::fence_key`].
    pub fn note_fence(&self, ino: Ino, record: Option<Record>) -> Result<()> {
        let (partition, mut known) = (self.fence_key(ino).partition, self.fences.known.lock());
        match parse(record)? {
            Some(fence) => known.insert(partition, fence),
            None => known.remove(&partition),
        };
        Ok(())
    }

    /// Makes `batch`, which puts `new` in the place of `old`, safe from every collection. `vouched` is
    /// the session's. Returns the epoch that `new` can be vouched for with once that is applied.
    pub async fn pass_fence(
        &self,
        batch: &mut Batch,
        ino: Ino,
        [old, new]: [&Content; 2],
        vouched: u64,
    ) -> Result<u64> {
        let (key, links) = (self.fence_key(ino), new.links());
        if links.is_empty() {
            return Ok(vouched);
        }
        let known = self.fences.known.lock().get(&key.partition).cloned();
        let fence = known.as_ref().map_or(Fence::default(), |it| it.value);
        if fence.phase != Phase::Closed {
            // On an eventual volume `old` may be a sibling that the collection never meets.
            let covered = if self.is_eventual { Vec::new() } else { old.links() };
            let added: Vec<_> = links.iter().filter(|link| !covered.contains(link)).collect();
            if !added.is_empty() {
                batch.put(
                    keys::keep(key.partition, fence.epoch, Keep::Unique(self.unique())),
                    encode(&added),
                );
            }
        }
        batch.expect(key, known.map(|it| it.version));
        if fence.swept > vouched {
            restore(&self.dblocks, links, old.links()).await?;
        }
        Ok(vouched.max(fence.swept))
    }
}
