//! When a file loses its set-user-id and set-group-id bits.
//!
//! The kernel leaves clearing them to the filesystem, and in return doesn't ask for capabilities before
//! each write. It flags a write, a truncation or a `chown` that must clear them. It has no such flag
//! for `fallocate`, `copy_file_range`, `chown(path, -1, -1)` or a new access control list.

use fuser::{Errno, INodeNo};
use weftfs_proxy::{Attr, AttrChanges, Error, Handle, Ino, Kind, Proxy};

use crate::attrs::has_idle_set_gid;
use crate::caller::Caller;
use crate::errno::Result;
use crate::pages::Pages;

const SET_UID: u16 = libc::S_ISUID as u16;
const SET_GID: u16 = libc::S_ISGID as u16;

fn is_outsider(caller: Caller, attr: &Attr) -> bool {
    !(caller.is_in_group(attr.gid) || caller.may_keep_set_id())
}

/// The bits that an unprivileged change takes from the file.
fn bits_to_clear(attr: &Attr, caller: Caller) -> u16 {
    match attr.kind {
        Kind::Directory => 0,
        _ if has_idle_set_gid(attr) && !is_outsider(caller, attr) => attr.mode & SET_UID,
        _ => attr.mode & (SET_UID | SET_GID),
    }
}

async fn clear_bits(proxy: &Proxy, attr: &Attr, bits: u16) -> Result<()> {
    if attr.mode & bits != 0 {
        let mut changes = AttrChanges::default();
        changes.mode = Some(attr.mode & !bits);
        match proxy.setattr(attr.ino, None, changes).await {
            // The file's flags refuse the change itself, unless it is an append, which must go on.
            Ok(_) | Err(Error::Protected) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

pub(crate) async fn clear(proxy: &Proxy, ino: Ino, caller: Caller) -> Result<()> {
    let attr = proxy.getattr(ino).await?;
    clear_bits(proxy, &attr, bits_to_clear(&attr, caller)).await
}

/// Clears the bits before a change through `handle`, unless the caller may keep them.
pub(crate) async fn clear_for(proxy: &Proxy, handle: Handle, caller: Caller) -> Result<()> {
    let attr = proxy.getattr_open(handle).await?;
    if attr.mode & (SET_UID | SET_GID) == 0 || caller.may_keep_set_id() {
        return Ok(());
    }
    clear(proxy, attr.ino, caller).await
}

/// Answers a SETATTR that sets nothing. The kernel sends one, without a check of permissions, both
/// for `chown(path, -1, -1)` and ahead of a change to the bytes of a set-id file.
pub(crate) async fn set_no_attrs(
    proxy: &Proxy,
    pages: &Pages,
    (node, ino): (INodeNo, Ino),
    caller: Caller,
) -> Result<Attr> {
    let attr = proxy.getattr(ino).await?;
    let bits = bits_to_clear(&attr, caller);
    if bits == 0 || caller.is_root() || caller.uid == Some(attr.uid) {
        clear_bits(proxy, &attr, bits).await?;
        Ok(proxy.setattr(ino, None, AttrChanges::default()).await?)
    } else if pages.has_writer(node) {
        // If a change to the bytes follows, that clears the bits itself.
        Ok(attr)
    } else {
        Err(Errno::EPERM.into())
    }
}

/// A new access list changes the mode, and so takes the set-group-id bit as a `chmod` would.
pub(crate) async fn clear_set_gid_for_acl(proxy: &Proxy, ino: Ino, caller: Caller) -> Result<()> {
    let attr = proxy.getattr(ino).await?;
    if attr.mode & SET_GID != 0 && is_outsider(caller, &attr) {
        clear_bits(proxy, &attr, SET_GID).await?;
    }
    Ok(())
}
