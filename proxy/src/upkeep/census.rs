//! Reading all records with a prefix, a page at a time, with no concurrent version left out.

use std::sync::Arc;

use weftfs_kvstore::{Key, Record, RecordStore, Volume};

use crate::error::Result;

const PAGE_RECORDS: u32 = 1024;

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
    from: Vec<u8>,
}

impl Census {
    pub(super) fn pages(&self, prefix: fn(u16) -> Key) -> Pages<'_> {
        Pages { census: self, prefix, partition: 0, from: Vec::new() }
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

impl Pages<'_> {
    pub async fn next(&mut self) -> Result<Option<Vec<(Key, Record)>>> {
        if self.partition == self.census.records.partitions() {
            return Ok(None);
        }
        let prefix = (self.prefix)(self.partition);
        let page = self.census.records.scan(&prefix, &self.from, PAGE_RECORDS).await?;
        if page.more {
            // A page that is taken for the last one would have a collection delete what follows it.
            let last =
                page.records.last().and_then(|(name, _)| name.strip_prefix(&prefix.name[..]));
            let cut = || weftfs_kvstore::Error::BadAnswer(format!("partition {}", self.partition));
            self.from = [last.ok_or_else(cut)?, &[0]].concat();
        } else {
            (self.partition, self.from) = (self.partition + 1, Vec::new());
        }
        let keyed = |(name, record)| (Key { partition: prefix.partition, name }, record);
        Ok(Some(page.records.into_iter().map(keyed).collect()))
    }
}
