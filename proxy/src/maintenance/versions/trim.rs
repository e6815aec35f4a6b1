//! Deleting the versions and former names that are past a volume's retention rule.

use std::collections::VecDeque;

use weftfs_kv_client::{Batch, Key, RecordStore, Retention};

use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Former, Iblock, decode, keys};
use crate::metadata::get;
use crate::store::ScanCursor;
use crate::{Ino, Timestamp};

const DELETIONS_A_BATCH: usize = 512;

/// What matters here of a former.
struct Taken {
    key: Key,
    is_moved: bool,
    /// The inode, if that was its last name.
    ended: Option<Ino>,
}

struct Trim<'a> {
    records: &'a dyn RecordStore,
    rule: Retention,
    doomed: Vec<Key>,
}

/// Without a rule, all go.
pub(crate) async fn trim_versions(
    records: &dyn RecordStore,
    rule: Option<Retention>,
) -> Result<()> {
    let mut trim = Trim { records, rule: rule.unwrap_or_default(), doomed: Vec::new() };
    for partition in 0..records.partitions() {
        match rule {
            Some(rule) if rule == Retention::default() => {}
            Some(_) => {
                trim.formers(partition).await?;
                trim.versions(partition).await?;
            }
            None => {
                trim.doom_all(keys::formers(partition)).await?;
                trim.doom_all(keys::versions(partition)).await?;
            }
        }
    }
    trim.delete().await
}

/// All but the time.
fn owner(key: &Key) -> &[u8] {
    &key.name[..key.name.len().saturating_sub(size_of::<u64>())]
}

impl Trim<'_> {
    fn is_old(&self, replaced: Timestamp) -> bool {
        self.rule.age.is_some_and(|age| Timestamp::now().since(replaced) > Some(age))
    }

    fn is_surplus(&self, count: usize) -> bool {
        self.rule.count.is_some_and(|most| count > most as usize)
    }

    async fn doom(&mut self, key: Key) -> Result<()> {
        if self.doomed.len() >= DELETIONS_A_BATCH
            || self.doomed.last().is_some_and(|it| it.partition != key.partition)
        {
            self.delete().await?;
        }
        self.doomed.push(key);
        Ok(())
    }

    async fn delete(&mut self) -> Result<()> {
        let mut batch = Batch::default();
        self.doomed.drain(..).for_each(|key| _ = batch.delete(key));
        Ok(self.records.commit(batch).await.map(drop)?)
    }

    async fn doom_all(&mut self, prefix: Key) -> Result<()> {
        let mut scan = ScanCursor::new(prefix);
        while let Some(page) = scan.next(self.records).await? {
            for (key, _) in page {
                self.doom(key).await?;
            }
        }
        Ok(())
    }

    async fn versions(&mut self, partition: u16) -> Result<()> {
        let (mut scan, mut of_inode) =
            (ScanCursor::new(keys::versions(partition)), Vec::<(Timestamp, Key)>::new());
        while let Some(page) = scan.next(self.records).await? {
            for (key, record) in page {
                if of_inode.last().is_some_and(|(_, it)| owner(it) != owner(&key)) {
                    self.end_inode(std::mem::take(&mut of_inode)).await?;
                }
                of_inode.push((decode::<Iblock>(&record.value)?.ctime, key));
            }
        }
        self.end_inode(of_inode).await
    }

    /// Its newest stays, for as long as the inode or its last former does.
    async fn end_inode(&mut self, mut versions: Vec<(Timestamp, Key)>) -> Result<()> {
        // Their keys are in the order of the opens, and not of the closes.
        versions.sort();
        for (at, [(_, key), (replaced, _)]) in versions.array_windows().enumerate() {
            if self.is_old(*replaced) || self.is_surplus(versions.len() - 1 - at) {
                self.doom(key.clone()).await?;
            }
        }
        Ok(())
    }

    async fn formers(&mut self, partition: u16) -> Result<()> {
        let (mut scan, mut kept) =
            (ScanCursor::new(keys::formers(partition)), VecDeque::<Taken>::new());
        while let Some(page) = scan.next(self.records).await? {
            for (key, record) in page {
                let Former { ino, time, is_moved, iblock, .. } = decode(&record.value)?;
                if kept.back().is_some_and(|it| owner(&it.key) != owner(&key)) {
                    self.end_name(std::mem::take(&mut kept)).await?;
                }
                let ended = Some(ino).filter(|_| !is_moved && iblock.links == 1);
                kept.push_back(Taken { key, is_moved, ended });
                while (self.is_old(time) || self.is_surplus(kept.len()))
                    && let Some(oldest) = kept.pop_front()
                {
                    self.doom_former(oldest).await?;
                }
            }
        }
        self.end_name(kept).await
    }

    /// A name that has only been renamed, as a temporary one is, needs no history unless it is used again.
    async fn end_name(&mut self, kept: VecDeque<Taken>) -> Result<()> {
        if kept.iter().all(|it| it.is_moved)
            && let Some(entry) = kept.front().and_then(|it| keys::entry_of_former(&it.key))
            && matches!(get(self.records, [entry]).await?, [None])
        {
            for taken in kept {
                self.doom(taken.key).await?;
            }
        }
        Ok(())
    }

    async fn doom_former(&mut self, Taken { key, ended, .. }: Taken) -> Result<()> {
        if let Some(ino) = ended {
            // On an eventual volume it may have been given a name again.
            let [record] = get(self.records, [Part::Iblock.of(ino)]).await?;
            if record.is_none_or(|it| decode::<Iblock>(&it.value).is_ok_and(|it| it.links == 0)) {
                self.doom_all(keys::versions_of(ino)).await?;
            }
        }
        self.doom(key).await
    }
}
