//! How a volume is laid out in records and blocks.
//!
//! Every value is a version byte and then a postcard value. Postcard is positional, so any change
//! to a stored type needs a new version.

pub(crate) mod keys;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::content::Content;
use crate::error::Result;
use crate::{Attr, AttrChanges, Error, Ino, Kind, NewInode, Timestamp};

const VERSION: u8 = 1;
const DIRECTORY_BYTES: u64 = 4096;

pub(crate) const SET_UID: u16 = 0o4000;
pub(crate) const SET_GID: u16 = 0o2000;
pub(crate) const MODE_BITS: u16 = 0o7777;
const GROUP_EXECUTE: u16 = 0o010;

/// Without a version: for the wire, whose connection has one.
pub(crate) fn to_bytes(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("plain data always serialises into a vector").into()
}

pub(crate) fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    to_bytes(&(VERSION, value))
}

pub(crate) fn decode<T: Stored>(bytes: &[u8]) -> Result<T> {
    match bytes {
        [VERSION, rest @ ..] => from_bytes(rest).filter(T::is_sound),
        [other, ..] => {
            let what = T::WHAT;
            let found = format!("{what} has format {other}, and this version reads {VERSION}");
            return Err(Error::UnknownFormat(found));
        }
        [] => None,
    }
    .ok_or_else(|| Error::Damaged(T::WHAT.to_owned()))
}

/// A type that is kept in a record or a block.
pub(crate) trait Stored: DeserializeOwned {
    const WHAT: &str;

    /// Whether the invariants hold that code using the value relies on.
    fn is_sound(&self) -> bool {
        true
    }
}

/// Written once, together with the top directory.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub dblock_bytes: u32,
}

impl Stored for Superblock {
    const WHAT: &str = "the volume";
}

/// An inode's record. A directory's entries, mtime and link count are kept apart from it, so that
/// changes to one directory don't conflict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Iblock {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// How many entries name it.
    pub links: u32,
    pub device: u32,
    /// Of a directory.
    pub parent: Ino,
    pub has_xattrs: bool,
    /// Made without a name, and not yet given one.
    pub linkable: bool,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
    pub content: Arc<Content>,
}

impl Stored for Iblock {
    const WHAT: &str = "an iblock";

    fn is_sound(&self) -> bool {
        self.content.is_sound()
    }
}

impl Iblock {
    pub fn new(new: &NewInode, parent: Ino, now: Timestamp) -> Self {
        let target = if new.kind == Kind::Symlink { new.target.clone() } else { Bytes::new() };
        Self {
            kind: new.kind,
            mode: new.mode & MODE_BITS,
            uid: new.uid,
            gid: new.gid,
            links: 1,
            device: new.device,
            parent,
            has_xattrs: false,
            linkable: false,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            content: Content::inline(target).into(),
        }
    }

    /// With all of `changes` but a size.
    pub fn with(self, changes: &AttrChanges) -> Self {
        Self {
            mode: changes.mode.map_or(self.mode, |mode| mode & MODE_BITS),
            uid: changes.uid.unwrap_or(self.uid),
            gid: changes.gid.unwrap_or(self.gid),
            atime: changes.atime.unwrap_or(self.atime),
            mtime: changes.mtime.unwrap_or(self.mtime),
            ..self
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// The mode after an unprivileged write. Set-group-id on a file that the group can't run grants
    /// nothing, and stays.
    pub fn unprivileged_mode(&self) -> u16 {
        let runnable = self.mode & GROUP_EXECUTE != 0;
        self.mode & !(SET_UID | if runnable { SET_GID } else { 0 })
    }

    /// For a directory, as if it had no other records.
    pub fn attr(&self, ino: Ino) -> Attr {
        let Self { kind, mode, uid, gid, links, device, atime, mtime, ctime, btime, .. } = *self;
        let (links, size, allocated) = match kind {
            Kind::Directory => (links.min(1) * 2, DIRECTORY_BYTES, DIRECTORY_BYTES),
            _ => (links, self.content.size, self.content.allocated()),
        };
        Attr {
            ino,
            kind,
            mode,
            links,
            uid,
            gid,
            size,
            allocated,
            device,
            atime,
            mtime,
            ctime,
            btime,
        }
    }
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub name: Bytes,
    pub ino: Ino,
    pub kind: Kind,
}

impl Stored for Entry {
    const WHAT: &str = "a directory entry";
}

impl Stored for Timestamp {
    const WHAT: &str = "a directory's mtime";
}

pub(crate) type Xattrs = BTreeMap<Bytes, Bytes>;

impl Stored for Xattrs {
    const WHAT: &str = "a list of extended attributes";
}

/// A mount's identity: random, and new for each run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct MountId(pub u64);

/// A mount's sign of life.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub mount: MountId,
    /// Counts its renewals.
    pub beat: u64,
    /// The [`fingerprint`] of each inode that it had open when it began this renewal.
    pub open: Vec<u16>,
}

impl Stored for Lease {
    const WHAT: &str = "a mount's lease";
}

/// Short, so that a lease has a bounded size. A clash only puts off the deletion of an orphan.
pub(crate) fn fingerprint(ino: Ino) -> u16 {
    (ino.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16
}
