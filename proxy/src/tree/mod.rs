//! Work on whole trees: cloning one, making one like another, and removing one.

mod erase;
mod graft;
mod mirror;

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use bytes::Bytes;

pub(crate) use self::graft::{Original, Scion};
use crate::error::Result;
use crate::format::{Entry, decode, keys};
use crate::local::Local;
use crate::{Error, Ino, Upkeep};

const PAGE_ENTRIES: u32 = 64;

/// The names of a path from a volume's top directory.
pub(crate) fn names(path: &Path) -> Result<Vec<Bytes>> {
    let name = |part| match part {
        Component::Normal(name) => Some(Ok(Bytes::copy_from_slice(name.as_bytes()))),
        Component::RootDir | Component::CurDir => None,
        _ => Some(Err(Error::BadName)),
    };
    path.components().filter_map(name).collect()
}

/// The rest of a directory.
pub(crate) struct Listing {
    dir: Ino,
    /// `None` at the end.
    from: Option<u64>,
}

impl Listing {
    pub fn of(dir: Ino) -> Self {
        Self { dir, from: Some(keys::FIRST_NAME_HASH) }
    }

    pub async fn next(&mut self, local: &Local) -> Result<Option<Vec<Entry>>> {
        let Some(from) = self.from else { return Ok(None) };
        let page =
            local.records.scan(&keys::entries(self.dir), &from.to_be_bytes(), PAGE_ENTRIES).await?;
        let last = page.records.last().filter(|_| page.more);
        self.from = last.and_then(|(name, _)| keys::last_number(name)?.checked_add(1));
        page.records
            .iter()
            .map(|(_, record)| decode(&record.value))
            .collect::<Result<_>>()
            .map(Some)
    }
}

impl Local {
    /// No symbolic link is followed.
    pub async fn walk(&self, names: &[Bytes]) -> Result<Ino> {
        let mut ino = Ino::ROOT;
        for name in names {
            ino = self.lookup(ino, name.clone()).await?.ino;
        }
        Ok(ino)
    }
}

impl Upkeep {
    /// Makes `target` a copy of the committed file or tree at `source`, which shares its blocks. Both
    /// are paths from the volume's top directory. Owners, modes, mtimes, extended attributes and hard
    /// links within it are kept. A tree is not read at one instant, unless it is in a snapshot.
    pub async fn clone_path(&self, source: &Path, target: &Path) -> Result<()> {
        let (local, source, target) = (&self.local, names(source)?, names(target)?);
        let (name, above) = target.split_last().ok_or(Error::Exists)?;
        crate::namespace::check_name(name)?;
        if above.starts_with(&source) {
            return Err(Error::Loop);
        }
        let (source, dir) = (local.walk(&source).await?, local.walk(above).await?);
        match local.lookup(dir, name.clone()).await {
            Ok(_) => Err(Error::Exists),
            Err(Error::NotFound) => local.clone_tree(source, dir, name.clone()).await.map(drop),
            Err(error) => Err(error),
        }
    }
}
