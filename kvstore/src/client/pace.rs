//! Telling a node that is slow with a piece from one that takes its usual time.
//!
//! A read that is far overdue is made from other fragments. So are the next ones from that node, until it
//! has answered, so that only one of them has to wait.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;

use crate::NodeId;

const LEAST_PATIENCE: Duration = Duration::from_millis(20);
const TIMES_THE_USUAL: u32 = 8;
/// Reads above this size are timed apart, as they queue behind each other.
const SMALL_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Pace {
    /// Moving averages, of small and of large reads.
    usual: Mutex<[Duration; 2]>,
    laggards: Mutex<BTreeSet<NodeId>>,
}

impl Pace {
    pub fn note(&self, bytes: usize, took: Duration) {
        let usual = &mut self.usual.lock()[usize::from(bytes > SMALL_BYTES)];
        *usual = if usual.is_zero() { took } else { (*usual * 15 + took) / 16 };
    }

    pub fn patience(&self, bytes: usize) -> Duration {
        LEAST_PATIENCE.max(self.usual.lock()[usize::from(bytes > SMALL_BYTES)] * TIMES_THE_USUAL)
    }

    pub fn lags(&self, node: NodeId) -> bool {
        self.laggards.lock().contains(&node)
    }

    /// False if it is one already, or there are `most`: when all are slow, going around only adds work.
    pub fn add_laggard(&self, node: NodeId, most: usize) -> bool {
        let mut laggards = self.laggards.lock();
        laggards.len() < most && laggards.insert(node)
    }

    pub fn remove_laggard(&self, node: NodeId) {
        self.laggards.lock().remove(&node);
    }
}
