//! Listing the versions of a path, and bringing one back.

use std::collections::HashMap;
use std::path::Path;

use bytes::Bytes;
use weftfs_kvstore::{Batch, Key};

use super::Former;
use crate::content::Content;
use crate::error::Result;
use crate::format::keys::{self, Place};
use crate::format::{Iblock, Stored, decode, encode};
use crate::local::Local;
use crate::namespace::swap;
use crate::records::{Attempts, Scan};
use crate::tree::{Original, Scion, names};
use crate::watch::{Notice, What, announce};
use crate::{Error, Ino, Kind, Timestamp, Upkeep};

const GROUP_BITS: u16 = 0o070;

/// What a path has held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileVersion {
    /// Names it among those of the path.
    pub id: u32,
    /// When it was closed.
    pub time: Timestamp,
    /// In bytes.
    pub size: u64,
    /// Whether the path has it now.
    pub is_current: bool,
}

/// An inode that has or had the path.
#[derive(Clone)]
struct Bearer {
    ino: Ino,
    /// `None` if it still has.
    until: Option<Timestamp>,
    /// The record of its former, if it has one, or else of its iblock.
    key: Key,
    /// Its place among the bearers of the path above.
    above: usize,
}

struct Found {
    version: FileVersion,
    key: Key,
    bearer: usize,
}

fn id(content: &Content) -> u32 {
    (content.stamp ^ content.stamp >> 32) as u32
}

impl Local {
    /// Decodes one at a time, as there may be many, each with a small file's bytes.
    async fn each<T: Stored>(&self, prefix: Key, mut visit: impl FnMut(Key, T)) -> Result<()> {
        let mut scan = Scan::of(prefix);
        while let Some(page) = scan.next(&*self.records).await? {
            for (key, record) in page {
                visit(key, decode(&record.value)?);
            }
        }
        Ok(())
    }

    /// Those of each part of a path, the top directory first.
    async fn bearers(&self, names: &[Bytes]) -> Result<Vec<Vec<Bearer>>> {
        let living =
            |ino, above| Bearer { ino, until: None, key: keys::Part::Iblock.of(ino), above };
        let mut levels = vec![vec![living(Ino::ROOT, 0)]];
        for (depth, name) in names.iter().enumerate() {
            let kind = if depth + 1 == names.len() { Kind::File } else { Kind::Directory };
            let mut found = Vec::new();
            for (above, dir) in levels[depth].iter().enumerate() {
                match self.lookup(dir.ino, name.clone()).await {
                    Ok(attr) if attr.ino.is_frozen() => return Err(Error::Frozen),
                    Ok(attr) if attr.kind == kind => {
                        found.push(Bearer { until: dir.until, ..living(attr.ino, above) })
                    }
                    Ok(_) | Err(Error::NotFound) => {}
                    Err(error) => return Err(error),
                }
                self.each(keys::formers_of(Place::of(dir.ino, name)), |key, it: Former| {
                    if it.name == name && it.iblock.kind == kind {
                        found.push(Bearer { ino: it.ino, until: Some(it.time), key, above });
                    }
                })
                .await?;
            }
            // One that has had the path several times counts by the last.
            found.sort_by_key(|it| (it.ino, it.until.is_some(), std::cmp::Reverse(it.until)));
            found.dedup_by_key(|it| it.ino);
            levels.push(found);
        }
        Ok(levels)
    }

    async fn iblock_in(&self, key: &Key) -> Result<Option<Iblock>> {
        let Some(record) = self.records.get(std::slice::from_ref(key)).await?.remove(0) else {
            return Ok(None);
        };
        match keys::is_former(key) {
            true => decode(&record.value).map(|it: Former| Some(it.iblock)),
            false => decode(&record.value).map(Some),
        }
    }

    /// The oldest first.
    async fn versions(&self, bearers: &[Bearer]) -> Result<Vec<Found>> {
        let mut found = HashMap::<u64, Found>::new();
        for (bearer, Bearer { ino, until, key, .. }) in bearers.iter().enumerate() {
            let mut add = |key, iblock: Iblock, is_current| {
                let (id, time, size) = (id(&iblock.content), iblock.ctime, iblock.content.size);
                let version = FileVersion { id, time, size, is_current };
                let first =
                    found.entry(iblock.content.stamp).or_insert(Found { version, key, bearer });
                first.version.is_current |= is_current;
            };
            self.each(keys::versions_of(*ino), |key, iblock: Iblock| {
                if until.is_none_or(|until| iblock.ctime <= until) {
                    add(key, iblock, false);
                }
            })
            .await?;
            if let Some(last) = self.iblock_in(key).await? {
                add(key.clone(), last, until.is_none());
            }
        }
        let mut found: Vec<_> = found.into_values().collect();
        found.sort_by_key(|it| (it.version.is_current, it.version.time, it.version.id));
        Ok(found)
    }

