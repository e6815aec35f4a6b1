//! The ordered key-value engine on a node's disk, which holds records and the index of pieces.
//!
//! Writes are atomic and reach the disk in order, but only [`Engine::sync`] waits for them.
//! Eventual records and registers call it before they answer. All else in an engine can be made
//! again from the Raft log and the segment files.

mod checked;
#[cfg(test)]
mod damage_tests;
mod fjall;
mod fjall_journal;
mod founding;
mod gathering;
pub(crate) mod keys;
mod kind;
#[cfg(test)]
mod lossy;
mod memory;
mod sled;
mod snapshots;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;

use rustix::io::Errno;
use serde::de::DeserializeOwned;

pub(crate) use self::checked::Checked;
pub(crate) use self::gathering::Gathering;
pub use self::kind::EngineKind;
#[cfg(test)]
pub(crate) use self::lossy::LossyEngine;
pub use self::snapshots::OrderedMap;
use crate::NodeError;
use crate::encoding::decode;

pub(crate) type KeyRange = Range<Vec<u8>>;
/// A key with its new value, or with `None` to delete it.
pub(crate) type Change = (Vec<u8>, Option<Vec<u8>>);
pub(crate) type Pairs = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>), NodeError>> + Send>;

pub(crate) trait Engine: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError>;

    /// The pairs in `range` as they are now, whatever is written while they are read.
    fn scan(&self, range: KeyRange) -> Pairs;

    /// No key may appear twice.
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
        let mut doomed = keys.collect::<Result<Vec<Change>, NodeError>>()?;
        let next = if doomed.len() > limit { doomed.pop() } else { None };
        self.write(doomed)?;
        Ok(next.map(|(key, _)| key..range.end))
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, NodeError> {
    decode(bytes).ok_or_else(|| NodeError::Damaged("a value in the record engine".to_owned()))
}

/// An engine's failure as damage, unless `cause` tells of the machine and not of the files' content.
fn failure(error: &impl std::fmt::Display, cause: Option<&io::Error>) -> NodeError {
    let of_content = [Errno::NOENT, Errno::EXIST, Errno::INVAL, Errno::ISDIR, Errno::NOTDIR];
    match cause.and_then(Errno::from_io_error) {
        Some(errno) if !of_content.contains(&errno) => NodeError::Engine(error.to_string()),
        _ => NodeError::Damaged(format!("the record engine ({error})")),
    }
}
