//! `fcntl` and `flock` locks, and the requests that wait for one until a signal interrupts them.

use std::collections::HashMap;
use std::time::Duration;

use fuser::{Errno, ReplyLock, RequestId};
use parking_lot::Mutex;
use weftfs_proxy::{Error, Generation, Handle, Ino, Lock, LockKind, LockSpace};

use crate::errno::Result;
use crate::files::Volume;

/// A call of the proxy must run to its end, so a wait is a series of calls that each last this long.
const WAIT_STEP: Duration = Duration::from_millis(100);
/// The range of a `flock`.
pub(crate) const WHOLE_FILE: (u64, u64) = (0, i64::MAX as u64);

/// The requests that wait for a lock, each with whether the kernel has interrupted it.
#[derive(Default)]
pub(crate) struct Waiters(Mutex<HashMap<RequestId, bool>>);

impl Waiters {
    /// A request that waits for no lock is left to run to its end.
    pub fn interrupt(&self, request: RequestId) {
        self.0.lock().entry(request).and_modify(|is_interrupted| *is_interrupted = true);
    }

    fn is_interrupted(&self, request: RequestId) -> bool {
        self.0.lock().get(&request) == Some(&true)
    }
}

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

impl Volume {
    /// `waiter` is the request, if it waits until it gets the lock. It is noted in the first poll, which
    /// ends before the kernel's next message is read, so no interrupt is missed.
    pub async fn lock(
        &self,
        ino: Ino,
        handle: Handle,
        lock: Lock,
        waiter: Option<RequestId>,
    ) -> Result<()> {
        waiter.map(|request| self.waiters.0.lock().insert(request, false));
        self.pages.before_lock(ino, &lock).await;
        let granted = self.set_lock(handle, lock, waiter).await;
        waiter.map(|request| self.waiters.0.lock().remove(&request));
        self.pages.follow(ino, handle, granted?).await;
        self.pages.note_lock(ino, &lock);
        Ok(())
    }

    async fn set_lock(
        &self,
        handle: Handle,
        lock: Lock,
        waiter: Option<RequestId>,
    ) -> Result<Generation> {
        let Some(request) = waiter else {
            return Ok(self.proxy.set_lock(handle, lock, Duration::ZERO).await?);
        };
        loop {
            match self.proxy.set_lock(handle, lock, WAIT_STEP).await {
                Err(Error::WouldBlock) if self.waiters.is_interrupted(request) => {
                    return Err(Errno::EINTR.into());
                }
                Err(Error::WouldBlock) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}
