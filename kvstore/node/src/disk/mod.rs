//! A node's data folder.
//!
//! ```text
//! node.toml            the format, the node's id, incarnation and engine, and a fingerprint of the cluster's secret
//! raft.log             the log that all Raft groups share
//! marks                how many writes the log and the engine have synced, and each node's progress
//! lost.N               why node N must not serve from this folder, until it has been replaced
//! fjall/ or sled/      records, and the index of the segment files
//! segments/V/N.seg     the pieces of volume V
//! elements/V/          the large elements of the registers of keyspace V
//! ```

mod deleted;
mod folder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
pub(crate) mod journal;
#[cfg(test)]
mod power;
mod raft_log;

use std::io::{self, ErrorKind};
use std::path::Path;

pub(crate) use deleted::remove_deleted;
pub(crate) use folder::Folder;
pub(crate) use raft_log::RaftLog;
use weftfs_kv_core::platform::{Figures, disk};
use weftfs_kv_core::wire::Response;

/// The free bytes of the filesystem at `path`, less a reserve. A node that can't write its Raft log
/// has to stop, and then nothing could be read or deleted either.
pub(crate) fn room_for_pieces(path: &Path) -> io::Result<u64> {
    const RESERVE_BYTES: u64 = 1 << 30;
    let Figures { free_bytes, size_bytes } = disk().figures(path)?;
    Ok(free_bytes.saturating_sub(RESERVE_BYTES.min(size_bytes / 4)))
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PutError {
    #[error("the piece was damaged on its way")]
    Checksum,
    #[error("the volume is deleted")]
    NoVolume,
    #[error("the disk failed: {0}")]
    Disk(io::ErrorKind),
    #[error("the volume has reached its quota")]
    Quota,
}

impl From<PutError> for Response {
    fn from(error: PutError) -> Self {
        match error {
            PutError::Disk(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Self::Full,
            PutError::Quota => Self::OverQuota,
            error => Self::Failed(error.to_string()),
        }
    }
}
