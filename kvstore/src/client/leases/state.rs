//! A client's leases on one volume, and what each answer of a leader does to them.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::contention::Contention;
use super::loans::Loans;
use super::shelf::{Row, Shelf};
use crate::clock::now_micros;
use crate::records::{Grant, Holder, LEASE, Leased, Query, Tenure, Topic};
use crate::{Page, Record};

/// By both clocks, as the monotonic one stands still while a machine sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(pub Instant, u64);

impl Moment {
    pub fn now() -> Self {
        Self(Instant::now(), now_micros())
    }

    fn since(self, earlier: Self) -> Duration {
        (self.0 - earlier.0).max(Duration::from_micros(self.1.saturating_sub(earlier.1)))
    }
}

/// This client's writes of one key that are under way.
#[derive(Default)]
pub(super) struct Writing {
    pub count: usize,
    /// Whether there has been more than one, so that it is unknown which came last.
    pub overlaps: bool,
}

/// That of one partition.
pub(super) struct Lease {
    pub row: Row,
    pub tenure: Option<Tenure>,
    pub round: u64,
    /// When the request that last renewed it was sent.
    pub renewed: Option<Moment>,
    /// How many revocations have been carried out, and by when their loans are over.
    pub revocations: u64,
    pub loans_end: Instant,
    pub used: Instant,
    /// Whether a task is renewing it.
    pub is_kept: bool,
    pub writing: BTreeMap<Bytes, Writing>,
    /// A read from before this log index may have missed a write of this client's.
    pub written_index: u64,
}

impl Lease {
    fn is_writing_under(&self, prefix: &Bytes) -> bool {
        self.writing.range(prefix.clone()..).next().is_some_and(|it| it.0.starts_with(prefix))
    }
}

pub(super) struct State {
    /// `None` once it takes no more leases.
    pub id: Option<u64>,
    pub leases: Vec<Lease>,
    pub shelf: Shelf,
    pub loans: Loans,
    pub contention: Contention,
    rows: u64,
}

impl State {
    pub fn new(id: u64, partitions: u16, budget_bytes: usize) -> Self {
        let (now, rows) = (Instant::now(), u64::from(partitions));
        let lease = |row| Lease {
            row: Row(row),
            tenure: None,
            round: 0,
            renewed: None,
            revocations: 0,
            loans_end: now,
            used: now,
            is_kept: false,
            writing: BTreeMap::new(),
            written_index: 0,
        };
        let (leases, shelf) = ((0..rows).map(lease).collect(), Shelf::new(budget_bytes));
        Self {
            id: Some(id),
            leases,
            shelf,
            loans: Loans::new(),
            contention: Contention::new(),
            rows,
        }
    }

    pub fn lease(&mut self, partition: u16) -> &mut Lease {
        &mut self.leases[usize::from(partition)]
    }

    pub fn holder(&self, partition: u16) -> Option<Holder> {
        Some(Holder { id: self.id?, round: self.leases[usize::from(partition)].round })
    }

    fn begin_tenure(&mut self, partition: u16, tenure: Option<Tenure>) {
        let row = Row(self.rows);
        self.rows += 1;
        let lease = self.lease(partition);
        (lease.row, lease.tenure, lease.renewed, lease.revocations) = (row, tenure, None, 0);
    }

    /// Drops all that is leased, and goes on as another holder or as none.
    pub fn become_holder(&mut self, id: Option<u64>) {
        self.id = id;
        (0..self.leases.len() as u16).for_each(|partition| self.begin_tenure(partition, None));
    }

    /// Where the partition's records are, if its lease lasts `longer` yet.
    pub fn enter(&mut self, partition: u16, longer: Duration, now: Moment) -> Option<Row> {
        let lease = self.lease(partition);
        lease.used = now.0;
        (now.since(lease.renewed?) + longer < LEASE).then_some(lease.row)
    }

    pub fn record(&mut self, partition: u16, name: &Bytes, now: Moment) -> Option<Option<Record>> {
        let row = self.enter(partition, Duration::ZERO, now)?;
        if self.lease(partition).writing.contains_key(name) {
            return None;
        }
        self.shelf.record(row, name).or_else(|| self.shelf.lacks(row, name).then_some(None))
    }

    pub fn page(
        &mut self,
        partition: u16,
        prefix: &Bytes,
        from: &[u8],
        limit: u32,
    ) -> Option<Page> {
        let row = self.enter(partition, Duration::ZERO, Moment::now())?;
        if self.lease(partition).is_writing_under(prefix) {
            return None;
        }
        self.shelf.page(row, prefix, [prefix, from].concat().into(), limit as usize)
    }

    /// Takes the answer to a request that `holder` sent at `sent`. Returns whether what came with it
    /// is leased: a revocation that overtook it may have been of that.
    pub fn accept(&mut self, partition: u16, holder: Holder, sent: Moment, grant: &Grant) -> bool {
        if self.id != Some(holder.id) || Some(grant.tenure) < self.lease(partition).tenure {
            return false;
        }
        let lease = self.lease(partition);
        let new = grant.revocations.saturating_sub(lease.revocations) as usize;
        match grant.revoked.len().checked_sub(new).filter(|_| lease.tenure == Some(grant.tenure)) {
            Some(known) => grant.revoked[known..].iter().for_each(|it| self.revoke(partition, *it)),
            None => self.begin_tenure(partition, Some(grant.tenure)),
        }
        let lease = self.lease(partition);
        lease.revocations = lease.revocations.max(grant.revocations);
        if holder.round == lease.round {
            lease.renewed = lease.renewed.max(Some(sent));
        }
        lease.revocations == grant.revocations
    }

    fn revoke(&mut self, partition: u16, topic: Topic) {
        let (now, lease) = (Instant::now(), &mut self.leases[usize::from(partition)]);
        self.shelf.remove(lease.row, topic);
        self.contention.note_revoked(partition, topic, now);
        lease.loans_end = lease.loans_end.max(self.loans.end(partition, topic, false, now));
    }

    /// Keeps what was leased, but for keys that this client is writing or may have written since.
    pub fn keep(&mut self, partition: u16, query: &Query, leased: &Leased) {
        let (lease, shelf) = (&self.leases[usize::from(partition)], &mut self.shelf);
        match (query, leased) {
            (Query::Get(names), Leased::Values(values, index)) if *index >= lease.written_index => {
                for (name, value) in names.iter().zip(values) {
                    if !lease.writing.contains_key(name) {
                        shelf.put_record(lease.row, name.clone(), value.clone());
                    }
                }
            }
            (Query::Scan { prefix, from, .. }, Leased::Page(page, index))
                if *index >= lease.written_index && !lease.is_writing_under(prefix) =>
            {
                for (name, record) in &page.records {
                    shelf.put_record(lease.row, name.clone(), Some(record.clone()));
                }
                if from.is_empty() && !(page.more && shelf.knows_prefix(lease.row, prefix)) {
                    shelf.put_listing(lease.row, prefix.clone(), page);
                }
            }
            _ => {}
        }
    }
}