    /// The file keeps its inode and attributes, and what it had stays as a version.
    async fn put_back(
        &self,
        ino: Ino,
        content: &Content,
        vouched: u64,
        is_kept: bool,
    ) -> Result<()> {
        let mut attempts = Attempts::new(self);
        loop {
            let (old, now, mut batch) =
                (self.iblock(ino).await?, Timestamp::now(), Batch::default());
            let content =
                Content { stamp: self.stamp_after(old.content.stamp), ..content.clone() }.into();
            let (mode, mtime, ctime) = (old.unprivileged_mode(), now, now);
            let new = Iblock { content, mode, mtime, ctime, ..old.value.clone() };
            swap(&mut batch, ino, &old, &new);
            if !(is_kept && attempts.is_first()) {
                batch.put(keys::version(ino, now.nanos() - 1), encode(&old.value));
            }
            batch.put(keys::version(ino, now.nanos()), encode(&new));
            announce(&mut batch, ino, &[Notice::of_inode(What::Written, ino, &new)]);
            self.read_fence(ino).await?;
            self.pass_fence(&mut batch, ino, [&old.content, &new.content], vouched).await?;
            if attempts.commit(batch, &[ino]).await?.is_some() {
                return Ok(());
            }
        }
    }

    /// Extended attributes have no versions. With an ACL the group's bits were only a mask, and so go.
    async fn make_again(
        &self,
        dir: Ino,
        name: &Bytes,
        mut iblock: Iblock,
        vouched: u64,
    ) -> Result<Ino> {
        iblock.mode &= if iblock.has_xattrs { !GROUP_BITS } else { u16::MAX };
        let scion = Scion { name: name.clone(), original: Original { iblock, xattrs: None } };
        Ok(self.graft((dir, Timestamp::now()), &[scion], vouched).await?[0])
    }
}

impl Upkeep {
    /// The versions of the file at `path` from the volume's top directory, the oldest first. The file and
    /// its directories may have been deleted.
    pub async fn versions(&self, path: &Path) -> Result<Vec<FileVersion>> {
        let names = names(path)?;
        let bearers = self.local.bearers(&names).await?.pop().filter(|_| !names.is_empty());
        let found = self.local.versions(&bearers.unwrap_or_default()).await?;
        Ok(found.into_iter().map(|it| it.version).collect())
    }

    /// Gives `path` the bytes of the version `id` again, or of the last that it doesn't have now, and
    /// returns that. Directories that are missing are made as they were.
    pub async fn restore(&self, path: &Path, id: Option<u32>) -> Result<FileVersion> {
        let (local, names) = (&self.local, names(path)?);
        let levels = local.bearers(&names).await?;
        let all = local.versions(&levels[names.len()]).await?;
        let is_wanted = |it: &&Found| id.map_or(!it.version.is_current, |id| id == it.version.id);
        let found = all
            .iter()
            .rfind(is_wanted)
            .filter(|_| !names.is_empty())
            .ok_or(Error::NoSuchVersion)?;
        let (mut way, mut at) = (Vec::new(), found.bearer);
        for level in levels[1..].iter().rev() {
            way.push(&level[at].key);
            at = level[at].above;
        }
        way[0] = &found.key;

        let (_call, vouched, mut dir) = (local.fences.enter(), local.fences.vouched(), Ino::ROOT);
        for (name, key) in names.iter().zip(way.into_iter().rev()) {
            let was = async || local.iblock_in(key).await?.ok_or(Error::NoSuchVersion);
            dir = match (local.lookup(dir, name.clone()).await, *key == found.key) {
                (Err(Error::NotFound), _) => {
                    local.make_again(dir, name, was().await?, vouched).await?
                }
                (Err(error), _) => return Err(error),
                (Ok(attr), false) if attr.kind == Kind::Directory => attr.ino,
                (Ok(attr), true) if attr.kind == Kind::File => {
                    let is_kept =
                        all.iter().any(|it| it.version.is_current && keys::is_version(&it.key));
                    local.put_back(attr.ino, &was().await?.content, vouched, is_kept).await?;
                    attr.ino
                }
                (Ok(_), _) => return Err(Error::Exists),
            };
        }
        Ok(found.version)
    }
}
