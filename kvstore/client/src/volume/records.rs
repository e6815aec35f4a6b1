//! The three ways in which a volume reaches its records: Raft, the cache over Raft, and eventual quorums.

use async_trait::async_trait;
use bytes::Bytes;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::Changeset;
use weftfs_kv_core::wire::eventual::MvRegister;
use weftfs_kv_core::{Error, Outcome, Page, Quorums, Record};

use crate::cache::Leases;
use crate::connection::Connection;
use crate::eventual::Reach;
use crate::raft;
use crate::router::Partitions;

#[async_trait]
pub(super) trait Records: Send + Sync {
    /// The concurrent versions of each key, the last writer's first.
    async fn siblings(
        &self,
        via: &Connection,
        group: GroupId,
        names: &[Bytes],
        reach: Reach,
    ) -> Result<Vec<Vec<Record>>, Error>;

    /// `range` is a prefix, and the suffix of the first name to return.
    async fn scan(
        &self,
        via: &Connection,
        group: GroupId,
        range: (Bytes, Bytes),
        limit: u32,
        reach: Reach,
    ) -> Result<Page, Error>;

    async fn commit(
        &self,
        via: &Connection,
        partitions: Partitions,
        changeset: Changeset,
    ) -> Result<Outcome, Error>;
}

pub(super) struct RaftRecords;

#[async_trait]
impl Records for RaftRecords {
    async fn siblings(
        &self,
        via: &Connection,
        group: GroupId,
        names: &[Bytes],
        _: Reach,
    ) -> Result<Vec<Vec<Record>>, Error> {
        Ok(raft::get(via.raft(), group, names).await?.into_iter().map(Vec::from_iter).collect())
    }

    async fn scan(
        &self,
        via: &Connection,
        group: GroupId,
        (prefix, from): (Bytes, Bytes),
        limit: u32,
        _: Reach,
    ) -> Result<Page, Error> {
        raft::scan(via.raft(), group, prefix, from, limit).await
    }

    async fn commit(
        &self,
        via: &Connection,
        partitions: Partitions,
        changeset: Changeset,
    ) -> Result<Outcome, Error> {
        changeset.check_limits()?;
        via.raft().commit(partitions, changeset).await
    }
}

#[async_trait]
impl Records for Leases {
    async fn siblings(
        &self,
        via: &Connection,
        group: GroupId,
        names: &[Bytes],
        _: Reach,
    ) -> Result<Vec<Vec<Record>>, Error> {
        Ok(raft::get(self.over(via.raft()), group, names)
            .await?
            .into_iter()
            .map(Vec::from_iter)
            .collect())
    }

    async fn scan(
        &self,
        via: &Connection,
        group: GroupId,
        (prefix, from): (Bytes, Bytes),
        limit: u32,
        _: Reach,
    ) -> Result<Page, Error> {
        raft::scan(self.over(via.raft()), group, prefix, from, limit).await
    }

    async fn commit(
        &self,
        via: &Connection,
        _: Partitions,
        changeset: Changeset,
    ) -> Result<Outcome, Error> {
        changeset.check_limits()?;
        self.over(via.raft()).commit(changeset).await
    }
}

#[async_trait]
impl Records for Quorums {
    async fn siblings(
        &self,
        via: &Connection,
        group: GroupId,
        names: &[Bytes],
        reach: Reach,
    ) -> Result<Vec<Vec<Record>>, Error> {
        let registers = via.eventual().reader(group, *self, reach)?.get(names).await?;
        Ok(registers.iter().map(MvRegister::siblings).collect())
    }

    async fn scan(
        &self,
        via: &Connection,
        group: GroupId,
        (prefix, from): (Bytes, Bytes),
        limit: u32,
        reach: Reach,
    ) -> Result<Page, Error> {
        via.eventual().reader(group, *self, reach)?.scan(prefix, from, limit).await
    }

    async fn commit(
        &self,
        via: &Connection,
        partitions: Partitions,
        changeset: Changeset,
    ) -> Result<Outcome, Error> {
        via.eventual().commit(partitions, *self, changeset).await
    }
}
