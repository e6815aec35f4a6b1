//! Finding one name, and listing a directory.

use std::time::Duration;

use bytes::Bytes;
use weftfs_kvstore::{Key, Record};

use super::inode::Inode;
use super::{check_name, entry_named, live_directory};
use crate::error::Result;
use crate::format::keys::{self, Part, Place};
use crate::format::{Entry, decode};
use crate::local::Local;
use crate::records::{Versioned, get};
use crate::snapshots::frozen::{SNAPSHOTS, SNAPSHOTS_NAME};
use crate::{Attr, DirEntry, Error, Ino, Kind};

const MAX_PAGE_ENTRIES: u32 = 1024;
/// How often a name may be replaced between the reads of its entry and of its iblock.
const MAX_LOOKUPS: usize = 1000;
const MISSES_BEFORE_LISTING: u32 = 2;
const MISSES_A_LISTING: u32 = 64;
const CLAIM_LOOKS: usize = 25;
const CLAIM_PAUSE: Duration = Duration::from_millis(20);

impl Local {
    pub async fn lookup(&self, dir: Ino, name: Bytes) -> Result<Attr> {
        match self.resolve(dir, &name).await {
            Err(Error::NotFound)
                if dir == Ino::ROOT && name == SNAPSHOTS_NAME && self.volume.is_some() =>
            {
                self.getattr(SNAPSHOTS).await
            }
            found => Ok(self.attr_of(found?.1)),
        }
    }

    /// An entry and its inode: in one round trip if the name is where it was last time.
    pub(super) async fn resolve(&self, dir: Ino, name: &[u8]) -> Result<(Versioned<Entry>, Inode)> {
        check_name(name)?;
        let key = keys::entry(dir, name);
        let mut guess = self.hints.names.lock().get(&key.name).copied();
        if let Some(record) = self.leased_entry(dir, &key).await? {
            let entry = entry_named(name, record)?;
            guess = Some(entry.ino);
            self.lease_neighbours(guess.filter(|_| entry.kind != Kind::Directory)).await?;
            if let Some(inode) = self.leased_file(entry.ino)?.filter(|it| it.iblock.links > 0) {
                return Ok((entry, inode));
            }
        }
        let mut dangling = None;
        for _ in 0..MAX_LOOKUPS {
            let (record, inode) = if let Some(ino) = guess {
                let [a, b, c] = Inode::keys(ino);
                let [record, inode @ ..] = get(&*self.records, [key.clone(), a, b, c]).await?;
                (record, Inode::parse(ino, inode)?)
            } else {
                let [record] = get(&*self.records, [key.clone()]).await?;
                (record, None)
            };
            let entry = entry_named(name, record)?;
            if guess != Some(entry.ino) {
                self.hints.names.lock().put(key.name.clone(), entry.ino);
            } else if let Some(inode) = inode.filter(|inode| inode.iblock.links > 0) {
                return Ok((entry, inode));
            } else if let Some((version, times)) = &mut dangling
                && *version == entry.version
            {
                // The entry was there both before and after the second read of the iblock.
                *times += 1;
                if self.is_eventual {
                    // The rest of the change that made or removed it has yet to arrive.
                    return Err(Error::NotFound);
                }
                if *times == 3 {
                    return Err(Error::Damaged(entry.ino.to_string()));
                }
            } else {
                dangling = Some((entry.version, 1));
            }
            guess = Some(entry.ino);
        }
        Err(Error::Contended)
    }

    /// What is at an entry's key, if that is leased. Where names keep missing, the directory is listed,
    /// which leases them all, and that there are no others.
    async fn leased_entry(&self, dir: Ino, key: &Key) -> Result<Option<Option<Record>>> {
        let Some(leases) = self.leases.as_ref().filter(|_| !dir.is_frozen()) else {
            return Ok(None);
        };
        if let Some(record) = leases.peek(key) {
            return Ok(Some(record));
        }
        let entries = keys::entries(dir);
        if self.hints.note_miss(&entries) % MISSES_A_LISTING == MISSES_BEFORE_LISTING {
            self.records.scan(&entries, &[], 1).await?;
        }
        Ok(leases.peek(key))
    }

