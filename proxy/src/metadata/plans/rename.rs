//! Rename, as one batch over both directories, both inodes and the ancestors that matter.

use std::collections::HashSet;

use bytes::Bytes;
use weftfs_kv_client::Batch;

use super::create::child_of;
use super::remove::drop_link;
use super::{allow_removal, attach_entry, detach_entry, save_former_name};
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Entry, Iblock, Notice, SNAPSHOTS_NAME, Versioned, What, encode, keys, parse};
use crate::metadata::inode::occupant;
use crate::metadata::{Attempt, Metadata, Plan, announce, get, live_directory, swap};
use crate::{Error, Ino, NewInode, RenameMode, Timestamp};

/// A name and its inode, as they were read.
struct Named {
    dir: Ino,
    entry: Versioned<Entry>,
    iblock: Versioned<Iblock>,
}

/// The arguments of a rename.
pub(crate) struct Renaming {
    pub from: (Ino, Bytes),
    pub to: (Ino, Bytes),
    pub mode: RenameMode,
    /// An inode to make under the old name.
    pub whiteout: Option<(Ino, NewInode)>,
}

/// The result is itself a `Result`, as some refusals hold only once their conditions have been checked.
pub(crate) async fn rename(
    metadata: &Metadata,
    attempt: Attempt,
    renaming: &Renaming,
) -> Result<Plan<Result<()>>> {
    let Renaming { from: (dir, ref name), to: (new_dir, ref new_name), mode, ref whiteout } =
        *renaming;
    let (mut batch, now) = (Batch::default(), Timestamp::now());
    let source = metadata.resolve_claimed(dir, name);
    let (source, target) =
        tokio::join!(source, read_target(metadata, &mut batch, new_dir, new_name));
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
        return Ok(Plan::commit(batch, &[], |_, _| outcome));
    }
    metadata.strategy.begin_rename(&mut batch, source.entry.ino);
    let parent = allow_removal(metadata, &mut batch, dir, attempt).await?;
    if target.is_some() && new_dir != dir {
        allow_removal(metadata, &mut batch, new_dir, attempt).await?;
    }
    for named in [&source].into_iter().chain(&target) {
        detach_entry(metadata, &mut batch, named.dir, &named.entry, now);
    }
    place(metadata, &mut batch, &source, new_dir, new_name, now).await?;
    let mut unlinked = None;
    if let Some(target) = &target {
        if mode == RenameMode::Exchange {
            place(metadata, &mut batch, target, dir, name, now).await?;
        } else {
            let (ino, directory) = (target.entry.ino, source.iblock.is_directory());
            let left = drop_link(metadata, &mut batch, ino, &target.iblock, directory, now);
            unlinked = Some((ino, left.await?));
        }
    }
    let mut notices =
        note_rename(metadata, &mut batch, &source, target.as_ref(), (new_dir, new_name), mode);
    if let Some((ino, new)) = whiteout {
        let entry = Entry { name: name.clone(), ino: *ino, kind: new.kind };
        let iblock = child_of(dir, &parent.ok_or(Error::NotFound)?.value, new, now);
        batch.put(Part::Iblock.of(*ino), encode(&iblock));
        batch.add(keys::inode_count(keys::partition(*ino)), 1);
        attach_entry(metadata, &mut batch, dir, &entry, now);
        notices.push(Notice::of(What::Created, dir, &entry));
    }
    announce(&mut batch, new_dir, &notices);
    let swapped: Vec<_> = target.iter().chain([&source]).map(|it| it.entry.ino).collect();
    let (ino, key) = (source.entry.ino, keys::entry(new_dir, new_name));
    Ok(Plan::commit(batch, &swapped, move |hints, _| {
        hints.names.lock().put(key.name, ino);
        unlinked.inspect(|(ino, left)| hints.note_unlinked(*ino, left));
        Ok(())
    }))
}

