//! Work on whole trees: cloning one, making one like another, and removing one.

mod clone;
mod erase;
mod mirror;

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use bytes::Bytes;

pub(crate) use self::clone::{Cloner, NewClone, Original};
pub(crate) use self::erase::erase;
pub(crate) use self::mirror::{clone_tree, mirror};
use crate::error::Result;
use crate::format::{Entry, decode, keys};
use crate::metadata::{Committed, Metadata, check_name};
use crate::store::ScanCursor;
use crate::{Error, Ino};

const PAGE_ENTRIES: u32 = 64;

/// The names of a path from a volume's top directory.
pub(crate) fn path_names(path: &Path) -> Result<Vec<Bytes>> {
    let name = |part| match part {
        Component::Normal(name) => Some(Ok(Bytes::copy_from_slice(name.as_bytes()))),
        Component::RootDir | Component::CurDir => None,
        _ => Some(Err(Error::BadName)),
    };
    path.components().filter_map(name).collect()
}

/// The inode at a path. No symbolic link is followed.
pub(crate) async fn resolve_path(metadata: &Metadata, names: &[Bytes]) -> Result<Ino> {
    let mut ino = Ino::ROOT;
    for name in names {
        ino = metadata.lookup(ino, name, &Committed).await?.ino;
    }
    Ok(ino)
}

/// The rest of a directory's entries.
pub(crate) struct Listing(ScanCursor);

impl Listing {
    pub fn of(dir: Ino) -> Self {
        let from = keys::FIRST_NAME_HASH.to_be_bytes();
        Self(ScanCursor::starting_at(keys::entries(dir), &from, PAGE_ENTRIES))
    }

    pub async fn next(&mut self, metadata: &Metadata) -> Result<Option<Vec<Entry>>> {
        let page = self.0.next(&*metadata.records).await?;
        page.map(|page| page.iter().map(|(_, record)| decode(&record.value)).collect()).transpose()
    }
}

/// Clones `source` to `target`, which must not exist.
pub(crate) async fn clone_path(cloner: Cloner<'_>, source: &Path, target: &Path) -> Result<()> {
    let (metadata, source, target) = (cloner.metadata, path_names(source)?, path_names(target)?);
    let (name, above) = target.split_last().ok_or(Error::Exists)?;
    check_name(name)?;
    if above.starts_with(&source) {
        return Err(Error::Loop);
    }
    let (source, dir) =
        (resolve_path(metadata, &source).await?, resolve_path(metadata, above).await?);
    match metadata.lookup(dir, name, &Committed).await {
        Ok(_) => Err(Error::Exists),
        Err(Error::NotFound) => clone_tree(cloner, source, dir, name.clone()).await.map(drop),
        Err(error) => Err(error),
    }
}
