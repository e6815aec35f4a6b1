//! Reading all records with a prefix, a page at a time.

use bytes::Bytes;

use crate::{Error, Key, MAX_KEY_BYTES, Record, RecordStore};

const PAGE_RECORDS: u32 = 1024;

/// The position of a paged scan.
#[derive(Clone)]
pub struct ScanCursor {
    prefix: Key,
    /// Where the next page starts, after the prefix. `None` at the end.
    from: Option<Bytes>,
    page_records: u32,
}

impl ScanCursor {
    pub fn new(prefix: Key) -> Self {
        Self::starting_at(prefix, &[], PAGE_RECORDS)
    }

    pub fn starting_at(prefix: Key, from: &[u8], page_records: u32) -> Self {
        Self { prefix, from: Some(Bytes::copy_from_slice(from)), page_records }
    }

    pub fn is_done(&self) -> bool {
        self.from.is_none()
    }

    /// The next page, or `None` after the last.
    ///
    /// An empty page that is not the last gives no key to continue from, and is an error. Treating it as the
    /// end would make a collection or a restore delete what follows it.
    pub async fn next(
        &mut self,
        store: &dyn RecordStore,
    ) -> Result<Option<Vec<(Key, Record)>>, Error> {
        let Some(from) = &self.from else { return Ok(None) };
        let page = store.scan(&self.prefix, from, self.page_records).await?;
        let Key { partition, name: prefix } = &self.prefix;
        self.from = match page.records.last() {
            _ if !page.more => None,
            Some((last, _)) if last.starts_with(prefix) => resume_after(prefix, last),
            _ => return Err(Error::BadAnswer(format!("partition {partition}"))),
        };
        let with_key = |(name, record)| (Key { partition: *partition, name }, record);
        Ok(Some(page.records.into_iter().map(with_key).collect()))
    }
}

/// Where a scan of `prefix` goes on after the key `last`. `None` if no later key has the prefix.
pub fn resume_after(prefix: &[u8], last: &[u8]) -> Option<Bytes> {
    key_after(last).filter(|next| next.starts_with(prefix)).map(|next| next.slice(prefix.len()..))
}

/// The lowest possible key above `key`.
pub fn key_after(key: &[u8]) -> Option<Bytes> {
    let mut next = key.to_vec();
    if next.len() < MAX_KEY_BYTES {
        next.push(0);
    } else {
        while next.pop_if(|last| *last == u8::MAX).is_some() {}
        *next.last_mut()? += 1;
    }
    Some(next.into())
}

#[cfg(test)]
mod tests {
    use async_trait::async_trait;

    use super::*;
    use crate::{Batch, Outcome, Page, Version};

    /// A store of sorted names, which returns empty pages once a scan has reached `stalls_at`.
    struct Names {
        names: Vec<Vec<u8>>,
        stalls_at: Option<u8>,
    }

    #[async_trait]
    impl RecordStore for Names {
        fn partitions(&self) -> u16 {
            1
        }

        async fn get(&self, _: &[Key]) -> Result<Vec<Option<Record>>, Error> {
            unreachable!("a cursor only scans")
        }

        async fn scan(&self, prefix: &Key, from: &[u8], limit: u32) -> Result<Page, Error> {
            let first = [&prefix.name, from].concat();
            assert!(first.len() <= MAX_KEY_BYTES);
            if self.stalls_at.is_some_and(|byte| from.first() >= Some(&byte)) {
                return Ok(Page { records: Vec::new(), more: true });
            }
            let mut rest =
                self.names.iter().filter(|it| it.starts_with(&prefix.name) && **it >= first);
            let record = Record { value: Bytes::new(), version: Version(1) };
            let page = rest.by_ref().take(limit as usize);
            let records = page.map(|it| (it.clone().into(), record.clone())).collect();
            Ok(Page { records, more: rest.next().is_some() })
        }

        async fn commit(&self, _: Batch) -> Result<Outcome, Error> {
            unreachable!("a cursor only scans")
        }
    }

    async fn scan(store: &Names) -> Result<Vec<Vec<u8>>, Error> {
        let mut cursor = ScanCursor::starting_at(Key::new(0, &b"p"[..]), &[], 1);
        let mut names = Vec::new();
        while let Some(page) = cursor.next(store).await? {
            names.extend(page.into_iter().map(|(key, _)| key.name.to_vec()));
        }
        Ok(names)
    }

    #[tokio::test]
    async fn a_scan_goes_past_a_key_of_the_greatest_length() {
        let longest = [&b"pa"[..], &[0xff; MAX_KEY_BYTES - 2]].concat();
        let names = vec![b"p".to_vec(), b"p\0".to_vec(), longest, b"pb".to_vec(), b"q".to_vec()];
        let store = Names { names, stalls_at: None };
        assert_eq!(scan(&store).await.unwrap(), store.names[..4]);
    }

    #[tokio::test]
    async fn an_empty_page_before_the_end_is_an_error() {
        let store = Names { names: vec![b"pa".to_vec(), b"pb".to_vec()], stalls_at: Some(b'a') };
        assert!(matches!(scan(&store).await, Err(Error::BadAnswer(_))));
    }
}
