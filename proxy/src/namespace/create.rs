//! Making inodes, and giving them names.

use bytes::Bytes;
use weftfs_kvstore::Batch;

use super::{check_name, live_directory, occupant, swap};
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Entry, Iblock, SET_GID, encode};
use crate::local::Local;
use crate::records::{Attempts, Versioned, get};
use crate::watch::{Notice, What, announce};
use crate::{Attr, Error, Ino, Kind, NewInode, OpenMode, Opened, Timestamp};

const MAX_TARGET_BYTES: usize = 4095;

impl Local {
    pub async fn make(&self, dir: Ino, name: Bytes, new: NewInode) -> Result<Attr> {
        let ino = self.number(dir, new.kind).await?;
        Ok(self.add_inode(ino, dir, Some(name), &new).await?.attr(ino))
    }

    pub async fn create(&self, dir: Ino, name: Option<Bytes>, new: NewInode) -> Result<Opened> {
        if new.kind != Kind::File {
            return Err(Error::WrongKind);
        }
        let session = self.hold(self.number(dir, new.kind).await?);
        let iblock = self.add_inode(session.ino, dir, name, &new).await?;
        self.begin(session, iblock, OpenMode::Write).await
    }

    /// The version is the iblock's unless that is a directory's.
    async fn add_inode(
        &self,
        ino: Ino,
        dir: Ino,
        name: Option<Bytes>,
        new: &NewInode,
    ) -> Result<Versioned<Iblock>> {
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(Error::NameTooLong);
        }
        let mut attempts = Attempts::new(self);
        loop {
            let (mut batch, now) = (Batch::default(), Timestamp::now());
            let parent =
                self.vacancy(&mut batch, dir, name.as_deref(), attempts.is_first()).await?;
            let mut iblock = Iblock::new(new, dir, now);
            if parent.mode & SET_GID != 0 {
                iblock.gid = parent.gid;
                iblock.mode |= if iblock.is_directory() { SET_GID } else { 0 };
            }
            let xattrs = self.inherit(dir, &parent, &mut iblock, new.umask).await?;
            if let Some(name) = name.clone() {
                let entry = Entry { name, ino, kind: new.kind };
                self.attach_entry(&mut batch, dir, &entry, now);
                announce(&mut batch, dir, &[Notice::of(What::Created, dir, &entry)]);
                batch.add(keys::inode_count(keys::partition(ino)), 1);
            } else {
                (iblock.links, iblock.linkable) = (0, true);
                batch.put(keys::orphan(ino), Bytes::new());
            }
            batch.put(Part::Iblock.of(ino), encode(&iblock));
            xattrs.map(|it| batch.put(Part::Xattrs.of(ino), it));
            if let Some(version) = attempts.commit(batch, &[]).await? {
                if let Some(name) = &name {
                    self.hints.names.lock().put(keys::entry(dir, name).name, ino);
                }
                return Ok(Versioned { version, value: iblock });
            }
        }
    }

    /// Makes `batch` depend on `dir` being as returned, and not having `name`. With `guess`, that is
    /// left for the batch to find out.
    async fn vacancy(
        &self,
        batch: &mut Batch,
        dir: Ino,
        name: Option<&[u8]>,
        guess: bool,
    ) -> Result<Versioned<Iblock>> {
        name.map(check_name).transpose()?;
        let key = keys::entry(dir, name.unwrap_or_default());
        let hint = self.hints.directories.lock().get(&dir).cloned();
        let parent = match hint.filter(|parent| guess && parent.links > 0) {
            Some(parent) => parent,
            None => {
                let [parent, entry] =
                    get(&*self.records, [Part::Iblock.of(dir), key.clone()]).await?;
                let parent = live_directory(parent)?;
                self.hints.directories.lock().put(dir, parent.clone());
                if let Some(name) = name
                    && occupant(name, entry)?.is_some()
                {
                    return Err(Error::Exists);
                }
                parent
            }
        };
        batch.expect(Part::Iblock.of(dir), Some(parent.version));
        if name.is_some() {
            batch.expect(key, None);
        }
        Ok(parent)
    }

    pub async fn link(&self, ino: Ino, dir: Ino, name: Bytes) -> Result<Attr> {
        let mut attempts = Attempts::new(self);
        loop {
            let (mut batch, now) = (Batch::default(), Timestamp::now());
            self.vacancy(&mut batch, dir, Some(&name), attempts.is_first()).await?;
            let old = self.iblock(ino).await?;
            if old.is_directory() {
                return Err(Error::IsDirectory);
            }
            if old.links == 0 && !old.linkable {
                return Err(Error::NotFound);
            }
            let links = old.links.checked_add(1).ok_or(Error::TooManyLinks)?;
            let new = Iblock { links, linkable: false, ctime: now, ..old.value.clone() };
            swap(&mut batch, ino, &old, &new);
            if old.links == 0 {
                batch.delete(keys::orphan(ino)).add(keys::inode_count(keys::partition(ino)), 1);
            }
            let entry = Entry { name: name.clone(), ino, kind: old.kind };
            self.attach_entry(&mut batch, dir, &entry, now);
            announce(&mut batch, dir, &[Notice::of(What::Linked, dir, &entry)]);
            if let Some(version) = attempts.commit(batch, &[ino]).await? {
                let new = Versioned { version, value: new };
                return Ok(self.sessions.attr(ino, new, self.options.close_to_open));
            }
        }
    }
}
