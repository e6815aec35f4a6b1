//! Writing small files so that a crash leaves the old bytes or the new ones.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{Opening, disk};

/// Makes the creation, renaming or removal of `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    disk().sync_folder(parent.unwrap_or(Path::new(".")))
}

/// The temporary name under which a file is written before it becomes `path`.
pub fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Writes and syncs the private temporary file for `path`, and returns its name.
fn write_draft(path: &Path, bytes: &[u8]) -> io::Result<PathBuf> {
    let draft = draft_of(path);
    let _ = disk().remove_file(&draft);
    let file = disk().open(&draft, Opening::Private)?;
    let written = file.write_all_at(&[bytes], 0).and_then(|()| file.sync());
    written.inspect_err(|_| _ = disk().remove_file(&draft)).map(|()| draft)
}

/// Writes a private file that appears whole or not at all, and fails if it exists.
pub(crate) fn create_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = write_draft(path, bytes)?;
    let linked = disk().hard_link(&draft, path);
    disk().remove_file(&draft)?;
    linked.and_then(|()| sync_parent(path))
}

/// Writes or replaces a private file of a data folder, atomically.
pub fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = write_draft(path, bytes)?;
    disk().rename(&draft, path).and_then(|()| sync_parent(path))
}

/// Atomically replaces the file at `path`, following symbolic links, and keeps its owner and mode.
pub(crate) fn replace_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = path.canonicalize()?;
    let (old, draft) = (path.metadata()?, draft_of(&path));
    let _ = fs::remove_file(&draft);
    create_atomically(&draft, bytes)?;
    std::os::unix::fs::chown(&draft, Some(old.uid()), Some(old.gid()))
        .and_then(|()| fs::set_permissions(&draft, old.permissions()))
        .and_then(|()| fs::rename(&draft, &path))
        .inspect_err(|_| _ = fs::remove_file(&draft))?;
    sync_parent(&path)
}
