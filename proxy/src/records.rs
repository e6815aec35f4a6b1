//! Typed reads of records, and the retry loop of a compare-and-swap.

use std::ops::Deref;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use weftfs_kvstore::{Batch, Condition, Key, Outcome, Record, RecordStore, Version};

use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Stored, decode};
use crate::local::Local;
use crate::{Error, Ino};

const PAGE_RECORDS: u32 = 1024;
const CONFLICTS_BEFORE_TURN: u32 = 3;
/// A turn that is held for this long is taken to be a dead mount's.
const LONGEST_TURN: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub(crate) struct Versioned<T> {
    pub version: Version,
    pub value: T,
}

impl<T> Deref for Versioned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

pub(crate) fn parse<T: Stored>(record: Option<Record>) -> Result<Option<Versioned<T>>> {
    record.map(|it| Ok(Versioned { version: it.version, value: decode(&it.value)? })).transpose()
}

pub(crate) async fn get<const N: usize>(
    store: &dyn RecordStore,
    keys: [Key; N],
) -> Result<[Option<Record>; N]> {
    let mut records = store.get(&keys).await?.into_iter();
    Ok(std::array::from_fn(|_| records.next().flatten()))
}

/// The rest of the records with a prefix.
pub(crate) struct Scan {
    prefix: Key,
    /// `None` at the end.
    from: Option<Vec<u8>>,
}

impl Scan {
    pub fn of(prefix: Key) -> Self {
        Self { prefix, from: Some(Vec::new()) }
    }

    pub async fn next(&mut self, store: &dyn RecordStore) -> Result<Option<Vec<(Key, Record)>>> {
        let Some(from) = &self.from else { return Ok(None) };
        let (page, partition) =
            (store.scan(&self.prefix, from, PAGE_RECORDS).await?, self.prefix.partition);
        // A page that is taken for the last one would have a collection delete what follows it.
        let last =
            page.records.last().and_then(|(name, _)| name.strip_prefix(&self.prefix.name[..]));
        let cut = || weftfs_kvstore::Error::BadAnswer(format!("partition {partition}"));
        self.from = if page.more { Some([last.ok_or_else(cut)?, &[0]].concat()) } else { None };
        Ok(Some(page.records.into_iter().map(|(name, it)| (Key { partition, name }, it)).collect()))
    }
}

/// The records with a prefix, or the first `limit` or so.
pub(crate) async fn scan_all(
    store: &dyn RecordStore,
    prefix: &Key,
    limit: usize,
) -> Result<Vec<(Bytes, Record)>> {
    let (mut records, mut scan) = (Vec::new(), Scan::of(prefix.clone()));
    while records.len() < limit
        && let Some(page) = scan.next(store).await?
    {
        records.extend(page.into_iter().map(|(key, record)| (key.name, record)));
    }
    Ok(records)
}

/// The tries of one operation.
///
/// A mount that writes a file in a tight loop knows the iblock's version, and would win every swap
/// against one that has to read it first. So a repeated loser takes the inode's turn, and writers
/// stand back until it is done. A turn is only advice: safety rests on the versions.
pub(crate) struct Attempts<'a> {
    local: &'a Local,
    first_conflict: Option<Instant>,
    conflicts: u32,
    turns: Vec<Ino>,
}

impl<'a> Attempts<'a> {
    pub fn new(local: &'a Local) -> Self {
        Self { local, first_conflict: None, conflicts: 0, turns: Vec::new() }
    }

    pub fn is_first(&self) -> bool {
        self.conflicts == 0
    }

    pub fn has_turn(&self) -> bool {
        !self.turns.is_empty()
    }

    /// `None` means that a condition failed: read again and retry. `swapped` are the inodes whose
    /// iblocks the batch replaces.
    pub async fn commit(&mut self, mut batch: Batch, swapped: &[Ino]) -> Result<Option<Version>> {
        let expected = batch.conditions.iter().filter_map(|condition| match condition {
            Condition::Unchanged(key, _) => keys::owner(key),
            _ => None,
        });
        // Whatever changes an inode or a directory depends on one of its records.
        self.local.check_writable(expected.max().unwrap_or(Ino::ROOT))?;
        for ino in &self.turns {
            batch.delete(Part::Turn.of(*ino));
        }
        if let Outcome::Applied(version) = self.local.records.commit(batch).await? {
            return Ok(Some(version));
        }
        self.conflicts += 1;
        if self.first_conflict.get_or_insert_with(Instant::now).elapsed()
            > self.local.options.timeout
        {
            return Err(Error::Contended);
        }
        if self.conflicts > CONFLICTS_BEFORE_TURN {
            let longest_ms = 1 << (self.conflicts - CONFLICTS_BEFORE_TURN).min(6);
            sleep(Duration::from_millis(self.local.unique() % longest_ms)).await;
        }
        if self.conflicts >= CONFLICTS_BEFORE_TURN {
            for ino in swapped {
                self.take_turn(*ino).await?;
            }
        }
        Ok(None)
    }

    async fn take_turn(&mut self, ino: Ino) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(Part::Turn.of(ino), Bytes::new());
        let _ = self.local.records.commit(batch).await?;
        if !self.turns.contains(&ino) {
            self.turns.push(ino);
        }
        Ok(())
    }

    /// Waits while the turn that had `version` lasts.
    pub async fn stand_back(&mut self, ino: Ino, version: Version) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < LONGEST_TURN {
            sleep(Duration::from_millis(1) + start.elapsed() / 4).await;
            let [turn] = get(&*self.local.records, [Part::Turn.of(ino)]).await?;
            if turn.is_none_or(|turn| turn.version != version) {
                return Ok(());
            }
        }
        self.turns.push(ino);
        Ok(())
    }
}
