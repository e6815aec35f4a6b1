//! Extended attributes: one record an inode.

use bytes::Bytes;
use weftfs_kvstore::Batch;

use super::{MAX_NAME_BYTES, swap};
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Iblock, Xattrs, encode};
use crate::local::Local;
use crate::records::{Attempts, Versioned, get, parse};
use crate::{Error, Ino, Timestamp, XattrMode};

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
        self.xattrs(ino).await?.remove(&name).ok_or(Error::NoXattr)
    }

    pub async fn list_xattrs(&self, ino: Ino) -> Result<Vec<Bytes>> {
        Ok(self.xattrs(ino).await?.into_keys().collect())
    }

    async fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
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
        self.change_xattrs(ino, |xattrs| match (xattrs.insert(name.clone(), value.clone()), mode) {
            (Some(_), XattrMode::Create) => Err(Error::Exists),
            (None, XattrMode::Replace) => Err(Error::NoXattr),
            _ => Ok(()),
        })
        .await
    }

    pub async fn remove_xattr(&self, ino: Ino, name: Bytes) -> Result<()> {
        self.change_xattrs(ino, |xattrs| xattrs.remove(&name).map(drop).ok_or(Error::NoXattr)).await
    }

    /// Before a write. Linux leaves most of that to the filesystem.
    pub async fn drop_capabilities(&self, ino: Ino) -> Result<()> {
        if !self.xattrs(ino).await?.contains_key(CAPABILITY) {
            return Ok(());
        }
        self.change_xattrs(ino, |xattrs| Ok(_ = xattrs.remove(CAPABILITY))).await
    }

    /// Every change swaps the iblock too, so its version stands for both.
    async fn change_xattrs(
        &self,
        ino: Ino,
        change: impl Fn(&mut Xattrs) -> Result<()>,
    ) -> Result<()> {
        let mut attempts = Attempts::new(self);
        loop {
            let keys = [Part::Iblock.of(ino), Part::Xattrs.of(ino)];
            let [old, xattrs] = get(&*self.records, keys).await?;
            let old = parse::<Iblock>(old)?.ok_or(Error::Stale)?;
            let mut xattrs = parse::<Xattrs>(xattrs)?.map(|it| it.value).unwrap_or_default();
            change(&mut xattrs)?;
            let (record, has_xattrs) = (encode(&xattrs), !xattrs.is_empty());
            let listed: usize = xattrs.keys().map(|name| name.len() + 1).sum();
            if record.len() > MAX_RECORD_BYTES || listed > MAX_LIST_BYTES {
                return Err(Error::XattrsTooLarge);
            }
            let new = Iblock { has_xattrs, ctime: Timestamp::now(), ..old.value.clone() };
            let mut batch = Batch::default();
            swap(&mut batch, ino, &old, &new);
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
