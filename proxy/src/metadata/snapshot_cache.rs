//! A mount's cache of the records in snapshots.
//!
//! Those never change, so they need no lease. But a snapshot can be deleted, and its number used again. So the
//! records are kept under the version of the snapshot's label, which is leased like any live record.
//!
//! The cache holds whole *groups*: the entries of one directory, or one run of inodes. A group is loaded once
//! several reads have asked for its keys.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use weftfs_kv_client::scan::resume_after;
use weftfs_kv_client::{Error, Key, Page, Record, RecordStore, Version};

use crate::format::keys;
use crate::store::{Store, StoreResult};

/// One lookup reads an inode's three keys, so this is about the third.
const MISSES_BEFORE_LOAD: u32 = 7;
const PAGE_RECORDS: u32 = 1024;
/// What a group, and a record in one, weigh beyond their bytes.
const OVERHEAD_BYTES: usize = 160;

type Records = BTreeMap<Bytes, Record>;
/// A snapshot's number, the version of its label, and the group's prefix.
type GroupId = (u16, Version, Key);

enum Group {
    Missed(u32),
    /// It would take more than a quarter of the cache.
    Oversized,
    Loaded(Arc<Records>),
}

struct Groups {
    /// Each with its weight.
    all: LruCache<GroupId, (Group, usize)>,
    weight_bytes: usize,
}

pub(super) struct SnapshotCache {
    store: Arc<dyn Store>,
    leased: Arc<dyn RecordStore>,
    budget_bytes: usize,
    /// By snapshot number, the label's key and version as last seen.
    labels: Mutex<HashMap<u16, (Key, Version)>>,
    groups: Mutex<Groups>,
}

fn group_of(key: &Key) -> Option<Key> {
    keys::entry_dir(key).map(keys::entries).or(keys::owner(key).map(keys::run_of))
}

impl SnapshotCache {
    /// With a budget of zero, every read goes to `store`.
    pub fn new(store: Arc<dyn Store>, leased: Arc<dyn RecordStore>, budget_bytes: usize) -> Self {
        let groups = Groups { all: LruCache::unbounded(), weight_bytes: 0 }.into();
        Self { store, leased, budget_bytes, labels: Mutex::default(), groups }
    }

    pub fn note_label(&self, number: u16, key: Key, version: Version) {
        if self.budget_bytes > 0 {
            self.labels.lock().insert(number, (key, version));
        }
    }

    /// The version of the snapshot's label, if this mount has seen that and it is still there.
    async fn label_version(&self, number: u16) -> StoreResult<Option<Version>> {
        let Some((key, version)) = self.labels.lock().get(&number).cloned() else {
            return Ok(None);
        };
        let label = self.leased.get(&[key]).await?.pop().flatten();
        Ok(label.map(|it| it.version).filter(|found| *found == version))
    }

    pub async fn get(&self, number: u16, keys: &[Key]) -> StoreResult<Vec<Option<Record>>> {
        let (label, mut found) = (self.label_version(number).await?, Vec::new());
        for key in keys {
            let group = match label.zip(group_of(key)) {
                Some((label, prefix)) => self.group((number, label, prefix)).await?,
                None => None,
            };
            found.push(group.map(|records| records.get(&key.name).cloned()));
        }
        let missed = keys.iter().zip(&found).filter(|(_, it)| it.is_none());
        let missed: Vec<_> = missed.map(|(key, _)| key.clone()).collect();
        let mut read = Vec::new().into_iter();
        if !missed.is_empty() {
            read = self.store.get_at(number.into(), &missed).await?.into_iter();
        }
        Ok(found.into_iter().map(|it| it.or_else(|| read.next()).flatten()).collect())
    }

    pub async fn scan(
        &self,
        number: u16,
        prefix: &Key,
        from: &[u8],
        limit: u32,
    ) -> StoreResult<Page> {
        if group_of(prefix).as_ref() == Some(prefix)
            && let Some(label) = self.label_version(number).await?
            && let Some(records) = self.group((number, label, prefix.clone())).await?
        {
            let mut rest = records.range(Bytes::from([&prefix.name, from].concat())..);
            let page = rest.by_ref().take(limit as usize);
            let records = page.map(|(name, record)| (name.clone(), record.clone())).collect();
            return Ok(Page { records, more: rest.next().is_some() });
        }
        self.store.scan_at(number.into(), prefix, from, limit).await
    }

    /// The group's records, if they are cached or it is time to load them.
    async fn group(&self, id: GroupId) -> StoreResult<Option<Arc<Records>>> {
        let misses = match self.groups.lock().all.get(&id) {
            Some((Group::Loaded(records), _)) => return Ok(Some(records.clone())),
            Some((Group::Oversized, _)) => return Ok(None),
            Some((Group::Missed(misses), _)) => misses + 1,
            None => 1,
        };
        // The count starts again meanwhile, so that concurrent readers don't all load the group.
        self.put(id.clone(), Group::Missed(misses % MISSES_BEFORE_LOAD), 0);
        if misses < MISSES_BEFORE_LOAD {
            return Ok(None);
        }
        match self.load(&id).await {
            Ok(Some((records, bytes))) => {
                self.put(id, Group::Loaded(records.clone()), bytes);
                return Ok(Some(records));
            }
            Ok(None) | Err(Error::NoSuchSnapshot) => self.put(id, Group::Oversized, 0),
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// The records and their weight, unless the group is oversized.
    async fn load(
        &self,
        (number, _, prefix): &GroupId,
    ) -> StoreResult<Option<(Arc<Records>, usize)>> {
        let (mut records, mut bytes, mut from) = (Records::new(), 0, Some(Bytes::new()));
        while let Some(start) = from.filter(|_| bytes <= self.budget_bytes / 4) {
            let page = self.store.scan_at((*number).into(), prefix, &start, PAGE_RECORDS).await?;
            from = page.records.last().and_then(|(last, _)| resume_after(&prefix.name, last));
            bytes +=
                page.records.iter().map(|(_, it)| it.value.len() + OVERHEAD_BYTES).sum::<usize>();
            records.extend(page.records);
            if !page.more {
                return Ok(Some((records.into(), bytes)));
            }
        }
        Ok(None)
    }

    fn put(&self, id: GroupId, group: Group, bytes: usize) {
        let (groups, weight) = (&mut *self.groups.lock(), bytes + OVERHEAD_BYTES);
        groups.weight_bytes += weight;
        groups.weight_bytes -= groups.all.put(id, (group, weight)).map_or(0, |(_, old)| old);
        while groups.weight_bytes > self.budget_bytes
            && let Some((_, (_, evicted))) = groups.all.pop_lru()
        {
            groups.weight_bytes -= evicted;
        }
    }
}
