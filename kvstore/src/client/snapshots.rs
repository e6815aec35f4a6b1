//! Snapshots of a volume's records: taking, reading and dropping them.

use bytes::Bytes;

use super::{Client, Volume};
use crate::ids::GroupId;
use crate::past::{Life, Lives, PastChange, PastQuery, Place};
use crate::records::{Answer, MAX_QUERY_KEYS};
use crate::store::within;
use crate::{
    Batch, Error, Key, MAX_KEY_BYTES, Mutation, Outcome, Page, Record, RecordStore, Version,
};

const PAGE_LIVES: u32 = 512;

fn cut_name(snapshot: u32) -> Bytes {
    Bytes::copy_from_slice(&snapshot.to_be_bytes())
}

fn record(life: Life) -> Option<(Bytes, Record)> {
    Some((life.name, Record { version: Version(life.version), value: life.value? }))
}

/// The values that are no longer a volume's own, and that a snapshot has. From [`Volume::kept`].
pub struct Kept {
    volume: Volume,
    partition: u16,
    from: Place,
}

impl Client {
    /// A page, and where the next starts. `None` if there is no such snapshot.
    pub(super) async fn lives(
        &self,
        group: GroupId,
        which: Lives,
        from: Place,
        limit: u32,
    ) -> Result<Option<(Vec<Life>, Option<Place>)>, Error> {
        match self.recall(group, PastQuery::Scan { which, from: from.clone(), limit }).await? {
            Answer::Lives(lives, next) if next.as_ref().is_none_or(|it| *it > from) => {
                Ok(Some((lives, next)))
            }
            Answer::Forgotten => Ok(None),
            _ => Err(Error::BadAnswer(group.to_string())),
        }
    }
}

impl Volume {
    pub(super) fn needs_log(&self, what: &'static str) -> Result<(), Error> {
        self.info.quorums().map_or(Ok(()), |_| Err(Error::NoLog(what)))
    }

    pub(super) async fn in_each_partition(
        &self,
        (name, change): (Bytes, PastChange),
        mut batch: Batch,
    ) -> Result<Outcome, Error> {
        self.needs_log("snapshots of records")?;
        let each = |partition| Mutation::Past(Key::new(partition, name.clone()), change);
        batch.mutations.extend((0..self.partitions()).map(each));
        self.commit(batch).await
    }

    /// Commits `batch`, and keeps all records as they are at that instant under the number `snapshot`.
    /// Other writes wait for about three commits meanwhile. An eventual volume has no snapshots.
    pub async fn take_snapshot(&self, snapshot: u32, batch: Batch) -> Result<Outcome, Error> {
        self.in_each_partition((cut_name(snapshot), PastChange::Cut), batch).await
    }

    /// Commits `batch`, and ends a snapshot. What only that one had goes at [`Self::trim`].
    pub async fn drop_snapshot(&self, snapshot: u32, batch: Batch) -> Result<Outcome, Error> {
        self.client.require(self.id, crate::Access::Admin, "deleting snapshots")?;
        self.in_each_partition((cut_name(snapshot), PastChange::Uncut), batch).await
    }

    /// As [`RecordStore::get`], in a snapshot. One that there is not has no records.
    pub async fn get_at(&self, snapshot: u32, keys: &[Key]) -> Result<Vec<Option<Record>>, Error> {
        self.needs_log("snapshots of records")?;
        let mut records = Vec::with_capacity(keys.len());
        while let Some(first) = keys.get(records.len()) {
            let group = self.group(first);
            let run = keys[records.len()..].iter().take_while(|key| self.group(key) == group);
            let names: Vec<_> = run.take(MAX_QUERY_KEYS).map(|key| key.name.clone()).collect();
            names.iter().try_for_each(|name| within("a key", name.len(), MAX_KEY_BYTES))?;
            let (asked, cut) = (names.len(), cut_name(snapshot));
            match self.client.recall(group, PastQuery::Get { cut, names }).await? {
                Answer::Values(some, _) if (1..=asked).contains(&some.len()) => {
                    records.extend(some)
                }
                Answer::Forgotten => return Ok(vec![None; keys.len()]),
                _ => return Err(Error::BadAnswer(group.to_string())),
            }
        }
        Ok(records)
    }

    /// As [`RecordStore::scan`], in a snapshot. It fails if there is no such snapshot.
    pub async fn scan_at(
        &self,
        snapshot: u32,
        prefix: &Key,
        from: &[u8],
        limit: u32,
    ) -> Result<Page, Error> {
        self.needs_log("snapshots of records")?;
        within("a key", prefix.name.len().max(from.len()), MAX_KEY_BYTES)?;
        let which = Lives::At { cut: cut_name(snapshot), prefix: prefix.name.clone() };
        let mut from = (Bytes::from([&prefix.name, from].concat()), 0);
        loop {
            let page = self.client.lives(self.group(prefix), which.clone(), from, limit.max(1));
            match page.await? {
                None => return Err(Error::NoSuchSnapshot),
                Some((lives, Some(next))) if lives.is_empty() => from = next,
                Some((lives, next)) => {
                    let records = lives.into_iter().filter_map(record).collect();
                    return Ok(Page { records, more: next.is_some() });
                }
            }
        }
    }

    /// For a collection, which must read these after the volume's own records: a value only ever
    /// passes from there to here.
    pub fn kept(&self) -> Kept {
        let partition = if self.info.quorums().is_some() { self.partitions() } else { 0 };
        Kept { volume: self.clone(), partition, from: Place::default() }
    }

    /// Deletes the values that only snapshots which are gone had.
    pub async fn trim(&self) -> Result<(), Error> {
        let mut kept = self.kept();
        while let Some((partition, lives)) = kept.next_lives().await? {
            let loose = lives.into_iter().filter(|it| !it.is_cut);
            self.forget(partition, loose.map(|it| (it.name, it.until)).collect()).await?;
        }
        Ok(())
    }

    pub(super) async fn forget(&self, partition: u16, places: Vec<Place>) -> Result<(), Error> {
        for some in places.chunks(PAGE_LIVES as usize) {
            let forget = |(name, until): &Place| {
                Mutation::Past(Key::new(partition, name.clone()), PastChange::Forget(*until))
            };
            let mutations = some.iter().map(forget).collect();
            let _ = self.commit(Batch { conditions: Vec::new(), mutations }).await?;
        }
        Ok(())
    }
}

impl Kept {
    /// The next few, in no order that matters. A key may come several times.
    pub async fn next(&mut self) -> Result<Option<Vec<(Key, Record)>>, Error> {
        let Some((partition, lives)) = self.next_lives().await? else { return Ok(None) };
        let records = lives.into_iter().filter(|it| it.is_cut).filter_map(record);
        Ok(Some(records.map(|(name, record)| (Key { partition, name }, record)).collect()))
    }

    pub(in crate::client) async fn next_lives(
        &mut self,
    ) -> Result<Option<(u16, Vec<Life>)>, Error> {
        let (volume, partition) = (&self.volume, self.partition);
        if partition == volume.partitions() {
            return Ok(None);
        }
        let group = GroupId { volume: volume.id, partition };
        let page = volume.client.lives(group, Lives::Ended, self.from.clone(), PAGE_LIVES).await?;
        let (lives, next) = page.ok_or_else(|| Error::BadAnswer(group.to_string()))?;
        self.partition += u16::from(next.is_none());
        self.from = next.unwrap_or_default();
        Ok(Some((partition, lives)))
    }
}
