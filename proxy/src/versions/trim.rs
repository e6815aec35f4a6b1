//! Deleting the versions and formers that are past a volume's retention rule.

use std::collections::VecDeque;

use weftfs_kvstore::{Batch, Key, Retention};

use super::Former;
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Iblock, decode};
use crate::local::Local;
use crate::records::{Scan, get};
use crate::{Ino, Timestamp};

const DELETIONS_A_BATCH: usize = 512;

struct Trim<'a> {
    local: &'a Local,
    rule: Retention,
    doomed: Vec<Key>,
}

impl Local {
    /// Without a rule, all go.
    pub async fn trim_versions(&self, rule: Option<Retention>) -> Result<()> {
        let mut trim = Trim { local: self, rule: rule.unwrap_or_default(), doomed: Vec::new() };
        for partition in 0..self.records.partitions() {
            match rule {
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
        Ok(self.local.background.commit(batch).await.map(drop)?)
    }

    async fn doom_all(&mut self, prefix: Key) -> Result<()> {
        let mut scan = Scan::of(prefix);
        while let Some(page) = scan.next(&*self.local.background).await? {
            for (key, _) in page {
                self.doom(key).await?;
            }
        }
        Ok(())
    }

    /// Each inode's newest stays, for as long as the inode or its former does.
    async fn versions(&mut self, partition: u16) -> Result<()> {
        let (mut scan, mut kept) = (Scan::of(keys::versions(partition)), VecDeque::<Key>::new());
        while let Some(page) = scan.next(&*self.local.background).await? {
            for (key, record) in page {
                if kept.back().is_some_and(|it| owner(it) != owner(&key)) {
                    kept.clear();
                }
                let ends_all = self.is_old(decode::<Iblock>(&record.value)?.ctime);
                while (ends_all || self.is_surplus(kept.len()))
                    && let Some(oldest) = kept.pop_front()
                {
                    self.doom(oldest).await?;
                }
                if self.rule.count.is_none() {
                    kept.clear();
                }
                kept.push_back(key);
            }
        }
        Ok(())
    }

    async fn formers(&mut self, partition: u16) -> Result<()> {
        let (mut scan, mut kept) =
            (Scan::of(keys::formers(partition)), VecDeque::<(Key, Ino, bool)>::new());
        let mut last = None;
        while let Some(page) = scan.next(&*self.local.background).await? {
            for (key, record) in page {
                let Former { ino, time, is_moved, .. } = decode(&record.value)?;
                if last.replace(key.clone()).is_some_and(|it| owner(&it) != owner(&key)) {
                    self.end_name(std::mem::take(&mut kept)).await?;
                }
                kept.push_back((key, ino, is_moved));
                while (self.is_old(time) || self.is_surplus(kept.len()))
                    && let Some((key, ino, is_moved)) = kept.pop_front()
                {
                    self.doom_former(key, ino, is_moved).await?;
                }
            }
        }
        self.end_name(kept).await
    }

    /// A name that has only been renamed, as a temporary one is, needs no history unless it is used again.
    async fn end_name(&mut self, kept: VecDeque<(Key, Ino, bool)>) -> Result<()> {
        if kept.iter().all(|(.., is_moved)| *is_moved)
            && let Some(entry) = kept.front().and_then(|(key, ..)| keys::entry_of_former(key))
            && matches!(get(&*self.local.background, [entry]).await?, [None])
        {
            for (key, ..) in kept {
                self.doom(key).await?;
            }
        }
        Ok(())
    }

    async fn doom_former(&mut self, key: Key, ino: Ino, is_moved: bool) -> Result<()> {
        if !is_moved {
            let [record] = get(&*self.local.background, [Part::Iblock.of(ino)]).await?;
            if record.is_none_or(|it| decode::<Iblock>(&it.value).is_ok_and(|it| it.links == 0)) {
                self.doom_all(keys::versions_of(ino)).await?;
            }
        }
        self.doom(key).await
    }
}
