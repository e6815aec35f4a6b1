//! Extended attributes: one record an inode.

use bytes::Bytes;
use weftfs_kvstore::Batch;

use super::acl::{self, Acl};
use super::{MAX_NAME_BYTES, swap};
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Iblock, Xattrs, encode};
use crate::local::Local;
use crate::records::{Attempts, Versioned, get, parse};
use crate::watch::{Notice, What, announce};
use crate::{Error, Ino, Kind, Timestamp, XattrMode};

const MAX_RECORD_BYTES: usize = 128 << 10;
/// Linux can't list more.
const MAX_LIST_BYTES: usize = 64 << 10;
/// Linux asks for it before every write.
const CAPABILITY: &[u8] = b"security.capability";

impl Local {
    pub async fn get_xattr(&self, ino: Ino, name: Bytes) -> Result<Bytes> {
        if self.options.close_to_open
            && name == CAPABILITY
            && self.sessions.find(ino).and_then(|it| it.latest()).is_some_and(|it| !it.has_xattrs)
        {
            return Err(Error::NoXattr);
        }
        let value = self.xattrs(ino).await?.remove(&name).ok_or(Error::NoXattr)?;
        match name == acl::ACCESS {
            true => Ok(Acl::parse(&value)?.with_mode(self.iblock(ino).await?.mode)),
            false => Ok(value),
        }
    }

    pub async fn list_xattrs(&self, ino: Ino) -> Result<Vec<Bytes>> {
        Ok(self.xattrs(ino).await?.into_keys().collect())
    }

    async fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        if self.leased_file(ino)?.is_some_and(|it| !it.iblock.has_xattrs) {
            return Ok(Xattrs::new());
        }
        let [record] = get(&*self.records, [Part::Xattrs.of(ino)]).await?;
        Ok(parse(record)?.map(|xattrs| xattrs.value).unwrap_or_default())
    }

    pub async fn set_xattr(
        &self,
        ino: Ino,
        name: Bytes,
        value: Bytes,
        mode: XattrMode,
    ) -> Result<()> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Error::NameTooLong);
        }
        if name.is_empty() || name.contains(&0) {
            return Err(Error::BadName);
        }
        let acl = acl::is_named(&name).then(|| Acl::parse(&value)).transpose()?;
        self.change_xattrs(ino, |xattrs, iblock| {
            match (xattrs.insert(name.clone(), value.clone()), mode) {
                (Some(_), XattrMode::Create) => return Err(Error::Exists),
                (None, XattrMode::Replace) => return Err(Error::NoXattr),
                _ => {}
            }
            match &acl {
                Some(acl) if name == acl::ACCESS => {
                    iblock.mode = iblock.mode & !acl::PERMISSIONS | acl.mode();
                    xattrs.retain(|it, _| *it != name || acl.is_extended());
                }
                Some(_) if !iblock.is_directory() => return Err(Error::NotDirectory),
                _ => {}
            }
            Ok(())
        })
        .await
    }

    /// Takes from a new inode's mode what the directory's default list or else `umask` does, and returns
    /// the lists that it starts with. Its batch depends on `parent`, and so on that list.
    pub(super) async fn inherit(
        &self,
        dir: Ino,
        parent: &Iblock,
        new: &mut Iblock,
        umask: u16,
    ) -> Result<Option<Bytes>> {
        let mut xattrs = match parent.has_xattrs && new.kind != Kind::Symlink {
            true => self.xattrs(dir).await?,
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

    pub async fn remove_xattr(&self, ino: Ino, name: Bytes) -> Result<()> {
        let is_acl = acl::is_named(&name);
        match self
            .change_xattrs(ino, |xattrs, _| xattrs.remove(&name).map(drop).ok_or(Error::NoXattr))
            .await
        {
            Err(Error::NoXattr) if is_acl => Ok(()),
            outcome => outcome,
        }
    }

    /// Before a write. Linux leaves most of that to the filesystem.
    pub async fn drop_capabilities(&self, ino: Ino) -> Result<()> {
        if !self.xattrs(ino).await?.contains_key(CAPABILITY) {
            return Ok(());
        }
        self.change_xattrs(ino, |xattrs, _| {
            xattrs.remove(CAPABILITY);
            Ok(())
        })
        .await
    }

    /// Every change swaps the iblock too, so its version stands for both.
    async fn change_xattrs(
        &self,
        ino: Ino,
        change: impl Fn(&mut Xattrs, &mut Iblock) -> Result<()>,
    ) -> Result<()> {
        let mut attempts = Attempts::new(self);
        loop {
            let keys = [Part::Iblock.of(ino), Part::Xattrs.of(ino)];
            let [old, xattrs] = get(&*self.records, keys).await?;
            let old = parse::<Iblock>(old)?.ok_or(Error::Stale)?;
            let mut xattrs = parse::<Xattrs>(xattrs)?.map(|it| it.value).unwrap_or_default();
            let mut new = old.value.clone();
            change(&mut xattrs, &mut new)?;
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
            if let Some(version) = attempts.commit(batch, &[ino]).await? {
                if let Some(session) = self.sessions.find(ino) {
                    session.observe(Versioned { version, value: new });
                }
                return Ok(());
            }
        }
    }
}
