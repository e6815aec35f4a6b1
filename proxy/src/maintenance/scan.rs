//! Scanning a prefix in every partition, with no sibling left out.

use std::sync::Arc;

use weftfs_kv_client::{Key, Record, RecordStore};

use crate::Ino;
use crate::error::Result;
use crate::format::{Content, content_of, keys};
use crate::metadata::Strategy;
use crate::store::{Retained, ScanCursor, Store};

/// A volume as maintenance reads it: uncached, and with a reach of its own.
pub(crate) struct Scanner {
    pub store: Arc<dyn Store>,
    /// The records of `store`, as operations see them.
    pub records: Arc<dyn RecordStore>,
    has_siblings: bool,
}

impl Scanner {
    pub fn new(store: Arc<dyn Store>, strategy: &dyn Strategy) -> Self {
        Self {
            records: strategy.records(store.clone()),
            store,
            has_siblings: strategy.has_siblings(),
        }
    }

    pub(super) fn pages(&self, prefix: fn(u16) -> Key) -> Pages<'_> {
        Pages { scanner: self, prefix, partition: 0, scan: ScanCursor::new(prefix(0)) }
    }

    pub(super) fn history(&self) -> HistoryScan<'_> {
        let pages = [keys::versions, keys::formers].map(|prefix| self.pages(prefix));
        HistoryScan { scanner: self, pages, retained: self.store.retained() }
    }

    /// A scanned page with all siblings of each key, the last writer's first.
    pub async fn complete(&self, page: Vec<(Key, Record)>) -> Result<Vec<(Key, Vec<Record>)>> {
        if !self.has_siblings {
            return Ok(page.into_iter().map(|(key, record)| (key, vec![record])).collect());
        }
        let keys: Vec<_> = page.into_iter().map(|(key, _)| key).collect();
        let siblings = self.store.siblings(&keys).await?;
        Ok(keys.into_iter().zip(siblings).collect())
    }

    /// A scanned page with each record as a read would return it, which merges siblings.
    pub async fn merged(&self, page: Vec<(Key, Record)>) -> Result<Vec<(Key, Record)>> {
        if !self.has_siblings {
            return Ok(page);
        }
        let keys: Vec<_> = page.into_iter().map(|(key, _)| key).collect();
        let records = self.records.get(&keys).await?;
        Ok(keys.into_iter().zip(records).filter_map(|(key, it)| Some((key, it?))).collect())
    }
}

/// The rest of one prefix in every partition.
pub(super) struct Pages<'a> {
    scanner: &'a Scanner,
    prefix: fn(u16) -> Key,
    partition: u16,
    scan: ScanCursor,
}

impl Pages<'_> {
    pub async fn next(&mut self) -> Result<Option<Vec<(Key, Record)>>> {
        while self.partition < self.scanner.records.partitions() {
            if let Some(page) = self.scan.next(&*self.scanner.records).await? {
                return Ok(Some(page));
            }
            self.partition += 1;
            self.scan = ScanCursor::new((self.prefix)(self.partition));
        }
        Ok(None)
    }
}

/// The contents that only snapshots and versions may have.
pub(super) struct HistoryScan<'a> {
    scanner: &'a Scanner,
    pages: [Pages<'a>; 2],
    retained: Box<dyn Retained>,
}

impl HistoryScan<'_> {
    /// Each with its inode, and whether it is not a sibling that has lost.
    pub async fn next(&mut self) -> Result<Option<Vec<(Ino, Arc<Content>, bool)>>> {
        let mut page = None;
        for pages in &mut self.pages {
            if page.is_none() {
                page = pages.next().await?;
            }
        }
        if page.is_none() {
            // Nobody reads the versions in a snapshot.
            let iblocks =
                |all: Vec<_>| all.into_iter().filter(|(key, _)| keys::is_iblock(key)).collect();
            page = self.retained.next().await?.map(iblocks);
        }
        let (Some(page), mut contents) = (page, Vec::new()) else { return Ok(None) };
        for (key, siblings) in self.scanner.complete(page).await? {
            for (at, record) in siblings.iter().enumerate() {
                contents
                    .extend(content_of(&key, &record.value)?.map(|(ino, it)| (ino, it, at == 0)));
            }
        }
        Ok(Some(contents))
    }
}
