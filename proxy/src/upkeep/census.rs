//! Reading all records with a prefix, a page at a time, with no concurrent version left out.

use std::sync::Arc;

use weftfs_kvstore::{Kept, Key, Record, RecordStore, Volume};

use crate::Ino;
use crate::content::Content;
use crate::error::Result;
use crate::format::keys;
use crate::records::Scan;
use crate::versions::content_of;

pub(crate) struct Census {
    pub records: Arc<dyn RecordStore>,
    /// The same, if it is an eventual volume.
    pub eventual: Option<Volume>,
}

/// The rest of one prefix in every partition.
pub(super) struct Pages<'a> {
    census: &'a Census,
    prefix: fn(u16) -> Key,
    partition: u16,
    scan: Scan,
}

impl Census {
    pub(super) fn pages(&self, prefix: fn(u16) -> Key) -> Pages<'_> {
        Pages { census: self, prefix, partition: 0, scan: Scan::of(prefix(0)) }
    }

    /// The last writer's first.
    pub async fn siblings(&self, keys: &[Key]) -> Result<Vec<Vec<Record>>> {
        Ok(match &self.eventual {
            Some(volume) => volume.siblings(keys).await?,
            None => self.records.get(keys).await?.into_iter().map(Vec::from_iter).collect(),
        })
    }

    /// A page with the siblings that a scan leaves out.
    pub async fn complete(&self, page: Vec<(Key, Record)>) -> Result<Vec<(Key, Vec<Record>)>> {
        if self.eventual.is_none() {
            return Ok(page.into_iter().map(|(key, record)| (key, vec![record])).collect());
        }
        let keys: Vec<_> = page.into_iter().map(|(key, _)| key).collect();
        let siblings = self.siblings(&keys).await?;
        Ok(keys.into_iter().zip(siblings).collect())
    }
}

/// The contents that only snapshots and versions may have.
pub(super) struct Earlier<'a> {
    census: &'a Census,
    pages: [Pages<'a>; 2],
    kept: Option<Kept>,
}

impl Census {
    pub(super) fn earlier(&self, volume: Option<&Volume>) -> Earlier<'_> {
        let pages = [keys::versions, keys::formers].map(|prefix| self.pages(prefix));
        Earlier { census: self, pages, kept: volume.map(Volume::kept) }
    }
}

impl Earlier<'_> {
    /// Each with its inode, and whether it is not a sibling that has lost.
    pub async fn next(&mut self) -> Result<Option<Vec<(Ino, Arc<Content>, bool)>>> {
        let mut page = None;
        for pages in &mut self.pages {
            if page.is_none() {
                page = pages.next().await?;
            }
        }
        if let (None, Some(kept)) = (&page, &mut self.kept) {
            // Nobody reads the versions in a snapshot.
            let iblocks =
                |all: Vec<_>| all.into_iter().filter(|(key, _)| keys::is_iblock(key)).collect();
            page = kept.next().await?.map(iblocks);
        }
        let (Some(page), mut contents) = (page, Vec::new()) else { return Ok(None) };
        for (key, siblings) in self.census.complete(page).await? {
            for (at, record) in siblings.iter().enumerate() {
                contents
                    .extend(content_of(&key, &record.value)?.map(|(ino, it)| (ino, it, at == 0)));
            }
        }
        Ok(Some(contents))
    }
}

impl Pages<'_> {
    pub async fn next(&mut self) -> Result<Option<Vec<(Key, Record)>>> {
        while self.partition < self.census.records.partitions() {
            if let Some(page) = self.scan.next(&*self.census.records).await? {
                return Ok(Some(page));
            }
            self.partition += 1;
            self.scan = Scan::of((self.prefix)(self.partition));
        }
        Ok(None)
    }
}
