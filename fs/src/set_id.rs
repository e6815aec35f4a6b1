//! When a file loses its set-user-id and set-group-id bits.
//!
//! The kernel leaves clearing them to the filesystem, and in return doesn't ask for capabilities before
//! each write. It flags a write, a truncation or a `chown` that must clear them. It has no such flag
//! for `fallocate`, `copy_file_range`, `chown(path, -1, -1)` or a new access control list.

use fuser::{Errno, Request};
use weftfs_proxy::{Attr, AttrChanges, Handle, Ino, Kind, Proxy};

use crate::errno::Result;
use crate::pages::Pages;

const CAP_FSETID: u32 = 4;

/// The thread that has made a request.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    /// The thread's id, or zero if it is outside the mount's PID namespace.
    thread: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), thread: request.pid() }
    }

    fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// Whether the caller may keep the set-group-id bit of a file of `group`.
    fn may_keep_set_gid(self, group: u32) -> bool {
        self.gid == Some(group) || self.has_group_or_capability(group).unwrap_or(self.is_root())
    }

    /// A request names neither supplementary groups nor capabilities, and fuser doesn't pass on the
    /// kernel's own verdict. `None` if `/proc` doesn't show the thread.
    fn has_group_or_capability(self, group: u32) -> Option<bool> {
        let status = std::fs::read(format!("/proc/{}/status", self.thread)).ok()?;
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        // The `/proc` of another PID namespace has some other thread under this number.
        if field("Uid:")?.split_whitespace().last()?.parse().ok() != self.uid {
            return None;
        }
        let users = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/user")).ok();
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        let is_capable =
            capabilities >> CAP_FSETID & 1 == 1 && users(&self.thread.to_string()) == users("self");
        Some(is_capable || field("Groups:")?.split_whitespace().any(|it| it.parse() == Ok(group)))
    }
}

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
pub(crate) async fn clear_unless_root(proxy: &Proxy, handle: Handle, caller: Caller) -> Result<()> {
    if caller.is_root() {
        return Ok(());
    }
    let attr = proxy.getattr_open(handle).await?;
    if bits_to_clear(&attr) == 0 { Ok(()) } else { clear(proxy, attr.ino).await }
}

/// Answers a SETATTR that sets nothing. The kernel sends one, without a check of permissions, both
/// for `chown(path, -1, -1)` and ahead of a change to the bytes of a set-id file.
pub(crate) async fn set_no_attrs(
    proxy: &Proxy,
    pages: &Pages,
    ino: Ino,
    caller: Caller,
) -> Result<Attr> {
    let attr = proxy.getattr(ino).await?;
    let bits = bits_to_clear(&attr);
    if bits == 0 || caller.is_root() || caller.uid == Some(attr.uid) {
        clear_bits(proxy, &attr, bits).await?;
        Ok(proxy.setattr(ino, None, AttrChanges::default()).await?)
    } else if pages.has_writer(ino) {
        // If a change to the bytes follows, that clears the bits itself.
        Ok(attr)
    } else {
        Err(Errno::EPERM.into())
    }
}

/// A new access list changes the mode, and so takes the set-group-id bit as a `chmod` would.
pub(crate) async fn clear_set_gid_for_acl(proxy: &Proxy, ino: Ino, caller: Caller) -> Result<()> {
    let (attr, set_gid) = (proxy.getattr(ino).await?, libc::S_ISGID as u16);
    if attr.mode & set_gid != 0 && !caller.may_keep_set_gid(attr.gid) {
        clear_bits(proxy, &attr, set_gid).await?;
    }
    Ok(())
}
