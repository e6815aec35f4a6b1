//! Listing the versions of a path, and bringing one back.

use std::collections::HashMap;
use std::path::Path;

use bytes::Bytes;
use weftfs_kv_client::{Batch, Key};

use crate::error::Result;
use crate::format::keys::{Part, Place};
use crate::format::{Content, Former, Iblock, Notice, Stored, What, decode, encode, keys};
use crate::maintenance::Cloner;
use crate::maintenance::tree::{NewClone, Original, path_names};
use crate::metadata::{Attempt, Committed, Plan, announce, swap};
use crate::store::ScanCursor;
use crate::{Error, Ino, Kind, Timestamp};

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
struct NameOwner {
    ino: Ino,
    /// When it lost the name, or `None` if it still has it.
    until: Option<Timestamp>,
    /// The record of its former name, if it has one, or else of its iblock.
    key: Key,
    /// Its directory's index among the owners of the parent path.
    above: usize,
}

struct Found {
    version: FileVersion,
    key: Key,
    owner: usize,
}

fn id(content: &Content) -> u32 {
    (content.stamp ^ content.stamp >> 32) as u32
}

/// The history of a volume's paths.
pub(crate) struct History<'a>(pub Cloner<'a>);

impl History<'_> {
    pub async fn list(&self, path: &Path) -> Result<Vec<FileVersion>> {
        let names = path_names(path)?;
        let owners = self.owners(&names).await?.pop().filter(|_| !names.is_empty());
        let found = self.versions(&owners.unwrap_or_default()).await?;
        Ok(found.into_iter().map(|it| it.version).collect())
    }

    pub async fn restore(&self, path: &Path, id: Option<u32>) -> Result<FileVersion> {
        let (Cloner { metadata, fences }, names) = (self.0, path_names(path)?);
        let levels = self.owners(&names).await?;
        let all = self.versions(&levels[names.len()]).await?;
        let is_wanted = |it: &&Found| id.map_or(!it.version.is_current, |id| id == it.version.id);
        let found = all
            .iter()
            .rfind(is_wanted)
            .filter(|_| !names.is_empty())
            .ok_or(Error::NoSuchVersion)?;
        let (mut way, mut at) = (Vec::new(), found.owner);
        for level in levels[1..].iter().rev() {
            way.push(&level[at].key);
            at = level[at].above;
        }
        way[0] = &found.key;

        let (_call, safe_epoch, mut dir) = (fences.enter(), fences.safe_epoch(), Ino::ROOT);
        for (name, key) in names.iter().zip(way.into_iter().rev()) {
            let was = async || self.iblock_in(key).await?.ok_or(Error::NoSuchVersion);
            dir = match (metadata.lookup(dir, name, &Committed).await, *key == found.key) {
                (Err(Error::NotFound), _) => {
                    self.make_again(dir, name, was().await?, safe_epoch).await?
                }
                (Err(error), _) => return Err(error),
                (Ok(attr), false) if attr.kind == Kind::Directory => attr.ino,
                (Ok(attr), true) if attr.kind == Kind::File => {
                    let is_kept =
                        all.iter().any(|it| it.version.is_current && keys::is_version(&it.key));
                    let content = was().await?.content;
                    let plan = |attempt| {
                        let is_kept = is_kept && attempt == Attempt::First;
                        self.plan_restore(attr.ino, &content, safe_epoch, is_kept)
                    };
                    metadata.committer.run(plan).await?;
                    attr.ino
                }
                (Ok(_), _) => return Err(Error::Exists),
            };
        }
        Ok(found.version)
    }

    /// Decodes one at a time, as there may be many, each with a small file's bytes.
    async fn each<T: Stored>(&self, prefix: Key, mut visit: impl FnMut(Key, T)) -> Result<()> {
        let mut scan = ScanCursor::new(prefix);
        while let Some(page) = scan.next(&*self.0.metadata.records).await? {
            for (key, record) in page {
                visit(key, decode(&record.value)?);
            }
        }
        Ok(())
    }

    /// The inodes that have or had each part of a path, the top directory first.
    async fn owners(&self, names: &[Bytes]) -> Result<Vec<Vec<NameOwner>>> {
        let living = |ino, above| NameOwner { ino, until: None, key: Part::Iblock.of(ino), above };
        let mut levels = vec![vec![living(Ino::ROOT, 0)]];
        for (depth, name) in names.iter().enumerate() {
            let kind = if depth + 1 == names.len() { Kind::File } else { Kind::Directory };
            let mut found = Vec::new();
            for (above, dir) in levels[depth].iter().enumerate() {
                match self.0.metadata.lookup(dir.ino, name, &Committed).await {
                    Ok(attr) if attr.ino.is_frozen() => return Err(Error::Frozen),
                    Ok(attr) if attr.kind == kind => {
                        found.push(NameOwner { until: dir.until, ..living(attr.ino, above) })
                    }
                    Ok(_) | Err(Error::NotFound) => {}
                    Err(error) => return Err(error),
                }
                self.each(keys::formers_of(Place::of(dir.ino, name)), |key, it: Former| {
                    if it.name == name && it.iblock.kind == kind {
                        found.push(NameOwner { ino: it.ino, until: Some(it.time), key, above });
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
        let Some(record) = self.0.metadata.records.get(std::slice::from_ref(key)).await?.remove(0)
        else {
            return Ok(None);
        };
        match keys::is_former(key) {
            true => decode(&record.value).map(|it: Former| Some(it.iblock)),
            false => decode(&record.value).map(Some),
        }
    }

    /// The oldest first.
    async fn versions(&self, owners: &[NameOwner]) -> Result<Vec<Found>> {
        let mut found = HashMap::<u64, Found>::new();
        for (owner, NameOwner { ino, until, key, .. }) in owners.iter().enumerate() {
            let mut add = |key, iblock: Iblock, is_current| {
                let (id, time, size) = (id(&iblock.content), iblock.ctime, iblock.content.size);
                let version = FileVersion { id, time, size, is_current };
                let first =
                    found.entry(iblock.content.stamp).or_insert(Found { version, key, owner });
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
    async fn plan_restore(
        &self,
        ino: Ino,
        content: &Content,
        safe_epoch: u64,
        is_kept: bool,
    ) -> Result<Plan<()>> {
        let (old, now, mut batch) =
            (self.0.metadata.iblock(ino).await?, Timestamp::now(), Batch::default());
        old.check_flags(false)?;
        let stamp = self.0.metadata.committer.stamp_after(old.content.stamp);
        let content = Content { stamp, ..content.clone() }.into();
        let (mode, mtime, ctime) = (old.unprivileged_mode(), now, now);
        let new = Iblock { content, mode, mtime, ctime, ..old.value.clone() };
        swap(&mut batch, ino, &old, &new);
        if !is_kept {
            batch.put(keys::version(ino, now.nanos() - 1), encode(&old.value));
        }
        batch.put(keys::version(ino, now.nanos()), encode(&new));
        announce(&mut batch, ino, &[Notice::of_inode(What::Written, ino, &new)]);
        self.0.fences.read_fence(ino).await?;
        self.0.fences.pass_fence(&mut batch, ino, [&old.content, &new.content], safe_epoch).await?;
        Ok(Plan::commit(batch, &[ino], |_, _| ()))
    }

    /// Extended attributes have no versions. With an ACL the group's bits were only a mask, and so go.
    async fn make_again(
        &self,
        dir: Ino,
        name: &Bytes,
        mut iblock: Iblock,
        safe_epoch: u64,
    ) -> Result<Ino> {
        iblock.mode &= if iblock.has_xattrs { !GROUP_BITS } else { u16::MAX };
        let clone = NewClone { name: name.clone(), original: Original { iblock, xattrs: None } };
        Ok(self.0.add_clones((dir, Timestamp::now()), &[clone], safe_epoch).await?[0])
    }
}
