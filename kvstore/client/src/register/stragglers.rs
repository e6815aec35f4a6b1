//! **Stragglers**: calls to holders that are still in flight when a quorum has answered.
//!
//! They run to completion, so that a slow holder gets its element and a silent one is detected. A holder whose
//! disk hangs still answers pings, so one with an overdue call is skipped while a quorum can do without it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use weftfs_kv_core::NodeId;

/// The longest that a call waits for a holder that it could do without.
pub(super) const HEDGE_AFTER: Duration = Duration::from_millis(250);
/// When a call counts as overdue. It is long, so that a holder that is merely busy still gets its elements.
const LATE_AFTER: Duration = Duration::from_secs(1);
/// The budget for stragglers' bytes. Past it, a write waits for its own stragglers.
const ROOM_BYTES: usize = 64 << 20;

pub(super) struct Stragglers {
    room: Arc<Semaphore>,
    /// The nodes with overdue calls, listed once for each call.
    late: Mutex<Vec<NodeId>>,
}

struct Late<'a>(&'a Stragglers, NodeId);

impl Drop for Late<'_> {
    fn drop(&mut self) {
        let mut late = self.0.late.lock();
        late.iter().position(|node| *node == self.1).map(|at| late.swap_remove(at));
    }
}

impl Stragglers {
    pub fn new() -> Self {
        Self { room: Semaphore::new(ROOM_BYTES).into(), late: Mutex::default() }
    }

    pub fn is_late(&self, node: NodeId) -> bool {
        self.late.lock().contains(&node)
    }

    pub async fn timed<T>(&self, node: NodeId, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        if let Ok(answer) = timeout(LATE_AFTER, &mut call).await {
            return answer;
        }
        self.late.lock().push(node);
        let _late = Late(self, node);
        call.await
    }

    pub async fn leave(&self, calls: impl Future + Send + 'static, bytes: usize) {
        match self.room.clone().try_acquire_many_owned(bytes as u32) {
            Ok(held) => drop(tokio::spawn(async move {
                calls.await;
                drop(held);
            })),
            Err(_) => drop(timeout(HEDGE_AFTER, calls).await),
        }
    }

    pub async fn flush(&self) {
        let _ = self.room.acquire_many(ROOM_BYTES as u32).await;
    }
}
