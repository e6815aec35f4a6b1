//! Comparing a node's clock with this machine's.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use weftfs_kv_core::NodeId;
use weftfs_kv_core::wire::{Request, Response};

use super::{Miss, Router};

/// What a node's clock showed at some time between `asked` and `answered`.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    micros: u64,
    asked: Instant,
    answered: Instant,
}

impl Reading {
    pub fn age(self) -> Duration {
        self.answered.elapsed()
    }

    /// How far the node's clock is certainly ahead of one that shows `now`, or if negative behind.
    /// A difference within the round trip can't be told from none.
    pub fn lead_micros(self, now: u64) -> i64 {
        let lead = |since: Instant| {
            i128::from(self.micros) + since.elapsed().as_micros() as i128 - i128::from(now)
        };
        let (least, most) = (lead(self.answered), lead(self.asked));
        0.clamp(least.min(most), most).clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

impl Router {
    pub(crate) async fn read_clock(
        &self,
        node: NodeId,
        deadline: Instant,
    ) -> Result<Reading, Miss> {
        let asked = Instant::now();
        match self.call(node, Request::Clock, Bytes::new(), deadline).await? {
            (Response::Clock(micros), _) => Ok(Reading { micros, asked, answered: Instant::now() }),
            _ => Err(Miss::Unexpected),
        }
    }
}
