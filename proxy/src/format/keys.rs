//! The key of every record. Numbers are big-endian.
//!
//! | Key | Partition | Value |
//! | --- | --- | --- |
//! | `s` | 0 | the superblock |
//! | `a` | 0 | a counter: the inode serial numbers handed out |
//! | `m` mount | 0 | a lease |
//! | `n` | each | a counter: the inodes here that have a name |
//! | `i` ino part | the inode's | the iblock, or another [`Part`] of the inode |
//! | `o` ino | the inode's | nothing: the inode has no name |
//! | `e` ino hash | the directory's | an entry |
//!
//! An inode's partition is the low byte of its number.

use weftfs_kvstore::Key;

use super::MountId;
use crate::Ino;

/// Cursors below this are for "." and "..".
pub const FIRST_NAME_HASH: u64 = 3;

#[derive(Clone, Copy)]
pub enum Part {
    Iblock = 0,
    /// When a directory's entries last changed. It is put without a condition.
    Modified = 1,
    /// A counter.
    Subdirectories = 2,
    Xattrs = 3,
    Locks = 4,
    /// A mount that keeps losing the swap of the iblock asks writers to wait.
    Turn = 5,
}

impl Part {
    pub const ALL: [Self; 6] =
        [Self::Iblock, Self::Modified, Self::Subdirectories, Self::Xattrs, Self::Locks, Self::Turn];

    pub fn of(self, ino: Ino) -> Key {
        numbered(partition(ino), b'i', ino.0, &[self as u8])
    }
}

pub fn partition(ino: Ino) -> u16 {
    (ino.0 & 0xff) as u16
}

pub fn ino(serial: u64, partition: u16) -> Ino {
    Ino(serial << 8 | u64::from(partition & 0xff))
}

fn numbered(partition: u16, tag: u8, number: u64, rest: &[u8]) -> Key {
    Key::new(partition, [&[tag], &number.to_be_bytes()[..], rest].concat())
}

/// The number that a key ends with.
pub fn last_number(name: &[u8]) -> Option<u64> {
    name.last_chunk().copied().map(u64::from_be_bytes)
}

pub fn superblock() -> Key {
    Key::new(0, "s")
}

pub fn serials() -> Key {
    Key::new(0, "a")
}

pub fn leases() -> Key {
    Key::new(0, "m")
}

pub fn lease(mount: MountId) -> Key {
    numbered(0, b'm', mount.0, &[])
}

pub fn inode_count(partition: u16) -> Key {
    Key::new(partition, "n")
}

pub fn orphans(partition: u16) -> Key {
    Key::new(partition, "o")
}

pub fn orphan(ino: Ino) -> Key {
    numbered(partition(ino), b'o', ino.0, &[])
}

pub fn entries(dir: Ino) -> Key {
    numbered(partition(dir), b'e', dir.0, &[])
}

/// An entry is keyed by a hash of its name, which fits in the offset of `telldir`. So a listing
/// needs no state, and goes on from the right place whatever was deleted.
pub fn entry(dir: Ino, name: &[u8]) -> Key {
    let hash = blake3::Hasher::new().update(&dir.0.to_be_bytes()).update(name).finalize();
    let hash = last_number(hash.as_bytes()).unwrap_or_default() >> 2;
    numbered(partition(dir), b'e', dir.0, &hash.max(FIRST_NAME_HASH).to_be_bytes())
}
