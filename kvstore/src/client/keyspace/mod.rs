//! Keyspaces: plain keys and values, each keyspace under a protocol of its own.

mod clocks;
mod elements;
mod garbage;
mod records;
mod register;
mod scan;
mod stragglers;
#[cfg(test)]
pub(super) mod tests;
mod versions;
mod watch;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use self::clocks::Clocks;
pub(crate) use self::elements::Salvage;
pub use self::scan::Listing;
pub(crate) use self::scan::key_after;
use self::stragglers::Stragglers;
pub(super) use self::watch::MAX_WATCHES;
pub use self::watch::{Change, Watch};
use super::{Client, Volume};
use crate::ids::{GroupId, VolumeId};
use crate::map::key_partition;
use crate::store::within;
use crate::{
    Error, KeyspaceInfo, MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, Outcome, Protocol, Record,
    RecordStore, Version,
};

/// What [`Keyspace::compare_and_swap`] must find.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expected {
    /// No value.
    Absent,
    /// This value. It costs a read more than the others.
    Value(Bytes),
    /// The value that has this version.
    Version(Version),
}

/// An open keyspace. Clones share it, and any number of calls may run at once.
///
/// A key has 1 to [`MAX_KEY_BYTES`] bytes, and a value up to [`MAX_KEYSPACE_VALUE_BYTES`]. A write
/// returns once it is on disk. One that fails for want of nodes may or may not take effect. What
/// the [`Protocol`] can't offer fails with [`Error::Unsupported`].
///
/// ```no_run
/// # async fn example(client: weftfs_kvstore::Client) -> Result<(), weftfs_kvstore::Error> {
/// use weftfs_kvstore::{Expected, Outcome, Protocol};
///
/// let jobs = client.create_keyspace("jobs", Protocol::Raft("3+2".parse()?)).await?;
/// if jobs.compare_and_swap("build/owner", Expected::Absent, "me").await? != Outcome::Conflict {
///     jobs.append("build/log", "started\n").await?;
/// }
/// assert!(jobs.get("build/owner").await?.is_some());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Keyspace(Arc<Inner>);

struct Inner {
    volume: Volume,
    info: KeyspaceInfo,
    clocks: Clocks,
    stragglers: Stragglers,
    fences: Mutex<HashMap<u16, Option<Version>>>,
}

fn checked(key: &[u8]) -> Result<Bytes, Error> {
    within("a key", key.len(), MAX_KEY_BYTES)?;
    if key.is_empty() { Err(Error::EmptyKey) } else { Ok(Bytes::copy_from_slice(key)) }
}

fn checked_value(value: Bytes) -> Result<Bytes, Error> {
    within("a value", value.len(), MAX_KEYSPACE_VALUE_BYTES).map(|()| value)
}

impl Client {
    pub(crate) fn keyspace_by_id(&self, id: VolumeId) -> Result<Keyspace, Error> {
        let volume = self.volume_by_id(id)?;
        let info = self.map().volumes.get(&id).and_then(|it| it.keyspace());
        let info = info.ok_or_else(|| Error::NoSuchKeyspace(volume.info.name.clone()))?;
        let stragglers = Stragglers::new();
        Ok(Keyspace(
            Inner { volume, info, clocks: Clocks::default(), stragglers, fences: Mutex::default() }
                .into(),
        ))
    }
}

impl Keyspace {
    /// What the keyspace was created with.
    pub fn info(&self) -> &KeyspaceInfo {
        &self.0.info
    }

    /// The value of `key`, if it has one.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let name = checked(key.as_ref())?;
        let read = match self.register(&name)? {
            Some(register) => register.read().await,
            None => self.read_record(name).await.map(|found| found.map(|record| record.value)),
        };
        self.named(read)
    }

    /// Sets the value of `key`.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<(), Error> {
        self.write(checked(key.as_ref())?, Some(checked_value(value.into())?)).await
    }

    /// Removes `key`, if it is there.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(checked(key.as_ref())?, None).await
    }

    async fn write(&self, name: Bytes, value: Option<Bytes>) -> Result<(), Error> {
        let written = match self.register(&name)? {
            Some(register) => register.write(value).await,
            None => self.write_record(name, value).await,
        };
        self.named(written)
    }

    /// The value with its version, for [`Expected::Version`]. It needs [`Protocol::Raft`].
    pub async fn get_versioned(&self, key: impl AsRef<[u8]>) -> Result<Option<Record>, Error> {
        self.needs_consensus("versions")?;
        self.named(self.read_record(checked(key.as_ref())?).await)
    }

    /// Sets the value of `key` if it is as `expected`. It needs [`Protocol::Raft`].
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Expected,
        value: impl Into<Bytes>,
    ) -> Result<Outcome, Error> {
        self.needs_consensus("compare-and-swap")?;
        self.named(self.swap(checked(key.as_ref())?, expected, checked_value(value.into())?).await)
    }

    /// Removes `key` if its value has `version`. It needs [`Protocol::Raft`].
    pub async fn compare_and_delete(
        &self,
        key: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<Outcome, Error> {
        self.needs_consensus("compare-and-swap")?;
        self.named(self.delete_if(checked(key.as_ref())?, version).await)
    }

    /// As [`Self::put`], and returns the value's version. It needs [`Protocol::Raft`].
    pub async fn put_versioned(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> Result<Version, Error> {
        self.needs_consensus("versions")?;
        match self
            .named(self.set(&checked(key.as_ref())?, None, checked_value(value.into())?).await)?
        {
            Outcome::Applied(version) => Ok(version),
            Outcome::Conflict => Err(self.bad_answer()),
        }
    }

    /// Adds `bytes` to the end of the value of `key`, or of an empty one, and returns its new
    /// length. It needs [`Protocol::Raft`].
    pub async fn append(
        &self,
        key: impl AsRef<[u8]>,
        bytes: impl Into<Bytes>,
    ) -> Result<usize, Error> {
        self.needs_consensus("append")?;
        self.named(self.extend(checked(key.as_ref())?, checked_value(bytes.into())?).await)
    }

    /// Waits until earlier writes have also reached the nodes that their quorums did without. No
    /// promise rests on it, but a program that is about to end leaves later reads less to repair.
    pub async fn flush(&self) {
        self.0.stragglers.flush().await;
    }

    fn client(&self) -> &Client {
        &self.0.volume.client
    }

    fn group_of(&self, name: &[u8]) -> GroupId {
        let volume = &self.0.volume;
        GroupId { volume: volume.id, partition: key_partition(name, volume.partitions()) }
    }

    fn needs_consensus(&self, operation: &'static str) -> Result<(), Error> {
        let reason = match self.info().protocol {
            Protocol::Raft(_) => return Ok(()),
            Protocol::Eventual(_) => "its replicas take writes without agreeing on their order",
            _ => "a read/write register has no consensus on what the latest write replaced",
        };
        Err(Error::Unsupported { protocol: self.info().protocol.name(), operation, reason })
    }

    /// Below this, a keyspace is a volume.
    fn named<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        outcome.map_err(|error| match error {
            Error::NoSuchVolume(_) => Error::NoSuchKeyspace(self.info().name.clone()),
            error => error,
        })
    }

    fn bad_answer(&self) -> Error {
        Error::BadAnswer(format!("keyspace {:?}", self.info().name))
    }
}
