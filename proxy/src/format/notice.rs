//! The notices that a batch announces to those who watch the volume.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Entry, Iblock, Stored};
use crate::{Ino, Kind, Timestamp};

/// A directory, and a name in it.
pub(crate) type Spot = (Ino, Bytes);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum What {
    Created,
    /// A further name.
    Linked,
    Removed,
    MovedFrom(Spot),
    Written,
    Changed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub what: What,
    pub ino: Ino,
    pub kind: Kind,
    /// For a change of the inode itself the name is empty, as a mount doesn't know it, and the directory is a guess.
    pub spot: Spot,
    /// How many names it has, for a change of the inode itself.
    pub links: u32,
    pub time: Timestamp,
}

impl Stored for Vec<Notice> {
    const WHAT: &str = "a notice of a change";
}

impl Notice {
    pub fn of(what: What, dir: Ino, Entry { name, ino, kind }: &Entry) -> Self {
        Self {
            what,
            ino: *ino,
            kind: *kind,
            spot: (dir, name.clone()),
            links: 0,
            time: Timestamp::now(),
        }
    }

    pub fn of_inode(what: What, ino: Ino, iblock: &Iblock) -> Self {
        let entry = Entry { name: Bytes::new(), ino, kind: iblock.kind };
        Self { links: iblock.links, ..Self::of(what, iblock.parent, &entry) }
    }
}
