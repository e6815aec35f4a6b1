//! An inode's attributes, put together from its records and this mount's session.

use weftfs_kvstore::{Key, Record};

use crate::error::Result;
use crate::format::Iblock;
use crate::format::keys::Part;
use crate::local::Local;
use crate::records::{Versioned, get, parse};
use crate::{Attr, Error, Ino, Kind, Timestamp};

pub(super) struct Inode {
    pub ino: Ino,
    pub iblock: Versioned<Iblock>,
    /// Of a directory whose entries have changed since its mtime was last set.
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

    /// As they are committed.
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

impl Local {
    /// One that is not a directory, if its iblock is leased.
    pub(super) fn leased_file(&self, ino: Ino) -> Result<Option<Inode>> {
        let record = self.leases.as_ref().and_then(|it| it.peek(&Part::Iblock.of(ino))).flatten();
        Ok(Inode::parse(ino, [record, None, None])?.filter(|it| !it.iblock.is_directory()))
    }

    pub(super) async fn inode(&self, ino: Ino) -> Result<Inode> {
        if let Some(inode) = self.leased_file(ino)? {
            return Ok(inode);
        }
        Inode::parse(ino, get(&*self.records, Inode::keys(ino)).await?)?.ok_or(Error::Stale)
    }

    pub async fn iblock(&self, ino: Ino) -> Result<Versioned<Iblock>> {
        let [record] = get(&*self.records, [Part::Iblock.of(ino)]).await?;
        parse(record)?.ok_or(Error::Stale)
    }

    pub(super) fn attr_of(&self, inode: Inode) -> Attr {
        if !inode.iblock.is_directory() {
            return self.sessions.attr(inode.ino, inode.iblock, self.options.close_to_open);
        }
        let attr = inode.attr();
        self.hints.directories.lock().put(inode.ino, inode.iblock);
        attr
    }
}
