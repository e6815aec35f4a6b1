//! Converts names and attributes between the kernel's types and the proxy's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, TimeOrNow};
use weftfs_proxy::{Attr, DBLOCK_BYTES, Ino, Kind, NewInode, Timestamp};

use crate::errno::Result;

/// The generation of every inode, since inode numbers are never used twice.
pub(crate) const ONLY_GENERATION: fuser::Generation = fuser::Generation(0);

pub(crate) fn bytes(name: &OsStr) -> Bytes {
    Bytes::copy_from_slice(name.as_bytes())
}

pub(crate) fn timestamp(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::now(),
    }
}

pub(crate) fn permissions(mode: u32) -> u16 {
    (mode & !libc::S_IFMT) as u16
}

pub(crate) fn new_inode(kind: Kind, (mode, umask): (u32, u32), owner: Owner) -> NewInode {
    let mut new = NewInode::new(kind, permissions(mode), owner.uid, owner.gid);
    new.umask = permissions(umask);
    new
}

/// The kind of inode that the mode of a `mknod` asks for.
pub(crate) fn kind_of(mode: u32) -> Result<Kind> {
    Ok(match mode & libc::S_IFMT {
        libc::S_IFREG => Kind::File,
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => return Err(Errno::EINVAL.into()),
    })
}

pub(crate) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub(crate) fn file_attr(attr: &Attr) -> FileAttr {
    FileAttr {
        size: attr.size,
        blocks: attr.allocated.div_ceil(512),
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: attr.btime.into(),
        perm: attr.mode,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.device,
        // Programs size their writes by `blksize`, and a write of a whole dblock is the cheapest.
        blksize: if attr.kind == Kind::File { DBLOCK_BYTES } else { 4096 },
        ..bare_attr(attr.ino, attr.kind)
    }
}

/// Only an inode's number and kind, which is all that the kernel uses of "." and ".." in a listing.
pub(crate) fn bare_attr(ino: Ino, kind: Kind) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: file_type(kind),
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

/// Whether the set-group-id bit is set though the group can't run the file. Only a caller from outside
/// the group clears such a bit, so the proxy, which knows no callers, leaves it.
pub(crate) fn has_idle_set_gid(attr: &Attr) -> bool {
    u32::from(attr.mode) & (libc::S_ISGID | libc::S_IXGRP) == libc::S_ISGID
}
