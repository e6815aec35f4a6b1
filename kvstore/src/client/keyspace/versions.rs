//! The earlier values of keys, in a keyspace that keeps them.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;

use super::{Change, Keyspace, checked};
use crate::clock::now_micros;
use crate::map::ClusterMap;
use crate::past::{Life, Lives, NOW, PastChange, Place};
use crate::{Batch, Error, Key, Mutation, Protocol, Retention, Version};

const VERSIONS_AT_ONCE: usize = 256;
const LISTING_BYTES: usize = 16 << 20;

impl Keyspace {
    /// Which earlier versions it keeps. `None` if it keeps none.
    pub fn retention(&self) -> Option<Retention> {
        self.client().map().extras.retentions.get(&self.0.volume.id).copied()
    }

    /// Keeps earlier versions from now on, or with `None` lets all go at the next collection. It needs
    /// [`Protocol::Raft`] and the cluster's secret.
    pub async fn set_retention(&self, retention: Option<Retention>) -> Result<(), Error> {
        self.needs_consensus("versions")?;
        let volume = &self.0.volume;
        let set = |map: &mut ClusterMap| {
            map.extras.retentions.remove(&volume.id);
            map.extras.retentions.extend(retention.map(|it| (volume.id, it)));
            Ok(())
        };
        self.client().change_map(set).await?;
        let change = if retention.is_some() { PastChange::CutAll } else { PastChange::Uncut };
        self.named(
            volume.in_each_partition((Bytes::new(), change), Batch::default()).await.map(drop),
        )
    }

    /// The write of `key` that was its latest at `version`, if that is kept.
    pub async fn get_at(
        &self,
        key: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<Option<Change>, Error> {
        let (key, after) = (checked(key.as_ref())?, version.0.saturating_add(1));
        match self.lives(key, after, 1).await?.0.pop().filter(|it| it.version <= version.0) {
            Some(life) => self.change(life).await,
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
            let lives;
            (lives, next) = self.lives(key.clone(), until, wanted).await?;
            for life in lives.into_iter().filter(|it| it.version >= first) {
                if !range.contains(&Version(life.version))
                    || found.len() >= limit
                    || bytes > LISTING_BYTES
                {
                    return Ok(found);
                }
                let change = self.change(life).await?;
                bytes += change.iter().flat_map(|it| &it.value).map(Bytes::len).sum::<usize>();
                found.extend(change);
            }
        }
        Ok(found)
    }

    /// Those that end at or after `until`, and where the next ones do.
    async fn lives(
        &self,
        key: Bytes,
        until: u64,
        limit: usize,
    ) -> Result<(Vec<Life>, Option<u64>), Error> {
        self.needs_consensus("versions")?;
        let group = self.group_of(&key);
        let page = self.client().lives(group, Lives::OfKey, (key, until), limit as u32).await;
        let (lives, next) = self.named(page)?.ok_or_else(|| self.bad_answer())?;
        Ok((lives, next.map(|(_, until)| until)))
    }

    /// `None` if it has been collected since it was read.
    async fn change(&self, life: Life) -> Result<Option<Change>, Error> {
        let value = match &life.value {
            None => None,
            Some(record) => match self.assemble(record, Bytes::new()).await {
                Err(lost @ Error::BlockLost { .. }) => {
                    let again = self.lives(life.name, life.version + 1, 1).await?.0;
                    let is_kept = again.first().is_some_and(|it| it.version == life.version);
                    return if is_kept { Err(lost) } else { Ok(None) };
                }
                value => Some(value?),
            },
        };
        Ok(Some(Change { key: life.name, value, version: Version(life.version) }))
    }

    /// Has a batch that writes `key` say when it was made, for the age of the version that it replaces.
    pub(super) fn date(&self, batch: &mut Batch, key: &Key) {
        if let Protocol::Raft(_) = self.info().protocol {
            let time = PastChange::Time(now_micros() / 1_000_000);
            batch.mutations.push(Mutation::Past(Key::new(key.partition, Bytes::new()), time));
        }
    }

    /// Deletes the versions that are past the retention rule.
    pub(super) async fn trim(&self) -> Result<(), Error> {
        let volume = &self.0.volume;
        let (rule, now) = (self.retention().unwrap_or_default(), now_micros() / 1_000_000);
        let is_old =
            |it: &Life| rule.age.is_some_and(|age| now.saturating_sub(it.ended_at) > age.as_secs());
        // The ends of the last key's versions that stay unless more follow.
        let (mut kept, mut name, mut ends) = (volume.kept(), Bytes::new(), VecDeque::new());
        while let Some((partition, lives)) = kept.next_lives().await? {
            let mut doomed = Vec::<Place>::new();
            for life in lives {
                if std::mem::replace(&mut name, life.name.clone()) != life.name {
                    ends.clear();
                }
                // The empty key is the fence.
                if !life.is_cut || is_old(&life) || name.is_empty() {
                    doomed.push((life.name, life.until));
                } else if let Some(count) = rule.count.filter(|_| life.until != NOW) {
                    ends.push_back(life.until);
                    let surplus = ends.len().saturating_sub(count as usize);
                    doomed.extend(ends.drain(..surplus).map(|until| (name.clone(), until)));
                }
            }
            volume.forget(partition, doomed).await?;
        }
        Ok(())
    }
}
