//! Which extended attributes a volume keeps, and who sees them.

use bytes::Bytes;
use fuser::Errno;
use weftfs_proxy::{Ino, XattrMode};

use crate::control;
use crate::errno::Result;
use crate::files::Volume;

/// Not "system.": an access control list that was stored and not enforced would mislead.
const NAMESPACES: [&str; 3] = ["user.", "trusted.", "security."];

fn kept(name: Bytes) -> Result<Bytes> {
    match NAMESPACES.iter().find_map(|prefix| name.strip_prefix(prefix.as_bytes())) {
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

    pub async fn set_xattr(&self, ino: Ino, name: Bytes, value: Bytes, flags: i32) -> Result<()> {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        Ok(self.proxy.set_xattr(ino, kept(name)?, value, mode).await?)
    }

    pub async fn remove_xattr(&self, ino: Ino, name: Bytes) -> Result<()> {
        Ok(self.proxy.remove_xattr(ino, kept(name)?).await?)
    }
}
