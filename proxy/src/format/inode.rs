//! The records of inodes and of their names.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weftfs_kv_client::Key;

use super::{Content, Stored, decode, keys};
use crate::error::Result;
use crate::{Attr, AttrChanges, Error, Ino, InodeFlags, Kind, NewInode, Timestamp};

const DIRECTORY_BYTES: u64 = 4096;
pub(crate) const SET_UID: u16 = 0o4000;
pub(crate) const SET_GID: u16 = 0o2000;
pub(crate) const MODE_BITS: u16 = 0o7777;
const GROUP_EXECUTE: u16 = 0o010;
/// The upper half of `device` when its lower half holds flags.
const HAS_FLAGS: u32 = 0xf1a6 << 16;
const IMMUTABLE: u32 = 1;
const APPEND_ONLY: u32 = 2;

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
    /// A device's number, or the flags of a file or directory. Release 0.1.0 keeps those unread.
    pub device: u32,
    /// A directory's parent.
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

    pub fn can_have_flags(&self) -> bool {
        matches!(self.kind, Kind::File | Kind::Directory)
    }

    fn has_flags(&self) -> bool {
        self.can_have_flags() && self.device & !0xffff == HAS_FLAGS
    }

    pub fn flags(&self) -> InodeFlags {
        let has = |bit| self.has_flags() && self.device & bit != 0;
        InodeFlags { is_immutable: has(IMMUTABLE), is_append_only: has(APPEND_ONLY) }
    }

    pub fn with_flags(self, flags: InodeFlags) -> Self {
        let bit = |is_set, bit| if is_set { HAS_FLAGS | bit } else { 0 };
        let bits = bit(flags.is_immutable, IMMUTABLE) | bit(flags.is_append_only, APPEND_ONLY);
        Self { device: if bits != 0 || self.has_flags() { bits } else { self.device }, ..self }
    }

    /// Fails if the flags forbid a change. One that `only_adds` appends bytes or makes an entry.
    pub fn check_flags(&self, only_adds: bool) -> Result<()> {
        let flags = self.flags();
        let is_forbidden = flags.is_immutable || (flags.is_append_only && !only_adds);
        if is_forbidden { Err(Error::Protected) } else { Ok(()) }
    }

    /// The mode after an unprivileged write. Set-group-id on a file that the group can't run grants
    /// nothing, and stays.
    pub fn unprivileged_mode(&self) -> u16 {
        let runnable = self.mode & GROUP_EXECUTE != 0;
        self.mode & !(SET_UID | if runnable { SET_GID } else { 0 })
    }

    /// For a directory, as if it had no other records.
    pub fn attr(&self, ino: Ino) -> Attr {
        let Self { kind, mode, uid, gid, links, atime, mtime, ctime, btime, .. } = *self;
        let device = if self.has_flags() { 0 } else { self.device };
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

/// A name that an inode has lost, on a volume that keeps versions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Former {
    pub name: Bytes,
    pub ino: Ino,
    /// When the name was taken away.
    pub time: Timestamp,
    /// Whether the inode got another for it.
    pub is_moved: bool,
    pub iblock: Iblock,
}

impl Stored for Former {
    const WHAT: &str = "a deleted file's version";

    fn is_sound(&self) -> bool {
        self.iblock.is_sound()
    }
}

/// The inode and the content in a version, a former or an iblock. `None` for any other record.
pub(crate) fn content_of(key: &Key, value: &[u8]) -> Result<Option<(Ino, Arc<Content>)>> {
    Ok(match keys::first_ino(key) {
        Some(_) if keys::is_former(key) => {
            Some(decode(value).map(|it: Former| (it.ino, it.iblock.content))?)
        }
        Some(ino) if keys::is_version(key) || keys::is_iblock(key) => {
            Some((ino, decode::<Iblock>(value)?.content))
        }
        _ => None,
    })
}
