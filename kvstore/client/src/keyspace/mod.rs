//! Keyspaces: plain keys and values, each keyspace under a protocol of its own.

mod garbage;
mod records;
mod scan;
#[cfg(test)]
pub(crate) mod tests;
mod versions;
mod watch;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::store::within;
use weftfs_kv_core::{
    Error, KeyspaceInfo, MAX_KEY_BYTES, MAX_KEYSPACE_VALUE_BYTES, Outcome, Protocol, Record,
    Version,
};

pub use self::scan::Listing;
pub use self::watch::{Change, Watch};
use crate::connection::Connection;
use crate::raft::Raft;
use crate::register::{Register, Registers};
use crate::router::Router;
use crate::volume::Volume;

/// What [`Keyspace::compare_and_swap`] must find.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expected {
    /// No value.
    Absent,
    /// This value. It costs one more read than the other variants.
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
/// # async fn example(client: weftfs_kv_client::Client) -> Result<(), weftfs_kv_core::Error> {
/// # use {weftfs_kv_client::Expected, weftfs_kv_core::{Outcome, Protocol}};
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
    /// The register client, or `None` if the protocol stores values in records.
    registers: Option<Arc<Registers>>,
    fences: Mutex<HashMap<u16, Option<Version>>>,
}

fn checked(key: &[u8]) -> Result<Bytes, Error> {
    within("a key", key.len(), MAX_KEY_BYTES)?;
    if key.is_empty() { Err(Error::EmptyKey) } else { Ok(Bytes::copy_from_slice(key)) }
}

fn checked_value(value: Bytes) -> Result<Bytes, Error> {
    within("a value", value.len(), MAX_KEYSPACE_VALUE_BYTES).map(|()| value)
}

impl Keyspace {
    pub(crate) fn open(connection: &Connection, id: VolumeId) -> Result<Self, Error> {
        let volume = Volume::open(connection, id)?;
        let info = connection.router.map().volumes.get(&id).and_then(|it| it.keyspace());
        let info = info.ok_or_else(|| Error::NoSuchKeyspace(volume.info().name.clone()))?;
        let registers = Registers::of(&connection.router, volume.partitions, &info).map(Arc::new);
        Ok(Self(Inner { volume, info, registers, fences: Mutex::default() }.into()))
    }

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

    /// Waits until earlier writes have also reached the holders outside their quorums. No guarantee depends on
    /// it, but calling it before a program exits leaves later reads less to repair.
    pub async fn flush(&self) {
        if let Some(registers) = &self.0.registers {
            registers.flush().await;
        }
    }

    /// The operations on single elements, which only a node needs.
    #[doc(hidden)]
    pub fn registers(&self) -> Option<&Arc<Registers>> {
        self.0.registers.as_ref()
    }

    fn register(&self, name: &Bytes) -> Result<Option<Register<'_>>, Error> {
        self.registers().map(|registers| Register::of(registers, name)).transpose()
    }

    fn router(&self) -> &Router {
        self.0.volume.router()
    }

    fn raft(&self) -> Raft<'_> {
        self.0.volume.connection.raft()
    }

    fn group_of(&self, name: &[u8]) -> GroupId {
        self.0.volume.partitions.of_name(name)
    }

    fn needs_consensus(&self, operation: &'static str) -> Result<(), Error> {
        let reason = match self.info().protocol {
            Protocol::Raft(_) => return Ok(()),
            Protocol::Eventual(_) => "its replicas take writes without agreeing on their order",
            _ => "a read/write register has no consensus on what the latest write replaced",
        };
        Err(Error::Unsupported { protocol: self.info().protocol.name(), operation, reason })
    }

    /// Turns `NoSuchVolume` into `NoSuchKeyspace`, as the layers below treat a keyspace as a volume.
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
