//! Rename, as one batch over both directories, both inodes and the ancestors that matter.

use std::collections::HashSet;

use bytes::Bytes;
use weftfs_kvstore::Batch;

use super::{check_name, live_directory, occupant, swap};
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Entry, Iblock};
use crate::local::Local;
use crate::records::{Attempts, Versioned, get, parse};
use crate::snapshots::frozen::SNAPSHOTS_NAME;
use crate::watch::{Notice, What, announce};
use crate::{Error, Ino, RenameMode, Timestamp};

/// A name and its inode, as they were read.
struct Named {
    dir: Ino,
    entry: Versioned<Entry>,
    iblock: Versioned<Iblock>,
}

impl Local {
    pub async fn rename(
        &self,
        dir: Ino,
        name: Bytes,
        new_dir: Ino,
        new_name: Bytes,
        mode: RenameMode,
    ) -> Result<()> {
        check_name(&new_name)?;
        let mut attempts = Attempts::new(self);
        loop {
            let (mut batch, now) = (Batch::default(), Timestamp::now());
            let source = self.resolve_claimed(dir, &name);
            let (source, target) =
                tokio::join!(source, self.target(&mut batch, new_dir, &new_name));
            let (entry, inode) = source?;
            let (source, target) = (Named { dir, entry, iblock: inode.iblock }, target?);
            let unchanged = match (&target, mode) {
                (None, RenameMode::Exchange) => Some(Err(Error::NotFound)),
                (Some(_), RenameMode::NoReplace) => Some(Err(Error::Exists)),
                (Some(target), _) if target.entry.ino == source.entry.ino => Some(Ok(())),
                _ => None,
            };
            if let Some(outcome) = unchanged {
                // The names were read one after the other, and may never have been so at once.
                for Named { dir, entry, .. } in [&source].into_iter().chain(&target) {
                    batch.expect(keys::entry(*dir, &entry.name), Some(entry.version));
                }
                match attempts.commit(batch, &[]).await? {
                    Some(_) => return outcome,
                    None => continue,
                }
            }
            if self.is_eventual {
                // The first mutation's partition goes first. With the source's claim moved, a rename
                // that gets no further is finished, where undoing it could not bring the target back.
                batch.put(keys::mark(source.entry.ino), Bytes::new());
            }
            for named in [&source].into_iter().chain(&target) {
                self.detach_entry(&mut batch, named.dir, &named.entry, now);
            }
            self.place(&mut batch, &source, new_dir, &new_name, now).await?;
            let mut unlinked = None;
            if let Some(target) = &target {
                if mode == RenameMode::Exchange {
                    self.place(&mut batch, target, dir, &name, now).await?;
                } else {
                    let (ino, directory) = (target.entry.ino, source.iblock.is_directory());
                    let left = self.drop_link(&mut batch, ino, &target.iblock, directory, now);
                    unlinked = Some((ino, left.await?));
                }
            }
            self.note_rename(&mut batch, &source, target.as_ref(), (new_dir, &new_name), mode);
            let swapped: Vec<_> = target.iter().chain([&source]).map(|it| it.entry.ino).collect();
            if attempts.commit(batch, &swapped).await?.is_some() {
                self.hints.names.lock().put(keys::entry(new_dir, &new_name).name, source.entry.ino);
                unlinked.inspect(|(ino, left)| self.note_unlinked(*ino, left));
                return Ok(());
            }
        }
    }

    /// For versions and watches.
    fn note_rename(
        &self,
        batch: &mut Batch,
        source: &Named,
        target: Option<&Named>,
        (new_dir, new_name): (Ino, &Bytes),
        mode: RenameMode,
    ) {
        let moved = |it: &Named, dir, name: &Bytes| {
            let entry = Entry { name: name.clone(), ..it.entry.value.clone() };
            Notice::of(What::MovedFrom((it.dir, it.entry.name.clone())), dir, &entry)
        };
        let is_exchange = mode == RenameMode::Exchange;
        let displaced = target.map(|it| match is_exchange {
            true => moved(it, source.dir, &source.entry.name),
            false => Notice::of(What::Removed, it.dir, &it.entry),
        });
        announce(
            batch,
            new_dir,
            &Vec::from_iter(displaced.into_iter().chain([moved(source, new_dir, new_name)])),
        );
        self.leave_former(batch, source.dir, &source.entry, &source.iblock, true);
        target.inspect(|it| self.leave_former(batch, it.dir, &it.entry, &it.iblock, is_exchange));
    }

    /// What has the new name. `batch` comes to depend on that, and on the directory being there.
    async fn target(&self, batch: &mut Batch, dir: Ino, name: &[u8]) -> Result<Option<Named>> {
        let keys = [Part::Iblock.of(dir), keys::entry(dir, name)];
        let [parent, entry] = get(&*self.records, keys.clone()).await?;
        let [parent_key, entry_key] = keys;
        batch.expect(parent_key, Some(live_directory(parent)?.version));
        let occupant = occupant(name, entry)?;
        if occupant.is_none() && (dir, name) == (Ino::ROOT, SNAPSHOTS_NAME.as_bytes()) {
            return Err(Error::Frozen);
        }
        if occupant.is_some() {
            match self.resolve(dir, name).await {
                Ok((entry, inode)) => return Ok(Some(Named { dir, entry, iblock: inode.iblock })),
                Err(Error::NotFound) => {}
                Err(error) => return Err(error),
            }
        }
        // On an eventual volume an entry may be there without its inode, and is then replaced.
        batch.expect(entry_key, occupant.filter(|_| self.is_eventual).map(|it| it.version));
        Ok(None)
    }

    async fn place(
        &self,
        batch: &mut Batch,
        moved: &Named,
        dir: Ino,
        name: &Bytes,
        now: Timestamp,
    ) -> Result<()> {
        let Entry { ino, kind, .. } = *moved.entry;
        if moved.iblock.is_directory() && moved.dir != dir {
            self.keep_outside(batch, ino, dir).await?;
        }
        self.attach_entry(batch, dir, &Entry { name: name.clone(), ino, kind }, now);
        let new = Iblock { parent: dir, ctime: now, ..moved.iblock.value.clone() };
        swap(batch, ino, &moved.iblock, &new);
        Ok(())
    }

    /// Makes `batch` depend on `dir` not lying within `moved`. Moving a directory changes its
    /// iblock, so of two renames that would close a loop, one has a conflict.
    async fn keep_outside(&self, batch: &mut Batch, moved: Ino, mut dir: Ino) -> Result<()> {
        // Only reads that raced with other renames can go in a circle, and their versions are old.
        let mut met = HashSet::new();
        while dir != Ino::ROOT && met.insert(dir) {
            if dir == moved {
                return Err(Error::Loop);
            }
            let [record] = get(&*self.records, [Part::Iblock.of(dir)]).await?;
            let iblock = parse::<Iblock>(record)?.ok_or(Error::NotFound)?;
            batch.expect(Part::Iblock.of(dir), Some(iblock.version));
            dir = iblock.parent;
        }
        Ok(())
    }
}
