//! The earlier versions of files, on a volume that keeps them.
//!
//! Each handle that writes leaves a copy of the iblock when it is closed. A name that is taken from an
//! inode leaves a *former*, with the iblock as it was then. So the versions of a path outlive its file and
//! its directories, and go on across a program that saves by renaming.

mod history;
mod trim;

use std::sync::atomic::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weftfs_kvstore::{Batch, Key};

pub use self::history::FileVersion;
pub(crate) use self::trim::trim;
use crate::content::Content;
use crate::error::Result;
use crate::format::keys::{self, Part, Place};
use crate::format::{Entry, Iblock, Stored, decode, encode};
use crate::local::Local;
use crate::records::{Attempts, Versioned};
use crate::{Ino, Kind, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Former {
    pub name: Bytes,
    pub ino: Ino,
    /// When the name was taken away.
    pub time: Timestamp,
    /// Whether the inode got another for it.
    pub is_moved: bool,
    pub iblock: Iblock,
}

impl Stored for Former {
    const WHAT: &str = "a deleted file's version";

    fn is_sound(&self) -> bool {
        self.iblock.is_sound()
    }
}

/// The inode and the content in a version, a former or an iblock. `None` for any other record.
pub(crate) fn content_of(
    key: &Key,
    value: &[u8],
) -> Result<Option<(Ino, std::sync::Arc<Content>)>> {
    Ok(match keys::first_ino(key) {
        Some(_) if keys::is_former(key) => {
            Some(decode(value).map(|it: Former| (it.ino, it.iblock.content))?)
        }
        Some(ino) if keys::is_version(key) || keys::is_iblock(key) => {
            Some((ino, decode::<Iblock>(value)?.content))
        }
        _ => None,
    })
}

impl Local {
    pub fn keeps_versions(&self) -> bool {
        self.keeps_versions.load(Ordering::Relaxed)
    }

    /// For a batch that takes `entry` from `dir`, and depends on `iblock` being the inode's.
    pub fn leave_former(
        &self,
        batch: &mut Batch,
        dir: Ino,
        entry: &Entry,
        iblock: &Iblock,
        is_moved: bool,
    ) {
        if self.keeps_versions() && matches!(entry.kind, Kind::File | Kind::Directory) {
            let (name, ino, time) = (entry.name.clone(), entry.ino, Timestamp::now());
            let key = keys::former(Place::of(dir, &name), time.nanos());
            batch.put(key, encode(&Former { name, ino, time, is_moved, iblock: iblock.clone() }));
        }
    }

    /// Makes the committed content the version `number`, unless another has replaced it.
    pub async fn leave_version(
        &self,
        ino: Ino,
        mut iblock: Versioned<Iblock>,
        number: u64,
    ) -> Result<()> {
        let (mut attempts, stamp) = (Attempts::new(self), iblock.content.stamp);
        while iblock.content.stamp == stamp {
            let mut batch = Batch::default();
            batch.expect(Part::Iblock.of(ino), Some(iblock.version));
            batch.put(keys::version(ino, number), encode(&iblock.value));
            if attempts.commit(batch, &[]).await?.is_some() {
                break;
            }
            iblock = self.iblock(ino).await?;
        }
        Ok(())
    }

    /// Before a file is written: what it has from before versions were kept becomes its first.
    pub async fn leave_first_version(&self, ino: Ino, iblock: &Versioned<Iblock>) -> Result<()> {
        if self.keeps_versions()
            && iblock.content.size > 0
            && self.records.scan(&keys::versions_of(ino), &[], 1).await?.records.is_empty()
        {
            self.leave_version(ino, iblock.clone(), 0).await?;
        }
        Ok(())
    }
}
