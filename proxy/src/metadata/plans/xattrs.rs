//! Changing extended attributes, of which an inode has one record.

use bytes::Bytes;
use weftfs_kv_client::Batch;

use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Iblock, Notice, Versioned, What, Xattrs, encode, parse};
use crate::metadata::acl::Acl;
use crate::metadata::{Metadata, Plan, acl, announce, get, swap};
use crate::{Error, Ino, Kind, MAX_NAME_BYTES, Timestamp, XattrMode};

const MAX_RECORD_BYTES: usize = 128 << 10;
/// Linux can't list more.
const MAX_LIST_BYTES: usize = 64 << 10;
/// Linux asks for it before every write.
pub(crate) const CAPABILITY: &[u8] = b"security.capability";

pub(crate) enum XattrChange {
    /// With the value parsed, if it is an access control list.
    Set {
        name: Bytes,
        value: Bytes,
        mode: XattrMode,
        acl: Option<Acl>,
    },
    Remove(Bytes),
    /// A write takes a file's capabilities away. Linux leaves most of that to the filesystem.
    DropCapabilities,
}

impl XattrChange {
    pub fn set(name: Bytes, value: Bytes, mode: XattrMode) -> Result<Self> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        if name.is_empty() || name.contains(&0) {
            return Err(Error::BadName);
        }
        let acl = acl::is_named(&name).then(|| Acl::parse(&value)).transpose()?;
        Ok(Self::Set { name, value, mode, acl })
    }

    fn apply(&self, xattrs: &mut Xattrs, iblock: &mut Iblock) -> Result<()> {
        match self {
            Self::Remove(name) => _ = xattrs.remove(name).ok_or(Error::NoXattr)?,
            Self::DropCapabilities => _ = xattrs.remove(CAPABILITY),
            Self::Set { name, value, mode, acl } => {
                match (xattrs.insert(name.clone(), value.clone()), mode) {
                    (Some(_), XattrMode::Create) => return Err(Error::Exists),
                    (None, XattrMode::Replace) => return Err(Error::NoXattr),
                    _ => {}
                }
                match acl {
                    Some(acl) if name == acl::ACCESS => {
                        iblock.mode = iblock.mode & !acl::PERMISSIONS | acl.mode();
                        xattrs.retain(|it, _| it != name || acl.is_extended());
                    }
                    Some(_) if !iblock.is_directory() => return Err(Error::NotDirectory),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

/// Every change swaps the iblock too, so its version stands for both.
pub(crate) async fn change_xattr(
    metadata: &Metadata,
    ino: Ino,
    change: &XattrChange,
) -> Result<Plan<Versioned<Iblock>>> {
    let keys = [Part::Iblock.of(ino), Part::Xattrs.of(ino)];
    let [old, xattrs] = get(&*metadata.records, keys).await?;
    let old = parse::<Iblock>(old)?.ok_or(Error::Stale)?;
    let mut xattrs = parse::<Xattrs>(xattrs)?.map(|it| it.value).unwrap_or_default();
    old.check_flags(matches!(change, XattrChange::DropCapabilities))?;
    let mut new = old.value.clone();
    change.apply(&mut xattrs, &mut new)?;
    let (record, has_xattrs) = (encode(&xattrs), !xattrs.is_empty());
    let listed: usize = xattrs.keys().map(|name| name.len() + 1).sum();
    if record.len() > MAX_RECORD_BYTES || listed > MAX_LIST_BYTES {
        return Err(Error::XattrsTooLarge);
    }
    let new = Iblock { has_xattrs, ctime: Timestamp::now(), ..new };
    let mut batch = Batch::default();
    swap(&mut batch, ino, &old, &new);
    announce(&mut batch, ino, &[Notice::of_inode(What::Changed, ino, &new)]);
    if has_xattrs {
        batch.put(Part::Xattrs.of(ino), record);
    } else {
        batch.delete(Part::Xattrs.of(ino));
    }
    Ok(Plan::commit(batch, &[ino], |_, version| Versioned { version, value: new }))
}

/// Takes from a new inode's mode what the directory's default list or else `umask` does, and returns
/// the lists that it starts with. Its batch depends on `parent`, and so on that list.
pub(super) async fn inherit(
    metadata: &Metadata,
    dir: Ino,
    parent: &Iblock,
    new: &mut Iblock,
    umask: u16,
) -> Result<Option<Bytes>> {
    let mut xattrs = match parent.has_xattrs && new.kind != Kind::Symlink {
        true => metadata.xattrs(dir).await?,
        false => Xattrs::new(),
    };
    let Some(default) = xattrs.remove(acl::DEFAULT) else {
        new.mode &= !(umask & acl::PERMISSIONS);
        return Ok(None);
    };
    let acl = Acl::parse(&default)?;
    new.mode &= acl.mode() | !acl::PERMISSIONS;
    let lists = [(acl::ACCESS, acl.is_extended()), (acl::DEFAULT, new.is_directory())];
    let lists = lists.into_iter().filter(|(_, is_due)| *is_due);
    let xattrs: Xattrs = lists.map(|(name, _)| (name.into(), default.clone())).collect();
    new.has_xattrs = !xattrs.is_empty();
    Ok(new.has_xattrs.then(|| encode(&xattrs)))
}
