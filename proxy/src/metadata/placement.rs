//! Inode placement: the number of a new inode, and so its partition.
//!
//! An inode number is a *serial number*, which no two inodes share, and a partition. A file goes to
//! its directory's partition, so that one Raft group creates and unlinks it. Directories are spread
//! over all partitions, except those of a tree that is being unpacked: in its parent's partition a
//! directory takes one commit instead of three, and the tree's inodes are prefetched together.

use std::ops::Range;

use parking_lot::Mutex;

use super::strategy::SERIALS_AT_ONCE;
use super::{Metadata, Plan};
use crate::error::Result;
use crate::format::keys;
use crate::{Ino, Kind};

/// A directory may stay with a parent that is at most this many inodes older.
const TREE_INODES: u64 = 1024;

#[derive(Default)]
pub(crate) struct Placement {
    /// The serial numbers that this mount has reserved and not used. Zero is the root's.
    serials: Mutex<Range<u64>>,
    /// The parent of the last new inode, if that inode is a directory.
    last_mkdir: Mutex<Option<Ino>>,
}

impl Placement {
    pub async fn number(&self, metadata: &Metadata, dir: Ino, kind: Kind) -> Result<Ino> {
        let (serial, is_directory) = (self.serial(metadata).await?, kind == Kind::Directory);
        let earlier = std::mem::replace(&mut *self.last_mkdir.lock(), is_directory.then_some(dir));
        let is_young = dir != Ino::ROOT && serial.wrapping_sub(keys::serial(dir)) <= TREE_INODES;
        // Subdirectories that are made one after the other are likely to be filled side by side.
        let stays = !is_directory || (is_young && earlier != Some(dir));
        let spread = (serial % u64::from(metadata.records.partitions().clamp(1, 256))) as u16;
        Ok(keys::ino(serial, if stays { keys::partition(dir) } else { spread }))
    }

    async fn serial(&self, metadata: &Metadata) -> Result<u64> {
        loop {
            if let Some(serial) = self.serials.lock().next() {
                return Ok(serial);
            }
            if let Some(first) = metadata.committer.run(|_| self.plan_refill(metadata)).await? {
                *self.serials.lock() = first..first + SERIALS_AT_ONCE;
            }
        }
    }

    async fn plan_refill(&self, metadata: &Metadata) -> Result<Plan<Option<u64>>> {
        // A conflict may have been with another call of this mount.
        if !self.serials.lock().is_empty() {
            return Ok(Plan::Done(None));
        }
        let (batch, first) = metadata.strategy.reserve_serials(metadata).await?;
        Ok(Plan::commit(batch, &[], move |_, _| Some(first)))
    }
}