/// Records the former names for versions, and returns what watchers are to be told.
fn note_rename(
    metadata: &Metadata,
    batch: &mut Batch,
    source: &Named,
    target: Option<&Named>,
    (new_dir, new_name): (Ino, &Bytes),
    mode: RenameMode,
) -> Vec<Notice> {
    let moved = |it: &Named, dir, name: &Bytes| {
        let entry = Entry { name: name.clone(), ..it.entry.value.clone() };
        Notice::of(What::MovedFrom((it.dir, it.entry.name.clone())), dir, &entry)
    };
    let is_exchange = mode == RenameMode::Exchange;
    let displaced = target.map(|it| match is_exchange {
        true => moved(it, source.dir, &source.entry.name),
        false => Notice::of(What::Removed, it.dir, &it.entry),
    });
    save_former_name(metadata, batch, source.dir, &source.entry, &source.iblock, true);
    target.inspect(|it| {
        save_former_name(metadata, batch, it.dir, &it.entry, &it.iblock, is_exchange)
    });
    displaced.into_iter().chain([moved(source, new_dir, new_name)]).collect()
}

/// What has the new name. `batch` comes to depend on that, and on the directory being there.
async fn read_target(
    metadata: &Metadata,
    batch: &mut Batch,
    dir: Ino,
    name: &[u8],
) -> Result<Option<Named>> {
    let keys = [Part::Iblock.of(dir), keys::entry(dir, name)];
    let [parent, entry] = get(&*metadata.records, keys.clone()).await?;
    let [parent_key, entry_key] = keys;
    let parent = live_directory(parent)?;
    parent.check_flags(true)?;
    batch.expect(parent_key, Some(parent.version));
    let occupant = occupant(name, entry)?;
    if occupant.is_none() && (dir, name) == (Ino::ROOT, SNAPSHOTS_NAME.as_bytes()) {
        return Err(Error::Frozen);
    }
    if occupant.is_some() {
        match metadata.resolve(dir, name).await {
            Ok((entry, inode)) => return Ok(Some(Named { dir, entry, iblock: inode.iblock })),
            Err(Error::NotFound) => {}
            Err(error) => return Err(error),
        }
    }
    batch.expect(entry_key, metadata.strategy.dangling_target(occupant.map(|it| it.version)));
    Ok(None)
}

/// Has `batch` give an inode its new name.
async fn place(
    metadata: &Metadata,
    batch: &mut Batch,
    moved: &Named,
    dir: Ino,
    name: &Bytes,
    now: Timestamp,
) -> Result<()> {
    let Entry { ino, kind, .. } = *moved.entry;
    moved.iblock.check_flags(false)?;
    if moved.iblock.is_directory() && moved.dir != dir {
        keep_outside(metadata, batch, ino, dir).await?;
    }
    attach_entry(metadata, batch, dir, &Entry { name: name.clone(), ino, kind }, now);
    let new = Iblock { parent: dir, ctime: now, ..moved.iblock.value.clone() };
    swap(batch, ino, &moved.iblock, &new);
    Ok(())
}

/// Makes `batch` depend on `dir` not lying within `moved`. Moving a directory changes its
/// iblock, so of two renames that would close a loop, one has a conflict.
async fn keep_outside(
    metadata: &Metadata,
    batch: &mut Batch,
    moved: Ino,
    mut dir: Ino,
) -> Result<()> {
    // Only reads that raced with other renames can go in a circle, and their versions are old.
    let mut met = HashSet::new();
    while dir != Ino::ROOT && met.insert(dir) {
        if dir == moved {
            return Err(Error::Loop);
        }
        let [record] = get(&*metadata.records, [Part::Iblock.of(dir)]).await?;
        let iblock = parse::<Iblock>(record)?.ok_or(Error::NotFound)?;
        batch.expect(Part::Iblock.of(dir), Some(iblock.version));
        dir = iblock.parent;
    }
    Ok(())
}
