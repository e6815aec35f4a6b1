//! Tracks contended keys, which others keep writing. They are read without a lease, which would slow writers.

use std::num::NonZero;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;
use weftfs_kv_core::wire::lease::Topic;

const REMEMBERED: NonZero<usize> = NonZero::new(4096).unwrap();
const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(4);
/// A key that is revoked again within this long of its back-off gets a longer back-off.
const SOON: Duration = Duration::from_secs(1);

pub(super) struct Contention(LruCache<(u16, Topic), (Instant, Duration)>);

impl Contention {
    pub fn new() -> Self {
        Self(LruCache::sparse(REMEMBERED))
    }

    pub fn note_revoked(&mut self, partition: u16, topic: Topic, now: Instant) {
        let last = self.0.peek(&(partition, topic)).filter(|(until, _)| now < *until + SOON);
        let span = last.map_or(SHORTEST, |(_, span)| LONGEST.min(*span * 4));
        self.0.put((partition, topic), (now + span, span));
    }

    pub fn is_contended(&self, partition: u16, topic: Topic, now: Instant) -> bool {
        self.0.peek(&(partition, topic)).is_some_and(|(until, _)| now < *until)
    }
}
