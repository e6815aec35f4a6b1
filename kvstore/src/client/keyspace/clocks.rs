//! The clock of an OREAS writer, and its check against the nodes' clocks.
//!
//! A node's reading is carried forward on this machine's monotonic clock, so a step of the time of day
//! shows at the very next write. Two writers that each agree with a quorum agree with one same node.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::clock::Reading;
use crate::client::{Client, RETRY_PAUSE};
use crate::clock::now_micros;
use crate::{Error, Failures, NodeId};

/// In this time two clocks drift apart by well under a millisecond.
const FRESH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Clocks {
    readings: Mutex<BTreeMap<NodeId, Reading>>,
    /// The latest time that this client has written or read, which its next write comes after.
    latest: AtomicU64,
}

impl Clocks {
    pub fn note(&self, micros: u64) {
        self.latest.fetch_max(micros, Ordering::Relaxed);
    }

    /// The skew from each of `nodes` that was heard lately, the smallest first.
    fn skews(&self, nodes: &[NodeId], now: u64) -> Vec<Duration> {
        let readings = self.readings.lock();
        let fresh =
            nodes.iter().filter_map(|node| readings.get(node)).filter(|it| it.age() < FRESH);
        let mut skews: Vec<_> =
            fresh.map(|it| Duration::from_micros(it.lead_micros(now).unsigned_abs())).collect();
        skews.sort_unstable();
        skews
    }

    /// The time for a write, if it is within `bound` of the clocks of `quorum` of `nodes`.
    pub async fn stamp(
        &self,
        client: &Client,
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
            let ask = async |node: &NodeId| (*node, client.read_clock(*node, deadline).await);
            let calls =
                asked.get_or_insert_with(|| nodes.iter().map(ask).collect::<FuturesUnordered<_>>());
            match (calls.next().await, skews.get(quorum - 1)) {
                (Some((node, Ok(reading))), _) => _ = self.readings.lock().insert(node, reading),
                (Some((node, Err(miss))), _) => failures.note(node, miss),
                (None, Some(&skew)) => return Err(Error::ClockSkew { skew, bound }),
                (None, None) if client.pause(RETRY_PAUSE, deadline).await => asked = None,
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
