//! The workers of a mount that only take locks, so that queues grow long and waits form cycles.

use std::time::Duration;

use rand::{random_bool, random_range};
use weftfs_proxy::{Error, Handle, Lock, LockKind, LockSpace, OpenMode, Proxy};

use super::Worker;
use super::files::session;
use crate::world::sleep;

/// The file that they lock. It stays empty.
pub(super) const TURNSTILE: &str = "turnstile";
const UNQUEUED_WAIT: Duration = Duration::from_millis(300);
const MAX_STEPS: u32 = 4;
const LONGEST_BURST: u32 = 8;
const LONGEST_HOLD: Duration = Duration::from_millis(300);

/// Some callers queue and some don't. One that gives up may leave its place to expire.
pub(super) async fn take_lock(proxy: &Proxy, handle: Handle, lock: Lock) -> Result<(), Error> {
    if random_bool(0.2) {
        return proxy.set_lock(handle, lock, UNQUEUED_WAIT).await.map(drop);
    }
    for _ in 0..random_range(1..=MAX_STEPS) {
        match proxy.wait_lock(handle, lock, lock.owner, true).await {
            Err(Error::WouldBlock) => {}
            outcome => return outcome.map(drop),
        }
    }
    if random_bool(0.5) {
        proxy.end_lock_wait(handle, lock.owner).await?;
    }
    Err(Error::WouldBlock)
}

impl Worker<'_> {
    pub(super) async fn on_turnstile(&self, proxy: &Proxy) {
        tokio::join!(
            self.repeat("queueing", async || pass(proxy, 2).await),
            self.repeat("queueing", async || pass(proxy, 3).await),
            self.repeat("queueing", async || pass(proxy, 4).await),
        );
    }
}

/// Locks the first byte, or now and then two bytes in either order. Some passes begin with a burst of
/// short locks, which earns a slice in the queue.
async fn pass(proxy: &Proxy, owner: u64) -> Result<(), Error> {
    let bytes: &[u64] = match random_range(0..10) {
        0 => &[0, 1],
        1 => &[1, 0],
        _ => &[0],
    };
    let hold = async |handle| {
        for _ in 0..if random_bool(0.2) { random_range(1..=LONGEST_BURST) } else { 0 } {
            let lock = |kind| Lock::new(LockSpace::Range, owner, kind);
            take_lock(proxy, handle, lock(LockKind::Exclusive)).await?;
            proxy.set_lock(handle, lock(LockKind::Unlocked), Duration::ZERO).await?;
        }
        for &byte in bytes {
            let kind = if random_bool(0.1) { LockKind::Shared } else { LockKind::Exclusive };
            let mut lock = Lock::new(LockSpace::Range, owner, kind);
            (lock.first, lock.last) = (byte, byte);
            take_lock(proxy, handle, lock).await?;
            sleep(random_range(Duration::ZERO..=LONGEST_HOLD)).await;
        }
        Ok::<_, Error>(())
    };
    session(proxy, (TURNSTILE, OpenMode::Read), hold).await
}
