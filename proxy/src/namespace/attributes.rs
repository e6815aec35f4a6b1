//! Reading and setting an inode's attributes.

use std::time::Duration;

use bytes::Bytes;
use weftfs_kvstore::Batch;

use super::swap;
use crate::content::View;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Iblock, MODE_BITS};
use crate::local::Local;
use crate::records::{Attempts, Versioned};
use crate::watch::{Notice, What, announce};
use crate::{Attr, AttrChanges, Error, Handle, Ino, Kind, Timestamp};

/// A ctime this recent is not moved by a call that changes nothing else, as on a local disk.
const CTIME_GRAIN: Duration = Duration::from_millis(4);

/// Whether it changes only the mtime and ctime, which a draft has its own of and commits with its bytes.
/// Programs that unpack or copy files ask for that, and for the owner that a file has anyway.
fn changes_only_times_of_content(changes: &AttrChanges, iblock: &Iblock) -> bool {
    changes.mode.is_none_or(|mode| mode & MODE_BITS == iblock.mode)
        && changes.uid.is_none_or(|uid| uid == iblock.uid)
        && changes.gid.is_none_or(|gid| gid == iblock.gid)
        && changes.atime.is_none()
}

impl Local {
    pub async fn getattr(&self, ino: Ino) -> Result<Attr> {
        match self.inode(ino).await {
            Err(Error::Stale) => self.hints.unlinked.lock().get(&ino).copied().ok_or(Error::Stale),
            inode => Ok(self.attr_of(inode?)),
        }
    }

    pub async fn readlink(&self, ino: Ino) -> Result<Bytes> {
        let iblock = self.iblock(ino).await?.value;
        if iblock.kind != Kind::Symlink {
            return Err(Error::WrongKind);
        }
        View::of(iblock.content, 0..4096).read(&self.dblocks, false).await
    }

    pub async fn setattr(
        &self,
        ino: Ino,
        handle: Option<Handle>,
        mut changes: AttrChanges,
    ) -> Result<Attr> {
        self.check_writable(ino)?;
        if let Some(size) = changes.size.take() {
            let attr = self.resize(ino, handle, size, changes.mtime.take()).await?;
            if changes == AttrChanges::default() {
                return Ok(attr);
            }
        }
        let Some(session) = self.sessions.find(ino) else {
            return self.change_attrs(ino, changes).await;
        };
        // Held so that a commit of earlier writes can't bring their mtime back.
        let mut state = session.lock().await;
        self.settle_draft(&mut state).await?;
        if state.is_dirty() {
            let iblock = self.iblock(ino).await?;
            if changes_only_times_of_content(&changes, &iblock) {
                state.touch(changes.mtime);
                drop(state);
                return Ok(self.sessions.attr(ino, iblock, self.options.close_to_open));
            }
            // A program that unpacks or copies a file sets its mode last, which leaves `close` nothing to do.
            if state.is_filling() {
                self.commit_with(&mut state, changes).await?;
                drop(state);
                return self.session_attr(&session);
            }
        }
        let mut attr = self.change_attrs(ino, changes).await?;
        if let Some(mtime) = changes.mtime {
            state.set_mtime(mtime);
            attr.mtime = mtime;
        }
        Ok(attr)
    }

    async fn change_attrs(&self, ino: Ino, changes: AttrChanges) -> Result<Attr> {
        let mut attempts = Attempts::new(self);
        loop {
            let mut inode = self.inode(ino).await?;
            let old = &inode.iblock;
            let (new, now) = (old.value.clone().with(&changes), Timestamp::now());
            let is_same = new == old.value && (changes.mtime.is_none() || inode.modified.is_none());
            if is_same && now.since(old.ctime).is_some_and(|it| it <= CTIME_GRAIN) {
                return Ok(self.attr_of(inode));
            }
            let new = Iblock { ctime: now, ..new };
            let mut batch = Batch::default();
            swap(&mut batch, ino, old, &new);
            announce(&mut batch, ino, &[Notice::of_inode(What::Changed, ino, &new)]);
            if new.is_directory() && changes.mtime.is_some() {
                batch.delete(Part::Modified.of(ino));
                inode.modified = None;
            }
            if let Some(version) = attempts.commit(batch, &[ino]).await? {
                inode.iblock = Versioned { version, value: new };
                return Ok(self.attr_of(inode));
            }
        }
    }
}
