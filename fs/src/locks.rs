//! `fcntl` and `flock` locks, and the requests that wait for one until a signal interrupts them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, INodeNo, ReplyLock, RequestId};
use parking_lot::Mutex;
use weftfs_proxy::{Error, Generation, Handle, Lock, LockKind, LockSpace, Proxy};

use crate::errno::Result;
use crate::pages::Pages;

/// A wait is a series of proxy calls of this length, so that an interrupt drops no call half done.
const WAIT_STEP: Duration = Duration::from_millis(100);
/// The range of a `flock`.
pub(crate) const WHOLE_FILE: (u64, u64) = (0, i64::MAX as u64);

pub(crate) fn requested(
    space: LockSpace,
    owner: u64,
    (first, last): (u64, u64),
    kind: i32,
    pid: u32,
) -> Result<Lock> {
    let kind = match kind {
        libc::F_UNLCK => LockKind::Unlocked,
        libc::F_RDLCK => LockKind::Shared,
        libc::F_WRLCK => LockKind::Exclusive,
        _ => return Err(Errno::EINVAL.into()),
    };
    let mut lock = Lock::new(space, owner, kind);
    (lock.first, lock.last, lock.pid) = (first, last, pid);
    Ok(lock)
}

pub(crate) fn send(reply: ReplyLock, blocker: Option<Lock>) {
    let Some(lock) = blocker else { return reply.locked(0, 0, libc::F_UNLCK, 0) };
    let kind = if lock.kind == LockKind::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
    let [first, last] = [lock.first, lock.last].map(|offset| offset.min(i64::MAX as u64));
    reply.locked(first, last, kind, lock.pid);
}

/// The id of a request that waits until it gets its lock, or `None` if the request doesn't wait.
type Waiter = Option<RequestId>;

/// Takes and releases a mount's locks.
pub(crate) struct Locks {
    proxy: Proxy,
    pages: Arc<Pages>,
    /// The requests that wait for a lock, each with whether the kernel has interrupted it. There is
    /// at most one for each blocked thread.
    waiters: Mutex<HashMap<RequestId, bool>>,
}

impl Locks {
    pub fn new(proxy: Proxy, pages: Arc<Pages>) -> Self {
        Self { proxy, pages, waiters: Mutex::default() }
    }

    /// Ends a request's wait for a lock. Any other request is left to run to its end.
    pub fn interrupt(&self, request: RequestId) {
        self.waiters.lock().entry(request).and_modify(|is_interrupted| *is_interrupted = true);
    }

    /// Sets or releases a lock. No interrupt is missed, as the first poll records the waiter before
    /// the kernel's next message is read.
    pub async fn set(
        &self,
        node: INodeNo,
        handle: Handle,
        lock: Lock,
        waiter: Waiter,
    ) -> Result<()> {
        waiter.map(|request| self.waiters.lock().insert(request, false));
        self.pages.before_lock(node, &lock).await;
        let granted = self.acquire(handle, lock, waiter).await;
        waiter.map(|request| self.waiters.lock().remove(&request));
        self.pages.follow(node, handle, granted?).await;
        self.pages.note_lock(node, &lock);
        Ok(())
    }

    async fn acquire(&self, handle: Handle, lock: Lock, waiter: Waiter) -> Result<Generation> {
        let Some(request) = waiter else {
            return Ok(self.proxy.set_lock(handle, lock, Duration::ZERO).await?);
        };
        loop {
            match self.proxy.set_lock(handle, lock, WAIT_STEP).await {
                Err(Error::WouldBlock) if self.waiters.lock().get(&request) == Some(&true) => {
                    return Err(Errno::EINTR.into());
                }
                Err(Error::WouldBlock) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}
