//! Pages of a directory. A cursor is all the state that a listing has.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use weftfs_proxy::DirEntry;

use crate::attrs::{NO_CACHING, ONLY_GENERATION, bare_attr, file_attr, file_type};

/// What an entry with a name of 16 bytes takes in a reply. Those that don't fit are read again.
pub(crate) const ENTRY_BYTES: usize = 40;
pub(crate) const ENTRY_PLUS_BYTES: usize = ENTRY_BYTES + 128;

pub(crate) fn send(mut reply: ReplyDirectory, entries: &[DirEntry]) {
    for DirEntry { name, ino, kind, cursor, .. } in entries {
        if reply.add(INodeNo(ino.0), *cursor, file_type(*kind), OsStr::from_bytes(name)) {
            break;
        }
    }
    reply.ok();
}

pub(crate) fn send_plus(mut reply: ReplyDirectoryPlus, entries: &[DirEntry]) {
    for DirEntry { name, ino, kind, cursor, attr, .. } in entries {
        if attr.is_none() && !matches!(&name[..], b"." | b"..") {
            continue;
        }
        let attr = attr.as_ref().map_or_else(|| bare_attr(*ino, *kind), file_attr);
        let name = OsStr::from_bytes(name);
        if reply.add(INodeNo(ino.0), *cursor, name, &NO_CACHING, &attr, ONLY_GENERATION) {
            break;
        }
    }
    reply.ok();
}
