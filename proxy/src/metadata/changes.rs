//! Every change to the namespace, as a plan that is handed to the committer.

use bytes::Bytes;

use super::plans::{CAPABILITY, Renaming, XattrChange};
use super::{Metadata, Overlay, acl, check_name, plans};
use crate::error::Result;
use crate::format::{Iblock, Versioned, keys};
use crate::store::first_key;
use crate::{Attr, AttrChanges, Error, Ino, InodeFlags, Kind, NewInode, RenameMode};

const MAX_TARGET_BYTES: usize = 4095;

impl Metadata {
    /// Writes the superblock and the top directory, unless the volume has them.
    pub async fn format_if_new(&self, owner: (u32, u32)) -> Result<()> {
        while !self.committer.run(|_| plans::format(self, owner)).await? {}
        Ok(())
    }

    /// An unused number for a new inode in `dir`.
    pub async fn new_ino(&self, dir: Ino, kind: Kind) -> Result<Ino> {
        self.placement.number(self, dir, kind).await
    }

    pub async fn make(&self, dir: Ino, name: Bytes, new: NewInode) -> Result<Attr> {
        let ino = self.new_ino(dir, new.kind).await?;
        Ok(self.create(ino, dir, Some(&name), &new).await?.attr(ino))
    }

    /// Makes the inode `ino`. The returned version is its iblock's, unless it is a directory.
    pub async fn create(
        &self,
        ino: Ino,
        dir: Ino,
        name: Option<&Bytes>,
        new: &NewInode,
    ) -> Result<Versioned<Iblock>> {
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(Error::NameTooLong);
        }
        self.committer.run(|attempt| plans::create(self, attempt, ino, dir, name, new)).await
    }

    pub async fn link(&self, ino: Ino, dir: Ino, name: &Bytes) -> Result<Versioned<Iblock>> {
        self.committer.run(|attempt| plans::link(self, attempt, ino, dir, name)).await
    }

    pub async fn unlink(&self, dir: Ino, name: Bytes) -> Result<()> {
        self.committer.run(|attempt| plans::remove(self, attempt, dir, &name, false)).await
    }

    pub async fn rmdir(&self, dir: Ino, name: Bytes) -> Result<()> {
        self.committer.run(|attempt| plans::remove(self, attempt, dir, &name, true)).await
    }

    pub async fn rename(
        &self,
        dir: Ino,
        name: Bytes,
        new_dir: Ino,
        new_name: Bytes,
        mode: RenameMode,
    ) -> Result<()> {
        self.apply_rename(Renaming {
            from: (dir, name),
            to: (new_dir, new_name),
            mode,
            whiteout: None,
        })
        .await
    }

    pub async fn rename_with_whiteout(
        &self,
        from: (Ino, Bytes),
        to: (Ino, Bytes),
        mode: RenameMode,
        (uid, gid): (u32, u32),
    ) -> Result<()> {
        if mode == RenameMode::Exchange {
            return Err(Error::WrongKind);
        }
        let new = NewInode::new(Kind::CharDevice, 0, uid, gid);
        let whiteout = Some((self.new_ino(from.0, new.kind).await?, new));
        self.apply_rename(Renaming { from, to, mode, whiteout }).await
    }

    async fn apply_rename(&self, renaming: Renaming) -> Result<()> {
        check_name(&renaming.to.1)?;
        self.committer.run(|attempt| plans::rename(self, attempt, &renaming)).await?
    }

    pub async fn set_flags(&self, ino: Ino, flags: InodeFlags) -> Result<Versioned<Iblock>> {
        self.committer.run(|_| plans::set_flags(self, ino, flags)).await
    }

    /// Sets any attributes but the size.
    pub async fn change_attrs(
        &self,
        ino: Ino,
        changes: AttrChanges,
        overlay: &dyn Overlay,
    ) -> Result<Attr> {
        let inode = self.committer.run(|_| plans::change_attrs(self, ino, changes)).await?;
        Ok(self.attr_of(inode, overlay))
    }

    /// Returns the new iblock, or `None` if there was nothing to change.
    pub async fn change_xattr(
        &self,
        ino: Ino,
        change: XattrChange,
    ) -> Result<Option<Versioned<Iblock>>> {
        if matches!(change, XattrChange::DropCapabilities)
            && !self.xattrs(ino).await?.contains_key(CAPABILITY)
        {
            return Ok(None);
        }
        let is_optional = matches!(&change, XattrChange::Remove(name) if acl::is_named(name));
        match self.committer.run(|_| plans::change_xattr(self, ino, &change)).await {
            Err(Error::NoXattr) if is_optional => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The iblock of a file whose session has begun. If it has no name, the reaper is told to wait.
    pub async fn open_file(&self, ino: Ino) -> Result<Versioned<Iblock>> {
        self.committer.run(|_| plans::open_file(self, ino)).await
    }

    /// Saves the content of `iblock` as the version `number`, unless another content has replaced it.
    pub async fn save_version(
        &self,
        ino: Ino,
        iblock: &Versioned<Iblock>,
        number: u64,
    ) -> Result<()> {
        self.committer.run(|attempt| plans::save_version(self, attempt, ino, iblock, number)).await
    }

    /// Before a file is written, saves any content from before versions were kept as its first version.
    pub async fn save_first_version(&self, ino: Ino, iblock: &Versioned<Iblock>) -> Result<()> {
        if self.keeps_versions()
            && iblock.content.size > 0
            && first_key(&*self.records, keys::versions_of(ino)).await?.is_none()
        {
            self.save_version(ino, iblock, 0).await?;
        }
        Ok(())
    }
}
