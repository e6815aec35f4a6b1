//! `fcntl` and `flock` locks, and the two things about them that fuser doesn't pass on: which of
//! the two a request is, and that a waiting process has got a signal.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::time::Duration;

use fuser::{Errno, ReplyLock, Request};
use weftfs_proxy::{Error, Handle, Ino, Lock, LockKind, LockSpace};

use crate::errno::Result;
use crate::files::Volume;

/// How long a blocked lock waits before it looks for signals.
const PATIENCE: Duration = Duration::from_millis(100);
const FUSE_LK_FLOCK: u32 = 1;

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

/// Whether a lock request came from `flock`.
///
/// A `Request` is the header of the kernel's message where it lies in fuser's buffer, and the flag
/// follows at a fixed distance. It is read through `/proc`, which needs no unsafe code, and believed
/// only if the handle and owner are found where they belong. Otherwise `flock` acts as a lock on
/// every byte, as it does on NFS.
pub(crate) fn space(request: &Request, handle: Handle, owner: u64) -> LockSpace {
    static MEMORY: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/mem").ok());
    const HEADER_BYTES: usize = 40;
    // struct fuse_lk_in: handle, owner, a lock of 24 bytes, flags.
    let mut body = [0; 44];
    let address = std::ptr::from_ref(request).addr() + HEADER_BYTES;
    let is_read =
        MEMORY.as_ref().is_some_and(|it| it.read_exact_at(&mut body, address as u64).is_ok());
    let [.., a, b, c, d] = body;
    let is_flock = is_read
        && body.starts_with([handle.0, owner].map(u64::to_ne_bytes).as_flattened())
        && u32::from_ne_bytes([a, b, c, d]) & FUSE_LK_FLOCK != 0;
    if is_flock { LockSpace::File } else { LockSpace::Range }
}

/// Whether a thread has a signal that it doesn't block.
fn has_signal(thread: u32) -> bool {
    let status = fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let mask = |name| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.and_then(|digits| u128::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}

impl Volume {
    /// `waiter` is the thread that waits until it gets the lock, if one does.
    pub async fn lock(
        &self,
        ino: Ino,
        handle: Handle,
        lock: Lock,
        waiter: Option<u32>,
    ) -> Result<()> {
        let patience = if waiter.is_some() { PATIENCE } else { Duration::ZERO };
        let mut had_signal = false;
        self.pages.before_lock(ino, &lock).await;
        loop {
            match (self.proxy.set_lock(handle, lock, patience).await, waiter) {
                (Err(Error::WouldBlock), Some(thread)) => {
                    // One that is seen only once may have been on its way to another thread.
                    let has_signal = has_signal(thread);
                    if has_signal && had_signal {
                        return Err(Errno::EINTR.into());
                    }
                    had_signal = has_signal;
                }
                (outcome, _) => {
                    self.pages.follow(ino, handle, outcome?).await;
                    self.pages.note_lock(ino, &lock);
                    return Ok(());
                }
            }
        }
    }
}
