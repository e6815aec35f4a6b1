//! Taking names away. An inode that loses its last one becomes an orphan, for the reaper.

use bytes::Bytes;
use weftfs_kvstore::{Batch, Condition};

use super::swap;
use crate::error::Result;
use crate::format::{Iblock, keys};
use crate::local::Local;
use crate::records::{Attempts, Versioned};
use crate::watch::{Notice, What, announce};
use crate::{Error, Ino, Kind, Timestamp};

impl Local {
    pub async fn unlink(&self, dir: Ino, name: Bytes) -> Result<()> {
        self.remove(dir, &name, false).await
    }

    pub async fn rmdir(&self, dir: Ino, name: Bytes) -> Result<()> {
        self.remove(dir, &name, true).await
    }

    async fn remove(&self, dir: Ino, name: &[u8], directory: bool) -> Result<()> {
        let mut attempts = Attempts::new(self);
        loop {
            let (entry, inode) = self.resolve_claimed(dir, name).await?;
            let (mut batch, now) = (Batch::default(), Timestamp::now());
            self.detach_entry(&mut batch, dir, &entry, now);
            let left = self.drop_link(&mut batch, entry.ino, &inode.iblock, directory, now).await?;
            self.leave_former(&mut batch, dir, &entry, &inode.iblock, false);
            announce(&mut batch, dir, &[Notice::of(What::Removed, dir, &entry)]);
            if attempts.commit(batch, &[entry.ino]).await?.is_some() {
                self.hints.names.lock().pop(&keys::entry(dir, name).name);
                self.note_unlinked(entry.ino, &left);
                return Ok(());
            }
        }
    }

    /// Has `batch` take a link from an inode, which must be an empty directory if `directory`, and
    /// else not a directory. Returns the iblock that it puts.
    pub(super) async fn drop_link(
        &self,
        batch: &mut Batch,
        ino: Ino,
        old: &Versioned<Iblock>,
        directory: bool,
        now: Timestamp,
    ) -> Result<Iblock> {
        match (directory, old.is_directory()) {
            (false, true) => return Err(Error::IsDirectory),
            (true, false) => return Err(Error::NotDirectory),
            (true, true) => {
                if !self.records.scan(&keys::entries(ino), &[], 1).await?.records.is_empty() {
                    return Err(Error::NotEmpty);
                }
                batch.conditions.push(Condition::NoneWithPrefix(keys::entries(ino)));
            }
            (false, false) => {}
        }
        let new = Iblock { links: old.links.saturating_sub(1), ctime: now, ..old.value.clone() };
        swap(batch, ino, old, &new);
        if new.links == 0 {
            batch.put(keys::orphan(ino), Bytes::new());
            batch.add(keys::inode_count(keys::partition(ino)), -1);
        }
        Ok(new)
    }

    pub(super) fn note_unlinked(&self, ino: Ino, left: &Iblock) {
        if left.links == 0 && left.kind != Kind::File {
            self.hints.unlinked.lock().put(ino, left.attr(ino));
        }
    }
}
