//! Creates an engine's folder atomically.
//!
//! Neither engine can open a folder whose creation was interrupted, and neither syncs the parent folder.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use weftfs_kv_core::NodeError;
use weftfs_kv_core::error::At;
use weftfs_kv_core::platform::File as _;
use weftfs_kv_core::platform::files::sync_parent;

/// Opens the engine at `path`. A new engine is first created under a temporary name, closed and renamed.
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

/// Syncs and uncaches every file under `path`, so that reads never see pages left by a failed sync.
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
