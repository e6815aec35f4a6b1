//! Making an engine's folder, so that it is there whole or not at all.
//!
//! Neither engine can open a folder that it was stopped from making, or syncs the folder's name.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::NodeError;
use crate::disk::sync_parent;
use crate::error::At;
use crate::platform::File as _;

/// Opens the engine at `path`. A new one is first made under another name, and closed.
pub(super) fn open_whole<E>(
    path: &Path,
    synced: Option<u64>,
    open: fn(&Path, Option<u64>) -> Result<E, NodeError>,
) -> Result<E, NodeError> {
    if !path.try_exists().at(path)? {
        let draft = path.with_added_extension("new");
        if draft.exists() {
            fs::remove_dir_all(&draft).at(&draft)?;
        }
        drop(open(&draft, Some(0))?);
        sync_tree(&draft).and_then(|()| fs::rename(&draft, path)).at(path)?;
    }
    sync_parent(path).and_then(|()| sync_tree(path)).at(path)?;
    open(path, synced)
}

/// Afterwards reads return what the disk holds, and not what a failed sync has left in the page cache.
fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    match File::open(path) {
        // The threads of an engine that has just been closed may still be deleting files.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        file => file.and_then(|file| file.sync_all().map(|()| file.uncache_from(0))),
    }
}
