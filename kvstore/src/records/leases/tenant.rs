//! What a leader knows of one holder. Times are counts of ticks.

use std::collections::VecDeque;

use lru::LruCache;

use super::LEASE_TICKS;
use super::message::{Grant, Tenure, Topic};
use crate::records::Ticket;

/// With more that are not acknowledged, a lease is not renewed, and then forgotten.
const MAX_REVOKED: usize = 4096;
/// For this long after its lease a holder can come back and keep what has not changed.
const MEMORY_TICKS: u64 = 6000;

pub(super) struct Tenant {
    tenure: Tenure,
    round: u64,
    pub expiry: u64,
    pub topics: LruCache<Topic, ()>,
    /// Each with the end of the lease at that time. A later renewal tells of it, so it is due then.
    revoked: VecDeque<(Topic, u64)>,
    revocations: u64,
    /// A renewal that waits for news, and until when.
    pub listener: Option<(Ticket, u64)>,
}

impl Tenant {
    pub fn new(tenure: Tenure, now: u64) -> Self {
        let (topics, revoked) = (LruCache::unbounded(), VecDeque::new());
        Self { tenure, round: 0, expiry: now, topics, revoked, revocations: 0, listener: None }
    }

    /// Whether a request of this round may renew the lease.
    pub fn admits(&mut self, round: u64) -> bool {
        self.round = self.round.max(round);
        self.round == round && self.revoked.len() <= MAX_REVOKED
    }

    pub fn renew(&mut self, now: u64) -> Grant {
        self.expiry = now + LEASE_TICKS;
        let revoked = self.revoked.iter().map(|(topic, _)| *topic).collect();
        Grant { tenure: self.tenure, revocations: self.revocations, revoked }
    }

    /// Returns the renewal that was waiting.
    pub fn surrender(&mut self, round: u64, now: u64) -> Option<Ticket> {
        (round >= self.round).then_some(())?;
        (self.round, self.expiry) = (round.saturating_add(1), now);
        self.revoked.iter_mut().for_each(|(_, due)| *due = 0);
        self.listener.take().map(|(ticket, _)| ticket)
    }

    pub fn revoke(&mut self, topic: Topic) {
        if self.topics.pop(&topic).is_some() {
            self.revoked.push_back((topic, self.expiry));
            self.revocations += 1;
        }
    }

    /// Revokes up to `limit` of the oldest, if there are more than `most`.
    pub fn shrink(&mut self, most: usize, limit: usize) {
        let excess = self.topics.len().saturating_sub(most).min(limit);
        let oldest: Vec<_> = self.topics.iter().rev().take(excess).map(|(it, _)| *it).collect();
        oldest.into_iter().for_each(|topic| self.revoke(topic));
    }

    pub fn acknowledge(&mut self, tenure: Tenure, revocations: u64) {
        if tenure == self.tenure {
            let left = self.revocations.saturating_sub(revocations) as usize;
            self.revoked.drain(..self.revoked.len().saturating_sub(left));
        }
    }

    pub fn has_news(&self) -> bool {
        !self.revoked.is_empty()
    }

    /// Whether it may still answer from one of these, which have been revoked.
    pub fn may_use(&self, topics: &[Topic], now: u64) -> bool {
        now < self.expiry && self.revoked.iter().any(|(it, due)| now < *due && topics.contains(it))
    }

    pub fn is_forgettable(&self, now: u64) -> bool {
        let memory_ticks = if self.revoked.len() > MAX_REVOKED { 0 } else { MEMORY_TICKS };
        self.listener.is_none() && self.expiry + memory_ticks <= now
    }
}
