//! Hedged block reads: detecting a **laggard**, a node that takes far longer than usual to return a piece.
//!
//! A read that is far overdue is decoded from other fragments. So are the next reads from that node, until it
//! has answered, so that only one of them has to wait.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use weftfs_kv_core::NodeId;

const SHORTEST_WAIT: Duration = Duration::from_millis(20);
const TIMES_THE_USUAL: u32 = 8;
/// Reads above this size have an average of their own, as they queue behind each other.
const SMALL_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Pace {
    /// The moving averages of the latency of small and of large reads.
    usual: Mutex<[Duration; 2]>,
    laggards: Mutex<BTreeSet<NodeId>>,
}

impl Pace {
    pub fn note(&self, bytes: usize, took: Duration) {
        let usual = &mut self.usual.lock()[usize::from(bytes > SMALL_BYTES)];
        *usual = if usual.is_zero() { took } else { (*usual * 15 + took) / 16 };
    }

    pub fn time_limit(&self, bytes: usize) -> Duration {
        SHORTEST_WAIT.max(self.usual.lock()[usize::from(bytes > SMALL_BYTES)] * TIMES_THE_USUAL)
    }

    pub fn lags(&self, node: NodeId) -> bool {
        self.laggards.lock().contains(&node)
    }

    /// Returns false if `node` is a laggard already, or `most` are: when all are slow, hedging only adds work.
    pub fn add_laggard(&self, node: NodeId, most: usize) -> bool {
        let mut laggards = self.laggards.lock();
        laggards.len() < most && laggards.insert(node)
    }

    pub fn remove_laggard(&self, node: NodeId) {
        self.laggards.lock().remove(&node);
    }
}
