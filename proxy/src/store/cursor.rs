//! Reading the records with a prefix, a page at a time.

use weftfs_kvstore::{Key, Record, RecordStore};

use crate::error::Result;

const PAGE_RECORDS: u32 = 1024;

/// The rest of a scan.
#[derive(Clone)]
pub(crate) struct ScanCursor {
    prefix: Key,
    /// Where the next page starts, after the prefix. `None` at the end.
    from: Option<Vec<u8>>,
    page_records: u32,
}

impl ScanCursor {
    pub fn new(prefix: Key) -> Self {
        Self::starting_at(prefix, &[], PAGE_RECORDS)
    }

    pub fn starting_at(prefix: Key, from: &[u8], page_records: u32) -> Self {
        Self { prefix, from: Some(from.to_vec()), page_records }
    }

    pub fn is_done(&self) -> bool {
        self.from.is_none()
    }

    /// The next page, or `None` after the last.
    ///
    /// An empty page that is not the last gives no place to go on from, and is an error. Taking it
    /// for the end would have a collection or a restore delete what follows it.
    pub async fn next(&mut self, store: &dyn RecordStore) -> Result<Option<Vec<(Key, Record)>>> {
        let Some(from) = &self.from else { return Ok(None) };
        let (page, partition) =
            (store.scan(&self.prefix, from, self.page_records).await?, self.prefix.partition);
        let last =
            page.records.last().and_then(|(name, _)| name.strip_prefix(&self.prefix.name[..]));
        let bad = || weftfs_kvstore::Error::BadAnswer(format!("partition {partition}"));
        self.from = if page.more { Some([last.ok_or_else(bad)?, &[0]].concat()) } else { None };
        Ok(Some(page.records.into_iter().map(|(name, it)| (Key { partition, name }, it)).collect()))
    }
}

/// The records with a prefix. It stops at the first page that reaches `limit`.
pub(crate) async fn scan_all(
    store: &dyn RecordStore,
    prefix: Key,
    limit: usize,
) -> Result<Vec<(Key, Record)>> {
    let (mut records, mut cursor) = (Vec::new(), ScanCursor::new(prefix));
    while records.len() < limit
        && let Some(page) = cursor.next(store).await?
    {
        records.extend(page);
    }
    Ok(records)
}

/// The lowest key with a prefix, if there is any.
pub(crate) async fn first_key(store: &dyn RecordStore, prefix: Key) -> Result<Option<Key>> {
    let page = ScanCursor::starting_at(prefix, &[], 1).next(store).await?;
    Ok(page.into_iter().flatten().next().map(|(key, _)| key))
}
