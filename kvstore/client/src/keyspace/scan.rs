//! Listing keys in order. Keys are hashed to partitions, so every partition is asked.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use weftfs_kv_core::scan::key_after;
use weftfs_kv_core::store::within;
use weftfs_kv_core::wire::register::MAX_LISTED_KEYS;
use weftfs_kv_core::{Error, Key, MAX_KEY_BYTES, RecordStore};

use super::Keyspace;

const LISTING_BYTES: usize = 16 << 20;
const READS_AT_ONCE: usize = 8;

/// A page of keys with their values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The keys and values, in order of key.
    pub entries: Vec<(Bytes, Bytes)>,
    /// Where the next scan starts, unless this one reached the end.
    pub next: Option<Bytes>,
}

/// One round of key names that may have a value, with their records unless the keyspace has registers.
#[derive(Default)]
struct Names {
    found: BTreeMap<Bytes, Option<Bytes>>,
    /// The end of the shortest unfinished page. Past it, some partition's names are unknown.
    last: Option<Bytes>,
}

impl Names {
    fn without_records(pages: Vec<(Vec<Bytes>, bool)>) -> Self {
        let mut names = Self::default();
        for (page, more) in pages {
            names.add(page.into_iter().map(|name| (name, None)).collect(), more);
        }
        names
    }

    fn add(&mut self, page: Vec<(Bytes, Option<Bytes>)>, more: bool) {
        let last = page.last().filter(|_| more).map(|(name, _)| name.clone());
        self.last = self.last.take().into_iter().chain(last).min();
        self.found.extend(page);
    }
}

impl Keyspace {
    /// Up to `limit` keys that start with `prefix` and are at or after `from`, and fewer once their
    /// values come to 16 MiB. Each is read as by [`Self::get`], but not all at one instant.
    pub async fn scan(
        &self,
        prefix: impl AsRef<[u8]>,
        from: impl AsRef<[u8]>,
        limit: usize,
    ) -> Result<Listing, Error> {
        let [prefix, from] = [prefix.as_ref(), from.as_ref()].map(Bytes::copy_from_slice);
        within("a key", prefix.len().max(from.len()), MAX_KEY_BYTES)?;
        // Skip the empty key, which is the collection fence.
        self.named(self.list(prefix, from.max(Bytes::from_static(&[0])), limit).await)
    }

    async fn list(&self, prefix: Bytes, from: Bytes, limit: usize) -> Result<Listing, Error> {
        let (mut entries, mut bytes, mut next) = (Vec::new(), 0, Some(from.max(prefix.clone())));
        let is_full = |count, bytes| count >= limit || bytes >= LISTING_BYTES;
        while let Some(from) =
            next.take_if(|_| !is_full(entries.len(), bytes)).filter(|it| it.starts_with(&prefix))
        {
            let wanted = (limit - entries.len()).min(MAX_LISTED_KEYS);
            let Names { found, last } = match &self.0.registers {
                Some(registers) => {
                    Names::without_records(registers.list(&prefix, &from, wanted).await?)
                }
                None => self.record_names(&prefix, &from, wanted).await?,
            };
            // Without this check, a faulty node could keep the scan from advancing.
            if found.first_key_value().is_some_and(|(first, _)| *first < from) {
                return Err(self.bad_answer());
            }
            let mut known =
                found.into_iter().filter(|(name, _)| last.as_ref().is_none_or(|it| name <= it));
            let read = async |(name, record): (Bytes, Option<Bytes>)| match record {
                Some(record) => match self.assemble(&record, Bytes::new()).await {
                    Err(Error::BlockLost { .. }) => {
                        self.get(&name).await.map(|value| (name, value))
                    }
                    value => value.map(|it| (name, Some(it))),
                },
                None => self.get(&name).await.map(|value| (name, value)),
            };
            let reads: Vec<_> = known.by_ref().take(wanted).map(read).collect();
            let (mut unread, mut reads) =
                (reads.len() + known.count(), stream::iter(reads).buffered(READS_AT_ONCE));
            while !is_full(entries.len(), bytes)
                && let Some((name, value)) = reads.next().await.transpose()?
            {
                unread -= 1;
                next = key_after(&name).filter(|_| unread > 0 || last.is_some());
                bytes += value.as_ref().map_or(0, |value| name.len() + value.len());
                entries.extend(value.map(|value| (name, value)));
            }
        }
        Ok(Listing { entries, next })
    }

    async fn record_names(
        &self,
        prefix: &Bytes,
        from: &[u8],
        wanted: usize,
    ) -> Result<Names, Error> {
        let (volume, mut names) = (&self.0.volume, Names::default());
        // Ask each partition for twice its even share, so that one round is usually enough.
        let share = (2 * wanted / usize::from(volume.partitions()) + 4) as u32;
        let scan = async |partition| {
            volume.scan(&Key::new(partition, prefix.clone()), &from[prefix.len()..], share).await
        };
        for page in try_join_all((0..volume.partitions()).map(scan)).await? {
            names.add(
                page.records.into_iter().map(|(name, it)| (name, Some(it.value))).collect(),
                page.more,
            );
        }
        Ok(names)
    }
}
