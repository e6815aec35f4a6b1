//! Reads of a Raft group's records and of their earlier values.

use bytes::Bytes;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::history::{HistoryPosition, HistoryQuery, Intervals, VersionInterval};
use weftfs_kv_core::wire::raft::{Answer, MAX_QUERY_KEYS, Operation, Query};
use weftfs_kv_core::{Error, Page, Record};

use super::Raft;
use super::transaction::Waiter;

/// Something that answers queries as a Raft group does: the group itself, or a cache over it.
pub(crate) trait Queries: Copy + Send + Sync {
    fn query(
        self,
        group: GroupId,
        query: Query,
    ) -> impl Future<Output = Result<Answer, Error>> + Send;
}

/// Reads any number of keys, in as many queries as that takes.
pub(crate) async fn get(
    source: impl Queries,
    group: GroupId,
    names: &[Bytes],
) -> Result<Vec<Option<Record>>, Error> {
    let mut records = Vec::with_capacity(names.len());
    while records.len() < names.len() {
        let asked: Vec<_> = names[records.len()..].iter().take(MAX_QUERY_KEYS).cloned().collect();
        let answered = 1..=asked.len();
        match source.query(group, Query::Get(asked)).await? {
            Answer::Values(values, _) if answered.contains(&values.len()) => records.extend(values),
            _ => return Err(Error::BadAnswer(group.to_string())),
        }
    }
    Ok(records)
}

pub(crate) async fn scan(
    source: impl Queries,
    group: GroupId,
    prefix: Bytes,
    from: Bytes,
    limit: u32,
) -> Result<Page, Error> {
    match source.query(group, Query::Scan { prefix, from, limit }).await? {
        Answer::Page(page, _) => Ok(page),
        _ => Err(Error::BadAnswer(group.to_string())),
    }
}

impl Queries for Raft<'_> {
    async fn query(self, group: GroupId, query: Query) -> Result<Answer, Error> {
        if self.router.map().is_sequential(group.volume) {
            return self.read_any(group, query).await;
        }
        self.read_past_locks(group, Operation::Read(query)).await
    }
}

impl Raft<'_> {
    pub(crate) async fn read_history(
        self,
        group: GroupId,
        query: HistoryQuery,
    ) -> Result<Answer, Error> {
        self.read_past_locks(group, Operation::History(query)).await
    }

    async fn read_past_locks(self, group: GroupId, read: Operation) -> Result<Answer, Error> {
        let mut waiter = Waiter::new(self);
        loop {
            match self.ask(group, read.clone(), waiter.deadline).await?.0 {
                Answer::Blocked(txn) => waiter.wait_out(group, txn).await?,
                answer => return Ok(answer),
            }
        }
    }

    /// A page of version intervals, and where the next starts. `None` if there is no such snapshot.
    pub(crate) async fn intervals(
        self,
        group: GroupId,
        which: Intervals,
        from: HistoryPosition,
        limit: u32,
    ) -> Result<Option<(Vec<VersionInterval>, Option<HistoryPosition>)>, Error> {
        match self
            .read_history(group, HistoryQuery::Scan { which, from: from.clone(), limit })
            .await?
        {
            Answer::Intervals(intervals, next) if next.as_ref().is_none_or(|it| *it > from) => {
                Ok(Some((intervals, next)))
            }
            Answer::Forgotten => Ok(None),
            _ => Err(Error::BadAnswer(group.to_string())),
        }
    }

    /// The index of the last entry that the leader has applied.
    pub(crate) async fn last_index(self, group: GroupId) -> Result<u64, Error> {
        let read = Operation::Read(Query::Get(Vec::new()));
        match self.ask(group, read, self.router.deadline()).await?.0 {
            Answer::Values(_, index) => Ok(index),
            _ => Err(Error::BadAnswer(group.to_string())),
        }
    }
}
