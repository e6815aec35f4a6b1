//! Lists a directory a page at a time. A listing has no state but the kernel's cursor.
//!
//! The kernel asks for attributes with the first page, and with a later one if entries have been looked
//! up since the one before. So the first page is only "." and "..", and the second is short: a lister
//! that wants attributes soon gets them with its pages, and for any other none are fetched.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use weftfs_proxy::{DirEntry, Ino, Proxy};

use crate::attrs::{ONLY_GENERATION, bare_attr, file_attr, file_type};
use crate::errno::Result;
use crate::grants::{Cached, Grants};

/// The size in a reply of an entry with a 16-byte name. Entries that don't fit are read again.
const ENTRY_BYTES: usize = 40;
const ENTRY_PLUS_BYTES: usize = ENTRY_BYTES + 128;
/// The number of the entries "." and "..", which is also the cursor after them.
const DOTS: u32 = 2;
const SECOND_PAGE_ENTRIES: u32 = 24;

pub(crate) async fn list(proxy: &Proxy, dir: Ino, from: u64, room: usize) -> Result<Vec<DirEntry>> {
    let is_second = from == u64::from(DOTS) && proxy.grants_caching();
    let limit = if is_second { SECOND_PAGE_ENTRIES } else { (room / ENTRY_BYTES) as u32 };
    Ok(proxy.readdir(dir, from, limit, false).await?)
}

pub(crate) async fn list_with_attrs(
    proxy: &Proxy,
    grants: &Grants,
    dir: Ino,
    from: u64,
    room: usize,
) -> Result<Vec<Cached<DirEntry>>> {
    let limit = if from == 0 { DOTS } else { (room / ENTRY_PLUS_BYTES) as u32 };
    let entries = proxy.readdir(dir, from, limit, true).await?;
    Ok(entries.into_iter().map(|entry| grants.with_listing_lifetimes(dir, entry)).collect())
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
