//! Pages of a directory. A cursor is all the state that a listing has.
//!
//! The kernel asks for attributes with the first page, and with a later one if entries have been looked
//! up since the one before. So the first page is only "." and "..", and the second is short: a lister
//! that wants attributes soon gets them with its pages, and for any other none are fetched.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use weftfs_proxy::{DirEntry, Ino};

use crate::attrs::{ONLY_GENERATION, bare_attr, file_attr, file_type};
use crate::errno::Result;
use crate::files::Volume;
use crate::lifetimes::Cached;

/// What an entry with a name of 16 bytes takes in a reply. Those that don't fit are read again.
const ENTRY_BYTES: usize = 40;
const ENTRY_PLUS_BYTES: usize = ENTRY_BYTES + 128;
/// How many they are, and the cursor after them.
const DOTS: u32 = 2;
const SECOND_PAGE_ENTRIES: u32 = 24;

impl Volume {
    pub async fn list(&self, dir: Ino, cursor: u64, room: usize) -> Result<Vec<DirEntry>> {
        let is_second = cursor == u64::from(DOTS) && self.proxy.lends();
        let limit = if is_second { SECOND_PAGE_ENTRIES } else { (room / ENTRY_BYTES) as u32 };
        Ok(self.proxy.readdir(dir, cursor, limit, false).await?)
    }

    pub async fn list_with_attrs(
        &self,
        dir: Ino,
        cursor: u64,
        room: usize,
    ) -> Result<Vec<Cached<DirEntry>>> {
        let limit = if cursor == 0 { DOTS } else { (room / ENTRY_PLUS_BYTES) as u32 };
        let entries = self.proxy.readdir(dir, cursor, limit, true).await?;
        Ok(entries.into_iter().map(|entry| self.with_listing_lifetimes(dir, entry)).collect())
    }
}

pub(crate) fn send(mut reply: ReplyDirectory, entries: &[DirEntry]) {
    for DirEntry { name, ino, kind, cursor, .. } in entries {
        if reply.add(INodeNo(ino.0), *cursor, file_type(*kind), OsStr::from_bytes(name)) {
            break;
        }
    }
    reply.ok();
}

pub(crate) fn send_plus(mut reply: ReplyDirectoryPlus, entries: &[Cached<DirEntry>]) {
    for Cached { value, name: lifetime, .. } in entries {
        let DirEntry { name, ino, kind, cursor, attr, .. } = value;
        if attr.is_none() && !matches!(&name[..], b"." | b"..") {
            continue;
        }
        let attr = attr.as_ref().map_or_else(|| bare_attr(*ino, *kind), file_attr);
        let name = OsStr::from_bytes(name);
        if reply.add(INodeNo(ino.0), *cursor, name, lifetime, &attr, ONLY_GENERATION) {
            break;
        }
    }
    reply.ok();
}
