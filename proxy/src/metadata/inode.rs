//! An inode's attributes, put together from its records.

use weftfs_kv_client::{Key, Record};

use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Entry, Iblock, Versioned, parse};
use crate::{Attr, Error, Ino, Kind, MAX_NAME_BYTES, Timestamp};

/// Lays a mount's uncommitted changes over the attributes of an inode that is not a directory.
pub(crate) trait Overlay: Sync {
    /// The attributes to report, given an iblock that has just been read or written.
    fn attr(&self, ino: Ino, iblock: Versioned<Iblock>) -> Attr;
}

/// The overlay of a caller that has no open files.
pub(crate) struct Committed;

impl Overlay for Committed {
    fn attr(&self, ino: Ino, iblock: Versioned<Iblock>) -> Attr {
        iblock.attr(ino)
    }
}

pub(crate) struct Inode {
    pub ino: Ino,
    pub iblock: Versioned<Iblock>,
    /// When a directory's entries last changed, if that was after its mtime was last set.
    pub modified: Option<Timestamp>,
    subdirectories: u32,
}

impl Inode {
    pub fn keys(ino: Ino) -> [Key; 3] {
        [Part::Iblock, Part::Modified, Part::Subdirectories].map(|part| part.of(ino))
    }

    /// How many of its [`Self::keys`] one of this kind can have records at.
    pub fn key_count(kind: Kind) -> usize {
        if kind == Kind::Directory { 3 } else { 1 }
    }

    /// The committed attributes.
    pub fn attr(&self) -> Attr {
        let mut attr = self.iblock.attr(self.ino);
        attr.links = attr.links.saturating_add(self.subdirectories);
        if let Some(modified) = self.modified {
            (attr.mtime, attr.ctime) = (modified, modified.max(attr.ctime));
        }
        attr
    }

    pub fn parse(ino: Ino, records: [Option<Record>; 3]) -> Result<Option<Self>> {
        let [iblock, modified, subdirectories] = records;
        let modified = parse::<Timestamp>(modified)?.map(|time| time.value);
        let subdirectories = subdirectories.map_or(0, |it| it.counter().try_into().unwrap_or(0));
        Ok(parse(iblock)?.map(|iblock| Self { ino, iblock, modified, subdirectories }))
    }
}

pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::BadName)
    } else {
        Ok(())
    }
}

/// The entry for `name`, from the record at its key.
pub(super) fn entry_named(name: &[u8], record: Option<Record>) -> Result<Versioned<Entry>> {
    parse::<Entry>(record)?.filter(|entry| entry.name == name).ok_or(Error::NotFound)
}

/// What a new entry for `name` would replace.
pub(super) fn occupant(name: &[u8], record: Option<Record>) -> Result<Option<Versioned<Entry>>> {
    match parse::<Entry>(record)? {
        Some(entry) if entry.name != name => Err(Error::NameCollision),
        entry => Ok(entry),
    }
}

/// The iblock of a directory that can take entries.
pub(crate) fn live_directory(record: Option<Record>) -> Result<Versioned<Iblock>> {
    let iblock = parse::<Iblock>(record)?.filter(|it| it.links > 0).ok_or(Error::NotFound)?;
    if iblock.is_directory() { Ok(iblock) } else { Err(Error::NotDirectory) }
}
