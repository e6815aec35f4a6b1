//! Making an engine's folder, so that it is there whole or not at all.
//!
//! Neither engine can open a folder that it was stopped from making, or syncs the folder's name.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::NodeError;
use crate::disk::sync_parent;
use crate::error::At;

/// Opens the engine at `path`. A new one is first made under another name, and closed.
pub(super) fn open_whole<E>(
    path: &Path,
    open: fn(&Path) -> Result<E, NodeError>,
) -> Result<E, NodeError> {
    if !path.try_exists().at(path)? {
        let draft = path.with_added_extension("new");
        if draft.exists() {
            fs::remove_dir_all(&draft).at(&draft)?;
        }
        drop(open(&draft)?);
        sync_tree(&draft).and_then(|()| fs::rename(&draft, path)).at(path)?;
    }
    sync_parent(path).at(path)?;
    open(path)
}

fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    File::open(path)?.sync_all()
}
