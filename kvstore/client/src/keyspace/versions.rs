//! The earlier values of keys, in a keyspace that keeps them.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::history::{
    HistoryChange, HistoryPosition, Intervals, NOW, VersionInterval,
};
use weftfs_kv_core::wire::{Changeset, Step};
use weftfs_kv_core::{Batch, Error, Key, Outcome, Protocol, Retention, Version};

use super::{Change, Keyspace, checked};

const VERSIONS_AT_ONCE: usize = 256;
const LISTING_BYTES: usize = 16 << 20;

impl Keyspace {
    /// Which earlier versions the keyspace keeps. `None` if it keeps none.
    pub fn retention(&self) -> Option<Retention> {
        self.router().map().extras.retentions.get(&self.0.volume.id()).copied()
    }

    /// Keeps earlier versions from now on or, with `None`, lets the next collection delete them all. It needs
    /// [`Protocol::Raft`] and the cluster's secret.
    pub async fn set_retention(&self, retention: Option<Retention>) -> Result<(), Error> {
        self.needs_consensus("versions")?;
        let volume = &self.0.volume;
        let set = |map: &mut ClusterMap| {
            map.extras.retentions.remove(&volume.id());
            map.extras.retentions.extend(retention.map(|it| (volume.id(), it)));
            Ok(())
        };
        volume.connection.change_map(set).await?;
        let change =
            if retention.is_some() { HistoryChange::KeepAll } else { HistoryChange::DropSnapshot };
        self.named(
            volume.in_each_partition((Bytes::new(), change), Batch::default()).await.map(drop),
        )
    }

    /// The write of `key` that was current at `version`, if it is still kept.
    pub async fn get_at(
        &self,
        key: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<Option<Change>, Error> {
        let (key, after) = (checked(key.as_ref())?, version.0.saturating_add(1));
        match self.intervals(key, after, 1).await?.0.pop().filter(|it| it.version <= version.0) {
            Some(interval) => self.change(interval).await,
            None => Ok(None),
        }
    }

    /// The last write of `key` before `version`.
    pub async fn predecessor(
        &self,
        key: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<Option<Change>, Error> {
        self.get_at(key, Version(version.0.saturating_sub(1))).await
    }

    /// The first write of `key` after `version`.
    pub async fn successor(
        &self,
        key: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<Option<Change>, Error> {
        Ok(self.versions(key, (Bound::Excluded(version), Bound::Unbounded), 1).await?.pop())
    }

    /// The first `limit` writes of `key` whose versions are in `range`, the oldest first, and fewer once
    /// their values come to 16 MiB. Only an empty answer is sure to be the end.
    pub async fn versions(
        &self,
        key: impl AsRef<[u8]>,
        range: impl RangeBounds<Version>,
        limit: usize,
    ) -> Result<Vec<Change>, Error> {
        let (key, mut found, mut bytes) = (checked(key.as_ref())?, Vec::new(), 0);
        let first = match range.start_bound() {
            Bound::Included(first) => first.0,
            Bound::Excluded(before) => before.0.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let mut next = Some(first.saturating_add(1));
        while let Some(until) = next {
            let wanted = (limit - found.len()).saturating_add(1).min(VERSIONS_AT_ONCE);
            let intervals;
            (intervals, next) = self.intervals(key.clone(), until, wanted).await?;
            for interval in intervals.into_iter().filter(|it| it.version >= first) {
                if !range.contains(&Version(interval.version))
                    || found.len() >= limit
                    || bytes > LISTING_BYTES
                {
                    return Ok(found);
                }
                let change = self.change(interval).await?;
                bytes += change.iter().flat_map(|it| &it.value).map(Bytes::len).sum::<usize>();
                found.extend(change);
            }
        }
        Ok(found)
    }

    /// A page of the key's intervals that end at or after `until`, and the `until` of the next page.
    async fn intervals(
        &self,
        key: Bytes,
        until: u64,
        limit: usize,
    ) -> Result<(Vec<VersionInterval>, Option<u64>), Error> {
        self.needs_consensus("versions")?;
        let group = self.group_of(&key);
        let page = self.raft().intervals(group, Intervals::OfKey, (key, until), limit as u32).await;
        let (intervals, next) = self.named(page)?.ok_or_else(|| self.bad_answer())?;
        Ok((intervals, next.map(|(_, until)| until)))
    }

    /// Reads the value of an interval. `None` if it has been collected since the interval was read.
    async fn change(&self, interval: VersionInterval) -> Result<Option<Change>, Error> {
        let value = match &interval.value {
            None => None,
            Some(record) => match self.assemble(record, Bytes::new()).await {
                Err(lost @ Error::BlockLost { .. }) => {
                    let again = self.intervals(interval.name, interval.version + 1, 1).await?.0;
                    let is_kept = again.first().is_some_and(|it| it.version == interval.version);
                    return if is_kept { Err(lost) } else { Ok(None) };
                }
                value => Some(value?),
            },
        };
        Ok(Some(Change { key: interval.name, value, version: Version(interval.version) }))
    }

    /// Commits a write of `key` with the current time, from which the replaced version's age is counted.
    pub(super) async fn commit_dated(&self, batch: Batch, key: &Key) -> Result<Outcome, Error> {
        let mut changeset = Changeset::from(batch);
        if let Protocol::Raft(_) = self.info().protocol {
            let time = HistoryChange::Time(now_micros() / 1_000_000);
            changeset.steps.push(Step::History(Key::new(key.partition, Bytes::new()), time));
        }
        self.0.volume.apply(changeset).await
    }

    /// Deletes the versions that are past the retention rule.
    pub(super) async fn trim(&self) -> Result<(), Error> {
        let volume = &self.0.volume;
        let (rule, now) = (self.retention().unwrap_or_default(), now_micros() / 1_000_000);
        let is_old = |it: &VersionInterval| {
            rule.age.is_some_and(|age| now.saturating_sub(it.ended_at) > age.as_secs())
        };
        // `ends` has the interval ends of the current key's versions that are within the count so far.
        let (mut kept, mut name, mut ends) = (volume.kept(), Bytes::new(), VecDeque::new());
        while let Some((partition, intervals)) = kept.next_intervals().await? {
            let mut doomed = Vec::<HistoryPosition>::new();
            for interval in intervals {
                if std::mem::replace(&mut name, interval.name.clone()) != interval.name {
                    ends.clear();
                }
                // The empty key is the fence.
                if !interval.is_in_snapshot || is_old(&interval) || name.is_empty() {
                    doomed.push((interval.name, interval.until));
                } else if let Some(count) = rule.count.filter(|_| interval.until != NOW) {
                    ends.push_back(interval.until);
                    let surplus = ends.len().saturating_sub(count as usize);
                    doomed.extend(ends.drain(..surplus).map(|until| (name.clone(), until)));
                }
            }
            volume.forget(partition, doomed).await?;
        }
        Ok(())
    }
}