    /// For taking the name away. On an eventual volume its claim may arrive after its entry, and would
    /// then outlive the deletion and bring the name back.
    pub(super) async fn resolve_claimed(
        &self,
        dir: Ino,
        name: &[u8],
    ) -> Result<(Versioned<Entry>, Inode)> {
        self.check_writable(dir)?;
        for _ in 0..CLAIM_LOOKS {
            let (entry, inode) = self.resolve(dir, name).await?;
            let claim = || [keys::claim(entry.ino, Place::of(dir, name))];
            if !self.is_eventual || matches!(get(&*self.records, claim()).await?, [Some(_)]) {
                return Ok((entry, inode));
            }
            tokio::time::sleep(CLAIM_PAUSE).await;
        }
        Err(Error::NotFound)
    }

    pub async fn readdir(
        &self,
        dir: Ino,
        cursor: u64,
        limit: u32,
        with_attrs: bool,
    ) -> Result<Vec<DirEntry>> {
        let limit = limit.clamp(1, MAX_PAGE_ENTRIES);
        let (prefix, from) = (keys::entries(dir), cursor.saturating_add(1).to_be_bytes());
        let page = async { Ok(self.records.scan(&prefix, &from, limit).await?) };
        let (mut entries, page) = tokio::try_join!(self.dots(dir, cursor), page)?;
        let dots = entries.len();
        for (key, record) in page.records {
            let Entry { name, ino, kind } = decode(&record.value)?;
            let cursor = keys::last_number(&key).unwrap_or(u64::MAX);
            // A copy, as the key may be a small part of a large buffer.
            self.hints.names.lock().put(Bytes::copy_from_slice(&key), ino);
            entries.push(DirEntry { name, ino, kind, cursor, attr: None });
        }
        entries.truncate(limit as usize);
        if with_attrs && let Some(named) = entries.get_mut(dots..) {
            self.add_attrs(named).await?;
        }
        Ok(entries)
    }

    async fn dots(&self, dir: Ino, after: u64) -> Result<Vec<DirEntry>> {
        if after >= keys::FIRST_NAME_HASH - 1 {
            return Ok(Vec::new());
        }
        let [record] = get(&*self.records, [Part::Iblock.of(dir)]).await?;
        let dots = [(".", dir, 1), ("..", live_directory(record)?.parent, 2)];
        let entry = |(name, ino, cursor): (&'static str, _, _)| DirEntry {
            name: name.into(),
            ino,
            kind: Kind::Directory,
            cursor,
            attr: None,
        };
        Ok(dots.into_iter().skip(after as usize).map(entry).collect())
    }

    async fn add_attrs(&self, entries: &mut [DirEntry]) -> Result<()> {
        let files = entries.iter().filter(|it| it.kind != Kind::Directory).map(|it| it.ino);
        self.lease_neighbours(files.collect::<Vec<_>>()).await?;
        for entry in entries.iter_mut() {
            entry.attr = self.leased_file(entry.ino)?.map(|inode| self.attr_of(inode));
        }
        let entries: Vec<_> = entries.iter_mut().filter(|it| it.attr.is_none()).collect();
        let count = |entry: &DirEntry| Inode::key_count(entry.kind);
        let keys = entries.iter().flat_map(|it| Inode::keys(it.ino).into_iter().take(count(it)));
        let mut records = self.records.get(&keys.collect::<Vec<_>>()).await?.into_iter();
        for entry in entries {
            let mut own = records.by_ref().take(count(entry));
            let inode = Inode::parse(entry.ino, std::array::from_fn(|_| own.next().flatten()))?;
            entry.attr = inode.map(|inode| self.attr_of(inode));
        }
        Ok(())
    }
}
