//! When a file loses its set-user-id and set-group-id bits.
//!
//! The kernel leaves clearing them to the filesystem, and in return doesn't ask for capabilities before
//! each write. It flags a write, a truncation or a `chown` that must clear them. It has no such flag
//! for `fallocate`, `copy_file_range`, `chown(path, -1, -1)` or a new access control list.

use fuser::{Errno, INodeNo};
use weftfs_proxy::{Attr, AttrChanges, Handle, Ino, Kind, Proxy};

use crate::caller::Caller;
use crate::errno::Result;
use crate::pages::Pages;

const SET_UID: u16 = libc::S_ISUID as u16;
const SET_GID: u16 = libc::S_ISGID as u16;

/// The bits that an unprivileged change takes from the file.
fn bits_to_clear(attr: &Attr) -> u16 {
    let mode = u32::from(attr.mode);
    let set_id = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
    if attr.kind == Kind::Directory { 0 } else { (mode & set_id) as u16 }
}

async fn clear_bits(proxy: &Proxy, attr: &Attr, bits: u16) -> Result<()> {
    if attr.mode & bits != 0 {
        let mut changes = AttrChanges::default();
        changes.mode = Some(attr.mode & !bits);
        proxy.setattr(attr.ino, None, changes).await?;
    }
    Ok(())
}

pub(crate) async fn clear(proxy: &Proxy, ino: Ino) -> Result<()> {
    let attr = proxy.getattr(ino).await?;
    clear_bits(proxy, &attr, bits_to_clear(&attr)).await
}

/// Clears the bits before a `fallocate` or `copy_file_range`, for which the kernel sends no flag.
pub(crate) async fn clear_for(proxy: &Proxy, handle: Handle, caller: Caller) -> Result<()> {
    let attr = proxy.getattr_open(handle).await?;
    if attr.mode & (SET_UID | SET_GID) == 0 || caller.may_keep_set_id() {
        return Ok(());
    }
    let attr = proxy.getattr(attr.ino).await?;
    let outsider = if caller.is_in_group(attr.gid) { 0 } else { SET_GID };
    clear_bits(proxy, &attr, bits_to_clear(&attr) | outsider).await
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
    let bits = bits_to_clear(&attr);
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
    if attr.mode & SET_GID != 0 && !(caller.is_in_group(attr.gid) || caller.may_keep_set_id()) {
        clear_bits(proxy, &attr, SET_GID).await?;
    }
    Ok(())
}
