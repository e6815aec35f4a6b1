//! Which partition a new inode goes to.
//!
//! A file is put with its directory, so that one group makes and unlinks it. Directories are dealt
//! out to all partitions, but for those of a tree that is being unpacked: in its parent's partition a
//! directory takes one commit instead of three, and the tree's inodes are read ahead together.

use crate::error::Result;
use crate::format::keys;
use crate::local::Local;
use crate::{Ino, Kind};

/// A directory may stay with a parent that is at most this many inodes older.
const TREE_INODES: u64 = 1024;

impl Local {
    pub async fn number(&self, dir: Ino, kind: Kind) -> Result<Ino> {
        let (serial, is_directory) = (self.serial().await?, kind == Kind::Directory);
        let earlier = std::mem::replace(&mut *self.hints.mkdir.lock(), is_directory.then_some(dir));
        let is_young = dir != Ino::ROOT && serial.wrapping_sub(keys::serial(dir)) <= TREE_INODES;
        // Siblings that are made one after the other are likely to be filled side by side.
        let stays = !is_directory || (is_young && earlier != Some(dir));
        let dealt = (serial % u64::from(self.records.partitions().clamp(1, 256))) as u16;
        Ok(keys::ino(serial, if stays { keys::partition(dir) } else { dealt }))
    }
}
