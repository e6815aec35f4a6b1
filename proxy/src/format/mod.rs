//! How a volume is laid out in records and blocks. Nothing here does I/O.
//!
//! An *iblock* is the record of an inode, and a *dblock* is a block of file data. [`keys`] lists every
//! record. Each value is a version byte and then a postcard value. Postcard is positional, so any
//! change to a stored type needs a new version.

mod content;
mod index;
mod inode;
pub(crate) mod keys;
mod lease;
mod locks;
mod notice;
mod records;
mod snapshot;
#[cfg(test)]
mod tests;

use std::ops::Deref;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub(crate) use weftfs_kv_client::encoding::decode as from_bytes;
use weftfs_kv_client::{Record, Version, encoding};

pub(crate) use self::content::{
    CHUNK, Content, Data, INLINE_BYTES, MAX_PATCHES, PATCH_BYTES, Patch,
};
pub(crate) use self::index::{
    Child, Dblock, Extent, FANOUT, Link, MAX_LEVEL, Node, slot_range, width,
};
pub(crate) use self::inode::{
    Entry, Former, Iblock, MODE_BITS, SET_GID, SET_UID, Xattrs, content_of,
};
#[cfg(any(test, fuzzing))]
pub(crate) use self::lease::fingerprint;
pub(crate) use self::lease::{Lease, OpenInodes};
pub(crate) use self::locks::{Held, Ticket, granted};
pub(crate) use self::notice::{Notice, Spot, What};
pub use self::records::Features;
pub(crate) use self::records::{Collected, Fence, MountId, Phase, Receipt, Superblock};
pub(crate) use self::snapshot::{
    COPIES, COPIES_NAME, Frozen, Listed, MAX_COUNTED_INO, SNAPSHOTS, SNAPSHOTS_NAME,
};
use crate::Error;
use crate::error::Result;

const VERSION: u8 = 1;

/// Without a version: for the wire, whose connection has one.
pub(crate) fn to_bytes(value: &impl Serialize) -> Bytes {
    encoding::encode(value).into()
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    to_bytes(&(VERSION, value))
}

pub(crate) fn decode<T: Stored>(bytes: &[u8]) -> Result<T> {
    match bytes {
        [VERSION, rest @ ..] => from_bytes(rest).filter(T::is_sound),
        [other, ..] => {
            let what = T::WHAT;
            let found = format!("{what} has format {other}, and this version reads {VERSION}");
            return Err(Error::UnknownFormat(found));
        }
        [] => None,
    }
    .ok_or_else(|| Error::Damaged(T::WHAT.to_owned()))
}

/// A type that is kept in a record or a block.
pub(crate) trait Stored: DeserializeOwned {
    const WHAT: &str;

    /// Whether the invariants hold that code using the value relies on.
    fn is_sound(&self) -> bool {
        true
    }
}

/// A decoded record, with the version that a condition on it must name.
#[derive(Clone, Debug)]
pub(crate) struct Versioned<T> {
    pub version: Version,
    pub value: T,
}

impl<T: Stored> Versioned<T> {
    pub fn decode(record: &Record) -> Result<Self> {
        Ok(Self { version: record.version, value: decode(&record.value)? })
    }
}

impl<T> Deref for Versioned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// Decodes the result of a read.
pub(crate) fn parse<T: Stored>(record: Option<Record>) -> Result<Option<Versioned<T>>> {
    record.as_ref().map(Versioned::decode).transpose()
}
