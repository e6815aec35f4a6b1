//! What a key-value workload runs against.

use bytes::Bytes;
use weftfs_kvstore::{Expected, Keyspace, Outcome, Version};

use crate::error::Result;

/// A key-value store.
#[expect(async_fn_in_trait, reason = "a workload runs on one thread")]
pub trait Target {
    /// Returns the key's value, if it has one.
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>>;

    /// Writes a value, and returns once it is durable.
    async fn put(&self, key: Bytes, value: Bytes) -> Result<()>;

    /// Puts if the key has the version `old`, or for `None` is absent, and returns its new version.
    async fn swap(&self, key: Bytes, old: Option<u64>, value: Bytes) -> Result<Option<u64>>;

    /// Reads up to `limit` values from `key` on, and returns the first.
    async fn scan(&self, key: Bytes, limit: usize) -> Result<Option<Bytes>>;
}

impl Target for Keyspace {
    async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        Ok(self.get(key).await?)
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        Ok(self.put(key, value).await?)
    }

    async fn swap(&self, key: Bytes, old: Option<u64>, value: Bytes) -> Result<Option<u64>> {
        let expected = old.map_or(Expected::Absent, |old| Expected::Version(Version(old)));
        Ok(match self.compare_and_swap(key, expected, value).await? {
            Outcome::Applied(Version(new)) => Some(new),
            Outcome::Conflict => None,
        })
    }

    async fn scan(&self, key: Bytes, limit: usize) -> Result<Option<Bytes>> {
        let first = self.scan("", &key, limit).await?.entries.into_iter().next();
        Ok(first.filter(|(found, _)| *found == key).map(|(_, value)| value))
    }
}
