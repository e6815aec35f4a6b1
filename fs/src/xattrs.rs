//! Which extended attributes a volume keeps, and who sees them.

use bytes::Bytes;
use fuser::Errno;
use weftfs_proxy::{Ino, XattrMode};

use crate::control;
use crate::errno::Result;
use crate::files::Volume;
use crate::set_id::Caller;

/// Of "system.", only the access control lists, which the kernel enforces.
const NAMESPACES: [&str; 3] = ["user.", "trusted.", "security."];

const ACCESS_LIST: &str = "system.posix_acl_access";
const DEFAULT_LIST: &str = "system.posix_acl_default";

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
        // Any inode answers, as a bind mount may show only a part of the volume.
        if name == control::ORIGIN {
            return Ok(self.origin.clone().ok_or(Errno::ENODATA)?);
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
        caller: Caller,
    ) -> Result<()> {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        if name == ACCESS_LIST {
            self.clear_set_gid_for_acl(ino, caller).await?;
        }
        Ok(self.proxy.set_xattr(ino, kept(name)?, value, mode).await?)
    }

    pub async fn remove_xattr(&self, ino: Ino, name: Bytes) -> Result<()> {
        Ok(self.proxy.remove_xattr(ino, kept(name)?).await?)
    }
}
