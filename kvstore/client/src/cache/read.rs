//! Reads through the cache: hits under a valid lease, and misses, which take a lease.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};
use weftfs_kv_core::Error;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::lease::{Leased, PrefixLengths, Topic};
use weftfs_kv_core::wire::raft::{Answer, Operation, Query};

use super::Leases;
use super::state::Moment;
use crate::raft::Raft;

/// A prefix with no more keys than this is leased whole.
const LISTED_AT_ONCE: u32 = 2048;
/// A read of a key that this client is writing waits this long for the write to cache its value.
const WRITE_WAIT: Duration = Duration::from_millis(5);

impl Leases {
    /// Answers from the cache, or takes a lease. `None` means that the caller must read without a lease.
    pub(super) async fn read(
        &self,
        raft: Raft<'_>,
        group: GroupId,
        query: &Query,
    ) -> Result<Option<Answer>, Error> {
        match query {
            Query::Get(names) => self.get(raft, group, query, names).await,
            Query::Scan { prefix, from, limit } => {
                self.scan(raft, group, query, (prefix, from, *limit)).await
            }
        }
    }

    async fn get(
        &self,
        raft: Raft<'_>,
        group: GroupId,
        query: &Query,
        names: &[Bytes],
    ) -> Result<Option<Answer>, Error> {
        let (partition, start) = (group.partition, Instant::now());
        loop {
            let written = self.0.written.notified();
            {
                let (mut state, now) = (self.0.state.lock(), Moment::now());
                if let Some(values) =
                    names.iter().map(|it| state.record(partition, it, now)).collect()
                {
                    return Ok(Some(Answer::Values(values, 0)));
                }
                if names
                    .iter()
                    .any(|it| state.contention.is_contended(partition, Topic::key(it), now.0))
                {
                    return Ok(None);
                }
                if !names.iter().any(|it| state.lease(partition).writing.contains_key(it)) {
                    break;
                }
            }
            if start.elapsed() > WRITE_WAIT
                || timeout_at(start + WRITE_WAIT, written).await.is_err()
            {
                break;
            }
        }
        self.take(raft, group, query).await
    }

    async fn scan(
        &self,
        raft: Raft<'_>,
        group: GroupId,
        query: &Query,
        (prefix, from, limit): (&Bytes, &Bytes, u32),
    ) -> Result<Option<Answer>, Error> {
        let partition = group.partition;
        let is_known = {
            let mut state = self.0.state.lock();
            if let Some(page) = state.page(partition, prefix, from, limit) {
                return Ok(Some(Answer::Page(page, 0)));
            }
            if !PrefixLengths::can_have(prefix)
                || state.contention.is_contended(partition, Topic::prefix(prefix), Instant::now())
            {
                return Ok(None);
            }
            let generation = state.lease(partition).generation;
            state.cache.knows_prefix(generation, prefix)
        };
        let all = Query::Scan { prefix: prefix.clone(), from: Bytes::new(), limit: LISTED_AT_ONCE };
        if !is_known
            && let Some(Answer::Page(mut page, index)) = self.take(raft, group, &all).await?
        {
            page.records.retain(|(name, _)| name.get(prefix.len()..) >= Some(from));
            if !page.more || page.records.len() >= limit as usize {
                page.more |= page.records.len() > limit as usize;
                page.records.truncate(limit as usize);
                return Ok(Some(Answer::Page(page, index)));
            }
        }
        self.take(raft, group, query).await
    }

    async fn take(
        &self,
        raft: Raft<'_>,
        group: GroupId,
        query: &Query,
    ) -> Result<Option<Answer>, Error> {
        let Some(holder) = self.0.state.lock().holder(group.partition) else { return Ok(None) };
        let (sent, read) = (Moment::now(), Operation::Lease(holder, query.clone()));
        let (renewal, leased) = match raft.ask(group, read, raft.router.deadline()).await?.0 {
            Answer::Granted(renewal, leased) => (renewal, leased),
            Answer::Blocked(_) => return Ok(None),
            unleased => return Ok(Some(unleased)),
        };
        let mut state = self.0.state.lock();
        if state.accept(group.partition, holder, sent, &renewal) {
            state.keep(group.partition, query, &leased);
        }
        let lease = state.lease(group.partition);
        lease.used = Instant::now();
        if lease.renewed.is_some() && !std::mem::replace(&mut lease.is_kept, true) {
            tokio::spawn(self.clone().keep(group));
        }
        Ok(match leased {
            Leased::Values(values, index) => Some(Answer::Values(values, index)),
            Leased::Page(page, index) => Some(Answer::Page(page, index)),
            Leased::Nothing => None,
        })
    }
}
