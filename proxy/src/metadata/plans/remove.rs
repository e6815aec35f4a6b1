//! Removing names. An inode that loses its last one becomes an *orphan*, which the reaper deletes.

use bytes::Bytes;
use weftfs_kv_client::{Batch, Condition};

use super::{allow_removal, detach_entry, save_former_name};
use crate::error::Result;
use crate::format::{Iblock, Notice, Versioned, What, keys};
use crate::metadata::{Attempt, Metadata, Plan, announce, swap};
use crate::store::first_key;
use crate::{Error, Ino, Timestamp};

pub(crate) async fn remove(
    metadata: &Metadata,
    attempt: Attempt,
    dir: Ino,
    name: &[u8],
    directory: bool,
) -> Result<Plan<()>> {
    let (entry, inode) = metadata.resolve_claimed(dir, name).await?;
    let (mut batch, now) = (Batch::default(), Timestamp::now());
    detach_entry(metadata, &mut batch, dir, &entry, now);
    allow_removal(metadata, &mut batch, dir, attempt).await?;
    let left = drop_link(metadata, &mut batch, entry.ino, &inode.iblock, directory, now).await?;
    save_former_name(metadata, &mut batch, dir, &entry, &inode.iblock, false);
    announce(&mut batch, dir, &[Notice::of(What::Removed, dir, &entry)]);
    let (ino, key) = (entry.ino, keys::entry(dir, name));
    Ok(Plan::commit(batch, &[ino], move |hints, _| {
        hints.names.lock().pop(&key.name);
        hints.note_unlinked(ino, &left);
    }))
}

/// Has `batch` take a link from an inode, which must be an empty directory if `directory`, and
/// else not a directory. Returns the iblock that it puts.
pub(super) async fn drop_link(
    metadata: &Metadata,
    batch: &mut Batch,
    ino: Ino,
    old: &Versioned<Iblock>,
    directory: bool,
    now: Timestamp,
) -> Result<Iblock> {
    old.check_flags(false)?;
    match (directory, old.is_directory()) {
        (false, true) => return Err(Error::IsDirectory),
        (true, false) => return Err(Error::NotDirectory),
        (true, true) => {
            if first_key(&*metadata.records, keys::entries(ino)).await?.is_some() {
                return Err(Error::NotEmpty);
            }
            batch.conditions.push(Condition::NoneWithPrefix(keys::entries(ino)));
        }
        (false, false) => {}
    }
    let new = Iblock { links: old.links.saturating_sub(1), ctime: now, ..old.value.clone() };
    swap(batch, ino, old, &new);
    if new.links == 0 {
        batch.put(keys::orphan(ino), Bytes::new());
        batch.add(keys::inode_count(keys::partition(ino)), -1);
    }
    Ok(new)
}
