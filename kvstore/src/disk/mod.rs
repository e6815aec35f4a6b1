//! A node's data folder.
//!
//! ```text
//! node.toml            the format, the node's id, incarnation and engine, and a fingerprint of the cluster's secret
//! raft.log             the log that all Raft groups share
//! marks                how far the log and the engine were synced, and how far each node had got
//! lost.N               why node N must not serve from this folder, until it has been replaced
//! fjall/ or sled/      records, and the index of the segment files
//! segments/V/N.seg     the pieces of volume V
//! elements/V/          the large elements of the registers of keyspace V
//! ```

mod compaction;
mod deleted;
mod folder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod journal;
mod marks;
mod piece_store;
mod pieces;
#[cfg(test)]
mod power;
mod raft_log;
mod segments;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub(crate) use deleted::remove_deleted;
pub(crate) use folder::Folder;
pub(crate) use marks::{Mark, Marks};
pub(crate) use piece_store::{Doom, PieceStore, Put, PutError};
pub(crate) use pieces::{Pieces, is_damage};
pub(crate) use raft_log::RaftLog;

use crate::platform::{Figures, Opening, disk};

/// Makes the creation, renaming or removal of `path` durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    disk().sync_folder(parent.unwrap_or(Path::new(".")))
}

/// Where a file is written before it takes the name `path`.
fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Writes and syncs the private file that is to take the name `path`, and returns its own name.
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

/// Writes or replaces a private file of a data folder, in one step.
fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = write_draft(path, bytes)?;
    disk().rename(&draft, path).and_then(|()| sync_parent(path))
}

/// Gives the file that `path` leads to other bytes in one step, and keeps its owner and mode.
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

/// The free bytes of the filesystem at `path`, less a reserve. A node that can't write its Raft log
/// has to stop, and then nothing could be read or deleted either.
pub(crate) fn room_for_pieces(path: &Path) -> io::Result<u64> {
    const RESERVE_BYTES: u64 = 1 << 30;
    let Figures { free_bytes, size_bytes } = disk().figures(path)?;
    Ok(free_bytes.saturating_sub(RESERVE_BYTES.min(size_bytes / 4)))
}
