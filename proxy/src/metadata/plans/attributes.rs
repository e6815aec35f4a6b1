//! Changes to one inode that leave its names and its content as they are.

use std::time::Duration;

use bytes::Bytes;
use weftfs_kv_client::Batch;

use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Iblock, Notice, Versioned, What, encode, keys};
use crate::metadata::inode::Inode;
use crate::metadata::{Attempt, Metadata, Plan, announce, swap};
use crate::{AttrChanges, Error, Ino, InodeFlags, Kind, Timestamp};

/// A ctime this recent is not moved by a call that changes nothing else, as on a local disk.
const CTIME_GRAIN: Duration = Duration::from_millis(4);
/// A caller's time that is this near to the proxy's stands for "now".
const NOW_GRAIN: Duration = Duration::from_secs(2);

/// Whether `changes` is a plain `touch`, which an append-only file allows.
fn is_touch(changes: &AttrChanges, now: Timestamp) -> bool {
    let is_now = |time: Timestamp| now.since(time).or(time.since(now)) < Some(NOW_GRAIN);
    let AttrChanges { mode, uid, gid, atime, mtime, .. } = *changes;
    (mode, uid, gid) == (None, None, None) && [atime, mtime].iter().all(|it| it.is_some_and(is_now))
}

pub(crate) async fn change_attrs(
    metadata: &Metadata,
    ino: Ino,
    changes: AttrChanges,
) -> Result<Plan<Inode>> {
    let mut inode = metadata.inode(ino).await?;
    let old = &inode.iblock;
    let (new, now) = (old.value.clone().with(&changes), Timestamp::now());
    old.check_flags(changes == AttrChanges::default() || is_touch(&changes, now))?;
    let is_same = new == old.value && (changes.mtime.is_none() || inode.modified.is_none());
    if is_same && now.since(old.ctime).is_some_and(|it| it <= CTIME_GRAIN) {
        return Ok(Plan::Done(inode));
    }
    let new = Iblock { ctime: now, ..new };
    let mut batch = Batch::default();
    swap(&mut batch, ino, old, &new);
    announce(&mut batch, ino, &[Notice::of_inode(What::Changed, ino, &new)]);
    if new.is_directory() && changes.mtime.is_some() {
        batch.delete(Part::Modified.of(ino));
        inode.modified = None;
    }
    Ok(Plan::commit(batch, &[ino], |_, version| {
        inode.iblock = Versioned { version, value: new };
        inode
    }))
}

pub(crate) async fn set_flags(
    metadata: &Metadata,
    ino: Ino,
    flags: InodeFlags,
) -> Result<Plan<Versioned<Iblock>>> {
    let (old, mut batch) = (metadata.iblock(ino).await?, Batch::default());
    if !old.can_have_flags() {
        return Err(Error::WrongKind);
    }
    let new = Iblock { ctime: Timestamp::now(), ..old.value.clone().with_flags(flags) };
    swap(&mut batch, ino, &old, &new);
    announce(&mut batch, ino, &[Notice::of_inode(What::Changed, ino, &new)]);
    Ok(Plan::commit(batch, &[ino], |_, version| Versioned { version, value: new }))
}

/// Opening an orphan writes its record again, so that the reaper waits for leases that list it.
pub(crate) async fn open_file(metadata: &Metadata, ino: Ino) -> Result<Plan<Versioned<Iblock>>> {
    let iblock = metadata.iblock(ino).await?;
    match iblock.kind {
        Kind::File if iblock.links > 0 || metadata.committer.is_read_only => {
            return Ok(Plan::Done(iblock));
        }
        Kind::File => {}
        Kind::Directory => return Err(Error::IsDirectory),
        _ => return Err(Error::WrongKind),
    }
    let mut batch = Batch::default();
    batch.expect(Part::Iblock.of(ino), Some(iblock.version));
    batch.put(keys::orphan(ino), Bytes::new());
    Ok(Plan::commit(batch, &[ino], |_, _| iblock))
}

pub(crate) async fn save_version(
    metadata: &Metadata,
    attempt: Attempt,
    ino: Ino,
    known: &Versioned<Iblock>,
    number: u64,
) -> Result<Plan<()>> {
    let iblock =
        if attempt == Attempt::First { known.clone() } else { metadata.iblock(ino).await? };
    if iblock.content.stamp != known.content.stamp {
        return Ok(Plan::Done(()));
    }
    let mut batch = Batch::default();
    batch.expect(Part::Iblock.of(ino), Some(iblock.version));
    batch.put(keys::version(ino, number), encode(&iblock.value));
    Ok(Plan::commit(batch, &[], |_, _| ()))
}
