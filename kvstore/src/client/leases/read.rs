//! Reads from what is leased, and reads that take a lease.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::Leases;
use super::state::Moment;
use crate::ids::GroupId;
use crate::records::{Answer, Leased, Operation, PrefixLengths, Query, Topic};
use crate::{Client, Error};

/// A prefix with no more keys than this is leased whole.
const LISTED_AT_ONCE: u32 = 2048;
/// A read of a key that this client is writing waits this long for the value which that leaves.
const WRITE_PATIENCE: Duration = Duration::from_millis(5);

impl Leases {
    /// `None` if it is for the caller to read it without a lease.
    pub(in crate::client) async fn read(
        &self,
        client: &Client,
        group: GroupId,
        query: &Query,
    ) -> Result<Option<Answer>, Error> {
        match query {
            Query::Get(names) => self.get(client, group, query, names).await,
            Query::Scan { prefix, from, limit } => {
                self.scan(client, group, query, (prefix, from, *limit)).await
            }
        }
    }

    async fn get(
        &self,
        client: &Client,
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
                if names.iter().any(|it| state.contention.shuns(partition, Topic::key(it), now.0)) {
                    return Ok(None);
                }
                if !names.iter().any(|it| state.lease(partition).writing.contains_key(it)) {
                    break;
                }
            }
            if start.elapsed() > WRITE_PATIENCE
                || timeout_at(start + WRITE_PATIENCE, written).await.is_err()
            {
                break;
            }
        }
        self.take(client, group, query).await
    }

    async fn scan(
        &self,
        client: &Client,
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
                || state.contention.shuns(partition, Topic::prefix(prefix), Instant::now())
            {
                return Ok(None);
            }
            let row = state.lease(partition).row;
            state.shelf.knows_prefix(row, prefix)
        };
        let all = Query::Scan { prefix: prefix.clone(), from: Bytes::new(), limit: LISTED_AT_ONCE };
        if !is_known
            && let Some(Answer::Page(mut page, index)) = self.take(client, group, &all).await?
        {
            page.records.retain(|(name, _)| name.get(prefix.len()..) >= Some(from));
            if !page.more || page.records.len() >= limit as usize {
                page.more |= page.records.len() > limit as usize;
                page.records.truncate(limit as usize);
                return Ok(Some(Answer::Page(page, index)));
            }
        }
        self.take(client, group, query).await
    }

    async fn take(
        &self,
        client: &Client,
        group: GroupId,
        query: &Query,
    ) -> Result<Option<Answer>, Error> {
        let Some(holder) = self.0.state.lock().holder(group.partition) else { return Ok(None) };
        let (sent, read) = (Moment::now(), Operation::Lease(holder, query.clone()));
        let (grant, leased) = match client.ask(group, read, client.deadline()).await?.0 {
            Answer::Granted(grant, leased) => (grant, leased),
            Answer::Blocked(_) => return Ok(None),
            unleased => return Ok(Some(unleased)),
        };
        let mut state = self.0.state.lock();
        if state.accept(group.partition, holder, sent, &grant) {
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
