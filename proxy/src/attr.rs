//! Inodes as a caller sees them.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// An inode number. None is ever used twice in a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    /// The volume's top directory.
    pub const ROOT: Self = Self(1);
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "inode {}", self.0)
    }
}

/// The type of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "these are the POSIX file types")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// An instant, to the nanosecond, on either side of 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    seconds: i64,
    /// Counts forward from `seconds`, whatever their sign.
    nanos: u32,
}

const NANOS_PER_SECOND: i128 = 1_000_000_000;

impl Timestamp {
    /// This machine's clock.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// `None` if it is before that.
    pub(crate) fn since(self, earlier: Self) -> Option<Duration> {
        SystemTime::from(self).duration_since(earlier.into()).ok()
    }

    /// Since 1970, and at least one.
    pub(crate) fn nanos(self) -> u64 {
        self.since(Self::default()).map_or(0, |it| it.as_nanos() as u64).max(1)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(NANOS_PER_SECOND) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(Timestamp { seconds, nanos }: Timestamp) -> Self {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second = if seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second.checked_add(Duration::from_nanos(nanos.into())).unwrap_or(second)
    }
}

/// What `stat` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attr {
    /// Which inode.
    pub ino: Ino,
    /// Its type.
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    /// Zero once its last name is gone.
    pub links: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// In bytes.
    pub size: u64,
    /// The bytes that are not in holes.
    pub allocated: u64,
    /// The number of a device.
    pub device: u32,
    /// As last set. Reading doesn't move it.
    pub atime: Timestamp,
    /// The last change of content.
    pub mtime: Timestamp,
    /// The last change of content or attributes.
    pub ctime: Timestamp,
    /// Its creation.
    pub btime: Timestamp,
}

/// The attributes to set. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is the field of `Attr` with its name")]
pub struct AttrChanges {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
}

/// The flags of `chattr`, which only files and directories have. Even root must clear one to get past it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct InodeFlags {
    /// Its bytes, entries, names and attributes can't change.
    pub is_immutable: bool,
    /// As `is_immutable`, but bytes can be appended and entries added.
    pub is_append_only: bool,
}

/// An inode to be made. In a set-group-id directory it takes the directory's group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NewInode {
    /// Its type.
    pub kind: Kind,
    /// What is asked for.
    pub mode: u16,
    /// The bits to take from that, unless the directory has a default access control list.
    pub umask: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// For a device.
    pub device: u32,
    /// For a symbolic link.
    pub target: Bytes,
}

impl NewInode {
    /// One with no umask, no device number and no target.
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32) -> Self {
        Self { kind, mode, umask: 0, uid, gid, device: 0, target: Bytes::new() }
    }
}

/// One name of a listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DirEntry {
    /// Any bytes but '/' and zero.
    pub name: Bytes,
    /// What it names.
    pub ino: Ino,
    /// The type of that.
    pub kind: Kind,
    /// Continues the listing after this entry, even if it is deleted.
    pub cursor: u64,
    /// If attributes were asked for.
    pub attr: Option<Attr>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_of_any_sign_come_back_exactly() {
        for (seconds, nanos) in [(0, 0), (-1, 1), (-1, 0), (i64::MIN, 0), (i64::MAX, 999_999_999)] {
            let stamp = Timestamp { seconds, nanos };
            assert_eq!(Timestamp::from(SystemTime::from(stamp)), stamp);
        }
        let earlier = Timestamp::from(UNIX_EPOCH - Duration::from_millis(1200));
        assert_eq!(earlier, Timestamp { seconds: -2, nanos: 800_000_000 });
    }
}
