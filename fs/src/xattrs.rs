//! Which extended attributes a volume keeps, and who sees them.

use bytes::Bytes;
use fuser::Errno;
use weftfs_proxy::{AttrChanges, Ino, XattrMode};

use crate::control;
use crate::errno::Result;
use crate::files::Volume;

/// Of "system.", only the access control lists, which the kernel enforces.
const NAMESPACES: [&str; 3] = ["user.", "trusted.", "security."];

const ACCESS_LIST: &str = "system.posix_acl_access";
const DEFAULT_LIST: &str = "system.posix_acl_default";
const CAP_FSETID: u32 = 4;

/// Whether a thread may keep the set-group-id bit of a file of `group`. fuser doesn't pass on the kernel's word.
fn speaks_for(thread: u32, group: u32) -> bool {
    let status = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    let mut groups =
        field("Groups:").split_whitespace().chain(field("Gid:").split_whitespace().last());
    let users = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/user")).ok();
    let powers = u64::from_str_radix(field("CapEff:").trim(), 16).unwrap_or(0);
    groups.any(|it| it.parse() == Ok(group))
        || (powers >> CAP_FSETID & 1 == 1 && users(&thread.to_string()) == users("self"))
}

fn kept(name: Bytes) -> Result<Bytes> {
    match NAMESPACES.iter().find_map(|prefix| name.strip_prefix(prefix.as_bytes())) {
        None if name == ACCESS_LIST || name == DEFAULT_LIST => Ok(name),
        None => Err(Errno::EOPNOTSUPP.into()),
        Some([]) => Err(Errno::EINVAL.into()),
        Some(_) => Ok(name),
    }
}

impl Volume {
    pub async fn get_xattr(&self, ino: Ino, name: Bytes) -> Result<Bytes> {
        if ino == Ino::ROOT && name == control::COMMIT {
            return Ok(control::answer(&self.proxy).await);
        }
        Ok(self.proxy.get_xattr(ino, kept(name)?).await?)
    }

    pub async fn list_xattrs(&self, ino: Ino, uid: Option<u32>) -> Result<Bytes> {
        let mut names = self.proxy.list_xattrs(ino).await?;
        names.retain(|name| uid == Some(0) || !name.starts_with(b"trusted."));
        Ok(names.iter().flat_map(|name| name.iter().copied().chain([0])).collect())
    }

    pub async fn set_xattr(
        &self,
        ino: Ino,
        (name, value): (Bytes, Bytes),
        flags: i32,
        caller: u32,
    ) -> Result<()> {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        if name == ACCESS_LIST {
            let (attr, set_gid) = (self.proxy.getattr(ino).await?, libc::S_ISGID as u16);
            if attr.mode & set_gid != 0 && !speaks_for(caller, attr.gid) {
                let mut changes = AttrChanges::default();
                changes.mode = Some(attr.mode & !set_gid);
                self.proxy.setattr(ino, None, changes).await?;
            }
        }
        Ok(self.proxy.set_xattr(ino, kept(name)?, value, mode).await?)
    }

    pub async fn remove_xattr(&self, ino: Ino, name: Bytes) -> Result<()> {
        Ok(self.proxy.remove_xattr(ino, kept(name)?).await?)
    }
}
