//! The ordered key-value engine on a node's disk, which holds records and the index of pieces.
//!
//! Writes are atomic and reach the disk in order, but only [`Engine::sync`] makes them durable. Eventual
//! records and registers call it before they answer. Everything else in an engine can be rebuilt from the
//! Raft log and the segment files.

mod checked;
mod creation;
#[cfg(test)]
mod damage_tests;
mod fjall;
mod fjall_journal;
mod gathering;
pub(crate) mod keys;
#[cfg(test)]
mod lossy;
mod memory;
mod sled;
mod snapshots;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;
use serde::de::DeserializeOwned;
use weftfs_kv_core::encoding::decode;
use weftfs_kv_core::platform::simulator;
use weftfs_kv_core::{EngineKind, NodeError};

pub(crate) use self::checked::Checked;
use self::creation::open_whole;
use self::fjall::FjallEngine;
pub(crate) use self::gathering::Gathering;
#[cfg(test)]
pub(crate) use self::lossy::LossyEngine;
use self::memory::Memory;
use self::sled::Sled;
use self::snapshots::Snapshots;

pub(crate) type KeyRange = Range<Vec<u8>>;
/// A key with its new value, or with `None` to delete it.
pub(crate) type Change = (Vec<u8>, Option<Vec<u8>>);
pub(crate) type Pairs = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>), NodeError>> + Send>;

pub(crate) trait Engine: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError>;

    /// A point-in-time scan of `range`, which later writes don't affect.
    fn scan(&self, range: KeyRange) -> Pairs;

    /// Applies `changes` atomically. No key may appear twice.
    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError>;

    fn sync(&self) -> Result<(), NodeError>;
}

impl dyn Engine {
    pub fn load<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, NodeError> {
        self.get(key)?.map(|bytes| parse(&bytes)).transpose()
    }

    /// Deletes up to `limit` keys from the start of `range`, and returns what is left of it.
    pub fn purge(&self, range: KeyRange, limit: usize) -> Result<Option<KeyRange>, NodeError> {
        let keys = self.scan(range.clone()).take(limit + 1).map(|pair| Ok((pair?.0, None)));
        let mut to_delete = keys.collect::<Result<Vec<Change>, NodeError>>()?;
        let next = if to_delete.len() > limit { to_delete.pop() } else { None };
        self.write(to_delete)?;
        Ok(next.map(|(key, _)| key..range.end))
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, NodeError> {
    decode(bytes).ok_or_else(|| NodeError::Damaged("a value in the record engine".to_owned()))
}

/// Classifies an engine's failure: it is damage, unless `cause` points at the machine and not the files.
fn failure(error: &impl std::fmt::Display, cause: Option<&io::Error>) -> NodeError {
    let of_content = [Errno::NOENT, Errno::EXIST, Errno::INVAL, Errno::ISDIR, Errno::NOTDIR];
    match cause.and_then(Errno::from_io_error) {
        Some(errno) if !of_content.contains(&errno) => NodeError::Engine(error.to_string()),
        _ => NodeError::Damaged(format!("the record engine ({error})")),
    }
}

/// Opens the engine without checking for lost writes, and accepts whatever can be read.
pub(crate) fn open(kind: EngineKind, path: &Path) -> Result<Arc<dyn Engine>, NodeError> {
    open_synced(kind, path, Some(0))
}

/// Opens an engine that must have at least `synced` batches. `None` means that the count is unknown.
fn open_synced(
    kind: EngineKind,
    path: &Path,
    synced: Option<u64>,
) -> Result<Arc<dyn Engine>, NodeError> {
    if let Some(simulator) = simulator().filter(|_| kind.is_durable()) {
        return Ok(Arc::new(Snapshots::boxed(simulator.engine(path)?)));
    }
    Ok(match kind {
        EngineKind::Fjall => Arc::new(open_whole(path, synced, FjallEngine::open)?),
        EngineKind::Sled => Arc::new(Snapshots::new(open_whole(path, synced, Sled::open)?)),
        EngineKind::Memory => Arc::new(Snapshots::new(Memory::for_this_machine())),
        _ => return Err(NodeError::Engine(format!("this node has no {kind} engine"))),
    })
}
