//! The clock of an OREAS writer, and its check against the nodes' clocks.
//!
//! A node's reading is extrapolated on this machine's monotonic clock, so a step of the wall clock shows at
//! the very next write. Two writers that each agree with a quorum agree with at least one common node.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::{Error, Failures, NodeId};

use crate::router::clock::Reading;
use crate::router::{RETRY_PAUSE, Router};

/// How long a clock reading is used. In this time two clocks drift apart by well under a millisecond.
const FRESH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Clocks {
    readings: Mutex<BTreeMap<NodeId, Reading>>,
    /// The latest timestamp that this client has written or read. Its next write gets a later one.
    latest: AtomicU64,
}

impl Clocks {
    pub fn note(&self, micros: u64) {
        self.latest.fetch_max(micros, Ordering::Relaxed);
    }

    /// The skew from each of `nodes` that has a fresh reading, the smallest first.
    fn skews(&self, nodes: &[NodeId], now: u64) -> Vec<Duration> {
        let readings = self.readings.lock();
        let fresh =
            nodes.iter().filter_map(|node| readings.get(node)).filter(|it| it.age() < FRESH);
        let mut skews: Vec<_> =
            fresh.map(|it| Duration::from_micros(it.lead_micros(now).unsigned_abs())).collect();
        skews.sort_unstable();
        skews
    }

    /// The timestamp for a write. Fails unless the clock is within `bound` of `quorum` of `nodes`.
    pub async fn stamp(
        &self,
        router: &Router,
        (nodes, quorum): (&[NodeId], usize),
        bound: Duration,
        deadline: Instant,
    ) -> Result<u64, Error> {
        let (mut failures, mut asked) = (Failures::default(), None);
        loop {
            let now = now_micros();
            let skews = self.skews(nodes, now);
            if skews.get(quorum - 1).is_some_and(|skew| *skew <= bound) {
                let next = |latest: u64| now.max(latest + 1);
                let before = self
                    .latest
                    .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |it| Some(next(it)));
                return Ok(next(before.unwrap_or_default()));
            }
            let ask = async |node: &NodeId| (*node, router.read_clock(*node, deadline).await);
            let calls =
                asked.get_or_insert_with(|| nodes.iter().map(ask).collect::<FuturesUnordered<_>>());
            match (calls.next().await, skews.get(quorum - 1)) {
                (Some((node, Ok(reading))), _) => _ = self.readings.lock().insert(node, reading),
                (Some((node, Err(miss))), _) => failures.note(node, miss),
                (None, Some(&skew)) => return Err(Error::ClockSkew { skew, bound }),
                (None, None) if router.pause(RETRY_PAUSE, deadline).await => asked = None,
                (None, None) => {
                    let what = "checking the clock".to_owned();
                    return Err(Error::NoQuorum {
                        what,
                        needed: quorum,
                        reached: skews.len(),
                        failures,
                    });
                }
            }
        }
    }
}
