//! What differs between a strong namespace and a convergent one.
//!
//! On a linearizable or sequential volume a batch is atomic and its conditions exclude other mounts,
//! so the namespace is always consistent: it is *strong*. `convergent.rs` has the strategy for an
//! eventual volume.

use std::sync::Arc;

use async_trait::async_trait;
use weftfs_kv_client::{Batch, Consistency, Key, Record, RecordStore, Version};

use super::convergent::Convergent;
use super::{Metadata, get};
use crate::error::Result;
use crate::format::keys::Place;
use crate::format::{Content, Link, MAX_COUNTED_INO, keys};
use crate::store::Store;
use crate::{Error, Ino};

/// How many inode serial numbers a mount takes at a time.
pub(super) const SERIALS_AT_ONCE: u64 = 4096;
/// A serial number must leave room in an inode number for a partition and a snapshot.
const MAX_SERIAL: i64 = ((MAX_COUNTED_INO >> 8) - SERIALS_AT_ONCE) as i64;

/// Whom a mount's file locks exclude.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locking {
    /// Only the users of that mount.
    Local,
    /// All mounts, through the file's lock table.
    Shared,
    /// All mounts, and one that locks often may reserve the file.
    Reservable,
}

/// The rules of one kind of namespace.
#[async_trait]
pub(crate) trait Strategy: Send + Sync {
    /// The volume's records, as operations are to read and write them.
    fn records(&self, store: Arc<dyn Store>) -> Arc<dyn RecordStore>;

    /// A batch that takes [`SERIALS_AT_ONCE`] unused serial numbers, and the first of those.
    async fn reserve_serials(&self, metadata: &Metadata) -> Result<(Batch, u64)>;

    /// Where a name is recorded with its inode, if it is.
    fn claim(&self, ino: Ino, place: Place) -> Option<Key>;

    /// Adds what must come first in the batch that renames `ino`.
    fn begin_rename(&self, batch: &mut Batch, ino: Ino);

    /// Decides on an unchanged entry whose inode was missing in `reads` reads. `Ok` means read again.
    fn on_dangling_entry(&self, ino: Ino, reads: u32) -> Result<()>;

    /// The version that a rename expects of a target entry that was read but led to no inode.
    fn dangling_target(&self, read: Option<Version>) -> Option<Version>;

    /// Adds the conditions under which an orphan may be deleted.
    fn guard_reaping(&self, batch: &mut Batch, ino: Ino);

    /// Gives new content the stamp `rising`, if concurrent contents are ordered by their stamps.
    fn order_content(&self, content: &mut Arc<Content>, rising: u64);

    /// The blocks of a committed content that a running collection is sure to mark.
    fn marked_links(&self, committed: &Content) -> Vec<Link>;

    /// Whether a session must read the iblock before it merges into it, rather than only after a conflict.
    fn reads_before_merge(&self) -> bool;

    /// Whether a batch takes effect whole, at one instant. Only then does a receipt in it prove the
    /// rest, and can the store take a snapshot. Otherwise a snapshot is a clone of the tree.
    fn has_atomic_batches(&self) -> bool;

    /// Whether a key can have siblings, which scans must fetch and a healer must resolve.
    fn has_siblings(&self) -> bool;

    fn locking(&self) -> Locking;
}

pub(super) fn strategy_for(consistency: Consistency) -> Box<dyn Strategy> {
    match consistency {
        Consistency::Eventual(quorums) => Box::new(Convergent { read_quorum: quorums.r() }),
        // A sequential read may be old, and only the swap of the lock table brings a mount up to date.
        Consistency::Sequential => Box::new(Strong { locking: Locking::Shared }),
        _ => Box::new(Strong { locking: Locking::Reservable }),
    }
}

struct Strong {
    locking: Locking,
}

#[async_trait]
impl Strategy for Strong {
    fn records(&self, store: Arc<dyn Store>) -> Arc<dyn RecordStore> {
        store
    }

    async fn reserve_serials(&self, metadata: &Metadata) -> Result<(Batch, u64)> {
        let [counter] = get(&*metadata.records, [keys::serials()]).await?;
        let taken = counter.as_ref().map_or(0, Record::counter);
        if !(0..MAX_SERIAL).contains(&taken) {
            return Err(Error::Damaged("the count of inode numbers".to_owned()));
        }
        let mut batch = Batch::default();
        batch.expect(keys::serials(), counter.map(|record| record.version));
        batch.add(keys::serials(), SERIALS_AT_ONCE as i64);
        Ok((batch, taken as u64 + 1))
    }

    fn claim(&self, _: Ino, _: Place) -> Option<Key> {
        None
    }

    fn begin_rename(&self, _: &mut Batch, _: Ino) {}

    fn on_dangling_entry(&self, ino: Ino, reads: u32) -> Result<()> {
        if reads < 3 { Ok(()) } else { Err(Error::Damaged(ino.to_string())) }
    }

    /// The entry was removed between the two reads.
    fn dangling_target(&self, _: Option<Version>) -> Option<Version> {
        None
    }

    fn guard_reaping(&self, _: &mut Batch, _: Ino) {}

    fn order_content(&self, _: &mut Arc<Content>, _: u64) {}

    fn marked_links(&self, committed: &Content) -> Vec<Link> {
        committed.links()
    }

    fn reads_before_merge(&self) -> bool {
        false
    }

    fn has_atomic_batches(&self) -> bool {
        true
    }

    fn has_siblings(&self) -> bool {
        false
    }

    fn locking(&self) -> Locking {
        self.locking
    }
}
