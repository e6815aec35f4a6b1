//! Listing keys in order. Keys are hashed to partitions, so every partition is asked.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};

use super::Keyspace;
use crate::client::{Miss, RETRY_PAUSE};
use crate::ids::GroupId;
use crate::registers::{Answer, MAX_LISTED_KEYS, Operation};
use crate::store::within;
use crate::{Error, Failures, Key, MAX_KEY_BYTES, RecordStore, RegisterCode};

const LISTING_BYTES: usize = 16 << 20;
const READS_AT_ONCE: usize = 8;

/// Some keys with their values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// In order of key.
    pub entries: Vec<(Bytes, Bytes)>,
    /// Where the next scan starts, unless this one reached the end.
    pub next: Option<Bytes>,
}

/// Names that may have a value, with their records where there are such.
#[derive(Default)]
struct Names {
    found: BTreeMap<Bytes, Option<Bytes>>,
    /// Past the end of the shortest page, some partition's names are unknown.
    last: Option<Bytes>,
}

impl Names {
    fn add(&mut self, page: Vec<(Bytes, Option<Bytes>)>, more: bool) {
        let last = page.last().filter(|_| more).map(|(name, _)| name.clone());
        self.last = self.last.take().into_iter().chain(last).min();
        self.found.extend(page);
    }
}

/// The lowest possible key above `key`.
pub(crate) fn key_after(key: &[u8]) -> Option<Bytes> {
    let mut next = key.to_vec();
    if next.len() < MAX_KEY_BYTES {
        next.push(0);
    } else {
        while next.pop_if(|last| *last == u8::MAX).is_some() {}
        *next.last_mut()? += 1;
    }
    Some(next.into())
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
        // The empty key is no user's.
        self.named(self.list(prefix, from.max(Bytes::from_static(&[0])), limit).await)
    }

    async fn list(&self, prefix: Bytes, from: Bytes, limit: usize) -> Result<Listing, Error> {
        let (mut entries, mut bytes, mut next) = (Vec::new(), 0, Some(from.max(prefix.clone())));
        let is_full = |count, bytes| count >= limit || bytes >= LISTING_BYTES;
        while let Some(from) =
            next.take_if(|_| !is_full(entries.len(), bytes)).filter(|it| it.starts_with(&prefix))
        {
            let wanted = (limit - entries.len()).min(MAX_LISTED_KEYS);
            let Names { found, last } = match self.info().protocol.register_code() {
                Some(code) => self.register_names(code, &prefix, &from, wanted).await?,
                None => self.record_names(&prefix, &from, wanted).await?,
            };
            // Or else a faulty node could keep the scan in one place.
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
        // Enough that one round will usually do.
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

    /// Any f+1 holders of a partition have heard of all its keys between them.
    async fn register_names(
        &self,
        code: RegisterCode,
        prefix: &Bytes,
        from: &Bytes,
        wanted: usize,
    ) -> Result<Names, Error> {
        let (client, id, needed) = (self.client(), self.0.volume.id, code.thresholds().witnesses());
        let list =
            Operation::List { prefix: prefix.clone(), from: from.clone(), limit: wanted as u32 };
        let deadline = client.deadline();
        loop {
            let (map, mut names, mut failures) =
                (client.map(), Names::default(), Failures::default());
            let partitions = &map.volumes.get(&id).ok_or_else(|| self.0.volume.deleted())?.records;
            let holders =
                map.nodes.keys().filter(|node| partitions.iter().any(|it| it.contains(node)));
            let ask = async |node| {
                (node, client.ask_holder(node, id, (list.clone(), Bytes::new()), deadline).await)
            };
            let mut calls: FuturesUnordered<_> = holders.copied().map(ask).collect();
            let mut heard = vec![0; partitions.len()];
            while heard.iter().any(|count| *count < needed)
                && let Some((node, answer)) = calls.next().await
            {
                match answer {
                    Ok((Answer::Names(page, more), _)) => {
                        names.add(page.into_iter().map(|name| (name, None)).collect(), more);
                        for ((count, nodes), partition) in heard.iter_mut().zip(partitions).zip(0..)
                        {
                            let is_new = map
                                .joining(GroupId { volume: id, partition }.into(), node)
                                .is_some();
                            *count += usize::from(nodes.contains(&node) && !is_new);
                        }
                    }
                    missed => failures.note(node, missed.err().unwrap_or(Miss::Unexpected)),
                }
            }
            match heard.into_iter().min().unwrap_or(0) {
                // A node may have given up a partition before it answered.
                _ if client.map().version != map.version => {}
                reached if reached >= needed => return Ok(names),
                _ if client.pause(RETRY_PAUSE, deadline).await => {}
                reached => {
                    return Err(Error::NoQuorum {
                        what: "a scan".to_owned(),
                        needed,
                        reached,
                        failures,
                    });
                }
            }
        }
    }
}
