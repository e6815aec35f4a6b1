//! Finding out whether a commit that got no answer was applied, so that its draft lands just once.
//!
//! The iblock can't tell, as another mount may have replaced it since. So the commit also puts a
//! *receipt*: a record of this mount's own, with the stamp of the new content. A mount has as many in
//! a partition as it has had commits under way there at once, and uses them again.
//!
//! An eventual volume has none, as its replicas get a batch's records one by one.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use weftfs_kvstore::{Batch, Key, RecordStore};

use super::Guard;
use crate::content::Draft;
use crate::error::Result;
use crate::format::{Iblock, Stored, decode, encode, keys};
use crate::lease::{self, RENEWAL};
use crate::local::Local;
use crate::namespace::swap;
use crate::records::{Scan, Versioned, get, parse};
use crate::{Ino, Timestamp};

/// How long the receipts of a mount without a lease are kept. It may only be cut off.
const RETENTION: Duration = Duration::from_hours(30 * 24);

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub stamp: u64,
    pub time: Timestamp,
}

impl Stored for Receipt {
    const WHAT: &str = "the receipt of a commit";
}

/// The keys of a mount's receipts in one partition.
#[derive(Default)]
struct Slots {
    count: u64,
    /// Those to which no commit is on its way.
    free: Vec<Key>,
}

/// By partition.
#[derive(Default)]
pub(super) struct Receipts(Mutex<BTreeMap<u16, Slots>>);

impl Receipts {
    fn give_back(&self, key: Key) {
        self.0.lock().entry(key.partition).or_default().free.push(key);
    }
}

/// A commit that was sent, and whose outcome is not known. Until it is, its draft takes only pages.
pub(super) struct Doubt {
    old: Versioned<Iblock>,
    pub new: Iblock,
    receipt: Option<Key>,
    /// Whether the draft has taken pages since. It is then committed again whatever the outcome was.
    pub is_outdated: bool,
}

impl Local {
    /// Adds a receipt to `batch`, which puts `new` in the place of `old`.
    pub(super) fn doubt(
        &self,
        batch: &mut Batch,
        ino: Ino,
        (old, new): (Versioned<Iblock>, Iblock),
    ) -> Box<Doubt> {
        let receipt = (!self.is_eventual).then(|| {
            let partition = keys::partition(ino) % self.records.partitions();
            let mut all = self.sessions.receipts.0.lock();
            let slots = all.entry(partition).or_default();
            let key = slots.free.pop().unwrap_or_else(|| {
                slots.count += 1;
                keys::receipt(partition, self.id, slots.count)
            });
            let receipt = Receipt { stamp: new.content.stamp, time: Timestamp::now() };
            batch.put(key.clone(), encode(&receipt));
            key
        });
        Doubt { old, new, receipt, is_outdated: false }.into()
    }

    /// The commit has been applied, or never will be.
    pub(super) fn end_doubt(&self, state: &mut Guard<'_>) -> Option<Iblock> {
        let doubt = state.pending.as_mut()?.doubt.take()?;
        doubt.receipt.into_iter().for_each(|key| self.sessions.receipts.give_back(key));
        Some(doubt.new)
    }

    /// Ends the draft if its last commit was applied, and otherwise makes sure that it never is.
    pub(super) async fn resolve_doubt(&self, state: &mut Guard<'_>) -> Result<()> {
        let Some(doubt) = state.doubt() else { return Ok(()) };
        let (ino, stamp) =
            (state.session.ino, Some(doubt.new.content.stamp).filter(|_| !doubt.is_outdated));
        let Some(key) = doubt.receipt.clone() else {
            let latest = state.session.observe(self.iblock(ino).await?);
            self.end_doubt(state);
            if let Some(pending) =
                state.pending.as_mut().filter(|_| Some(latest.content.stamp) == stamp)
            {
                // It may be on too few replicas, so the same content is committed once more.
                pending.draft = Draft::default();
                state.pages.end_draft();
                state.stand_on(&latest);
            }
            return Ok(());
        };
        // Whether this is applied or not, the iblock no longer has the version that the commit expects.
        let mut batch = Batch::default();
        swap(&mut batch, ino, &doubt.old, &doubt.old);
        let _ = self.records.commit(batch).await?;
        let [receipt] = get(&*self.records, [key]).await?;
        let receipt = parse::<Receipt>(receipt)?.filter(|it| Some(it.stamp) == stamp);
        if let Some((value, receipt)) = self.end_doubt(state).zip(receipt) {
            self.note_commit(state, Versioned { version: receipt.version, value });
        }
        Ok(())
    }

    /// For a mount that ends. Those that can't be deleted now expire.
    pub(crate) async fn delete_receipts(&self) {
        let all = std::mem::take(&mut *self.sessions.receipts.0.lock());
        let deletions = all.into_iter().map(|(partition, slots)| {
            let mut batch = Batch::default();
            for slot in 1..=slots.count {
                batch.delete(keys::receipt(partition, self.id, slot));
            }
            self.background.commit(batch)
        });
        let _ = timeout(RENEWAL, join_all(deletions)).await;
    }
}

/// Deletes the receipts that dead mounts have left.
pub(crate) async fn expire_receipts(store: &dyn RecordStore, now: Timestamp) -> Result<()> {
    let alive: Vec<_> = lease::list(store).await?.iter().map(|lease| lease.mount).collect();
    for partition in 0..store.partitions() {
        let mut scan = Scan::of(keys::receipts(partition));
        while let Some(page) = scan.next(store).await? {
            let mut batch = Batch::default();
            for (key, record) in page {
                let age = decode::<Receipt>(&record.value).ok().and_then(|it| now.since(it.time));
                let is_dead = keys::receipt_owner(&key).is_some_and(|it| !alive.contains(&it));
                if is_dead && age.is_some_and(|age| age > RETENTION) {
                    batch.expect(key.clone(), Some(record.version)).delete(key);
                }
            }
            if !batch.mutations.is_empty() {
                let _ = store.commit(batch).await?;
            }
        }
    }
    Ok(())
}
