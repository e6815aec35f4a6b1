//! Names and attributes. Each change is one conditional batch, tried again after a conflict.

mod acl;
mod attributes;
mod create;
mod dealing;
mod hints;
mod inode;
mod loans;
mod lookup;
mod neighbours;
mod remove;
mod rename;
mod xattrs;

use weftfs_kvstore::{Batch, Record};

pub(crate) use self::hints::Hints;
use crate::error::Result;
use crate::format::keys::{self, Part, Place};
use crate::format::{Entry, Iblock, encode};
use crate::local::Local;
use crate::records::{Versioned, parse};
use crate::{Error, Ino, Kind, Timestamp};

/// The longest name of a file.
pub const MAX_NAME_BYTES: usize = 255;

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
fn entry_named(name: &[u8], record: Option<Record>) -> Result<Versioned<Entry>> {
    parse::<Entry>(record)?.filter(|entry| entry.name == name).ok_or(Error::NotFound)
}

/// What a new entry for `name` would replace.
fn occupant(name: &[u8], record: Option<Record>) -> Result<Option<Versioned<Entry>>> {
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

impl Local {
    /// Puts an entry, with what that means for its directory.
    pub(crate) fn attach_entry(&self, batch: &mut Batch, dir: Ino, entry: &Entry, now: Timestamp) {
        let place = Place::of(dir, &entry.name);
        batch.put(place.key(), encode(entry));
        if self.is_eventual {
            batch.put(keys::claim(entry.ino, place), encode(entry));
        }
        note_change(batch, dir, entry.kind, 1, now);
    }

    pub(crate) fn detach_entry(
        &self,
        batch: &mut Batch,
        dir: Ino,
        entry: &Versioned<Entry>,
        now: Timestamp,
    ) {
        let place = Place::of(dir, &entry.name);
        batch.expect(place.key(), Some(entry.version)).delete(place.key());
        if self.is_eventual {
            batch.delete(keys::claim(entry.ino, place));
        }
        note_change(batch, dir, entry.kind, -1, now);
    }
}

fn note_change(batch: &mut Batch, dir: Ino, kind: Kind, entries: i64, now: Timestamp) {
    batch.put(Part::Modified.of(dir), encode(&now));
    if kind == Kind::Directory {
        batch.add(Part::Subdirectories.of(dir), entries);
    }
}

/// Replaces an iblock, if it is still as it was read.
pub(crate) fn swap(batch: &mut Batch, ino: Ino, old: &Versioned<Iblock>, new: &Iblock) {
    let key = Part::Iblock.of(ino);
    batch.expect(key.clone(), Some(old.version)).put(key, encode(new));
}
