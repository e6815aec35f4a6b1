//! An inode's attributes, put together from its records and this mount's session.

use weftfs_kvstore::{Key, Record};

use crate::error::Result;
use crate::format::Iblock;
use crate::format::keys::Part;
use crate::local::Local;
use crate::records::{Versioned, get, parse};
use crate::{Attr, Error, Ino, Timestamp};

pub(super) struct Inode {
    pub ino: Ino,
    pub iblock: Versioned<Iblock>,
    /// Of a directory whose entries have changed since its mtime was last set.
    pub modified: Option<Timestamp>,
    subdirectories: u32,
}

impl Inode {
    /// For what is known not to be a directory, the first is enough.
    pub fn keys(ino: Ino) -> [Key; 3] {
        [Part::Iblock, Part::Modified, Part::Subdirectories].map(|part| part.of(ino))
    }

    pub fn parse(ino: Ino, records: [Option<Record>; 3]) -> Result<Option<Self>> {
        let [iblock, modified, subdirectories] = records;
        let modified = parse::<Timestamp>(modified)?.map(|time| time.value);
        let subdirectories = subdirectories.map_or(0, |it| it.counter().try_into().unwrap_or(0));
        Ok(parse(iblock)?.map(|iblock| Self { ino, iblock, modified, subdirectories }))
    }
}

impl Local {
    pub(super) async fn inode(&self, ino: Ino) -> Result<Inode> {
        Inode::parse(ino, get(&*self.records, Inode::keys(ino)).await?)?.ok_or(Error::Stale)
    }

    pub async fn iblock(&self, ino: Ino) -> Result<Versioned<Iblock>> {
        let [record] = get(&*self.records, [Part::Iblock.of(ino)]).await?;
        parse(record)?.ok_or(Error::Stale)
    }

    pub(super) fn attr_of(&self, inode: Inode) -> Attr {
        let Inode { ino, iblock, modified, subdirectories } = inode;
        if !iblock.is_directory() {
            return self.sessions.attr(ino, iblock, self.options.close_to_open);
        }
        let mut attr = iblock.attr(ino);
        attr.links = attr.links.saturating_add(subdirectories);
        if let Some(modified) = modified {
            (attr.mtime, attr.ctime) = (modified, modified.max(attr.ctime));
        }
        self.hints.directories.lock().put(ino, iblock);
        attr
    }
}
