//! When a file loses its set-user-id and set-group-id bits.
//!
//! The kernel leaves clearing them to the filesystem, and in return doesn't ask for capabilities before
//! each write. It flags a write, a truncation or a `chown` that must clear them. It has no such flag
//! for `fallocate`, `copy_file_range`, `chown(path, -1, -1)` or a new access control list.

use fuser::{Errno, Request};
use weftfs_proxy::{Attr, AttrChanges, Handle, Ino, Kind};

use crate::errno::Result;
use crate::files::Volume;

const CAP_FSETID: u32 = 4;

/// The thread that has made a request.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    /// Zero if the thread is outside the mount's PID namespace.
    thread: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), thread: request.pid() }
    }

    fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// Whether it may keep the set-group-id bit of a file of `group`.
    fn speaks_for(self, group: u32) -> bool {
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
        let powers = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        let is_capable =
            powers >> CAP_FSETID & 1 == 1 && users(&self.thread.to_string()) == users("self");
        Some(is_capable || field("Groups:")?.split_whitespace().any(|it| it.parse() == Ok(group)))
    }
}

/// The bits that an unprivileged change takes from the file.
fn bits_to_clear(attr: &Attr) -> u16 {
    let mode = u32::from(attr.mode);
    let set_id = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
    if attr.kind == Kind::Directory { 0 } else { (mode & set_id) as u16 }
}

impl Volume {
    async fn clear_bits(&self, attr: &Attr, bits: u16) -> Result<()> {
        if attr.mode & bits != 0 {
            let mut changes = AttrChanges::default();
            changes.mode = Some(attr.mode & !bits);
            self.proxy.setattr(attr.ino, None, changes).await?;
        }
        Ok(())
    }

    pub async fn clear_set_id(&self, ino: Ino) -> Result<()> {
        let attr = self.proxy.getattr(ino).await?;
        self.clear_bits(&attr, bits_to_clear(&attr)).await
    }

    /// For `fallocate` and `copy_file_range`, which change the bytes of `handle` without a flag.
    pub async fn clear_set_id_unless_root(&self, handle: Handle, caller: Caller) -> Result<()> {
        if caller.is_root() {
            return Ok(());
        }
        let attr = self.proxy.getattr_open(handle).await?;
        if bits_to_clear(&attr) == 0 { Ok(()) } else { self.clear_set_id(attr.ino).await }
    }

    /// Answers a SETATTR that sets nothing. The kernel sends one, without a check of permissions, both
    /// for `chown(path, -1, -1)` and ahead of a change to the bytes of a set-id file.
    pub async fn set_no_attrs(&self, ino: Ino, caller: Caller) -> Result<Attr> {
        let attr = self.proxy.getattr(ino).await?;
        let bits = bits_to_clear(&attr);
        if bits == 0 || caller.is_root() || caller.uid == Some(attr.uid) {
            self.clear_bits(&attr, bits).await?;
            Ok(self.proxy.setattr(ino, None, AttrChanges::default()).await?)
        } else if self.pages.has_writer(ino) {
            // If a change to the bytes follows, that clears the bits itself.
            Ok(attr)
        } else {
            Err(Errno::EPERM.into())
        }
    }

    /// A new access list changes the mode, and so takes the set-group-id bit as a `chmod` would.
    pub async fn clear_set_gid_for_acl(&self, ino: Ino, caller: Caller) -> Result<()> {
        let (attr, set_gid) = (self.proxy.getattr(ino).await?, libc::S_ISGID as u16);
        if attr.mode & set_gid != 0 && !caller.speaks_for(attr.gid) {
            self.clear_bits(&attr, set_gid).await?;
        }
        Ok(())
    }
}
