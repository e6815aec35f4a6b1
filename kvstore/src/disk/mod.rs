//! A node's data folder.
//!
//! ```text
//! node.toml            the format, the node's id, incarnation and engine, and a fingerprint of the cluster's secret
//! raft.log             the log that all Raft groups share
//! fjall/ or sled/      records, and the index of the segment files
//! segments/V/N.seg     the pieces of volume V
//! elements/V/          the large elements of the registers of keyspace V
//! ```

mod compaction;
mod folder;
mod journal;
mod piece_store;
mod pieces;
mod raft_log;
mod segments;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub(crate) use folder::Folder;
pub(crate) use piece_store::{Doom, PieceStore, Put, PutError};
pub(crate) use pieces::{Pieces, is_damage};
pub(crate) use raft_log::RaftLog;

/// Makes the creation, renaming or removal of `path` durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// Where a file is written before it takes the name `path`.
fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Writes a private file that appears whole or not at all, and fails if it exists.
pub(crate) fn create_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = draft_of(path);
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let linked = file
        .write_all(bytes)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(&draft)?;
    linked.and_then(|()| sync_parent(path))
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
    let figures = rustix::fs::statvfs(path)?;
    let [free, size] =
        [figures.f_bavail, figures.f_blocks].map(|it| it.saturating_mul(figures.f_frsize));
    Ok(free.saturating_sub(RESERVE_BYTES.min(size / 4)))
}

/// The size of the filesystem at `path`.
pub(crate) fn disk_bytes(path: &Path) -> io::Result<u64> {
    let figures = rustix::fs::statvfs(path)?;
    Ok(figures.f_blocks.saturating_mul(figures.f_frsize))
}

/// The space that the files under `path` take. One that goes away meanwhile counts for none.
pub(crate) fn allocated_bytes(path: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(folder) if folder.is_dir() => allocated_bytes(&entry.path()),
        file => file.map_or(0, |file| file.blocks() * 512),
    };
    fs::read_dir(path).map_or(0, |entries| entries.flatten().map(size).sum())
}
