//! Lets a process be killed while it waits for the mount.
//!
//! Once a mount has read a request, the kernel keeps the caller until it is answered, even past SIGKILL. It
//! sends one *interrupt* for the first signal, without saying whether that is fatal, and none for a process that
//! is closing its files as it dies. A handled signal must not fail a call, as it doesn't on a local disk. So a
//! request that is slow watches its caller, and is given up when that is being killed.

use std::num::NonZero;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use fuser::RequestId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use crate::caller::{Caller, Fate};

/// A call that is given up holds up later ones until it ends, so one that is merely busy is waited for.
const FIRST_LOOK: Duration = Duration::from_secs(1);
const LOOK_PAUSE: Duration = Duration::from_millis(200);
/// Any signal ends the wait of a hidden caller this much later, which outlasts an election.
const HIDDEN_WAIT: Duration = Duration::from_secs(3);
/// How long a hard mount keeps a process that has called `exit`. Its writes are committed later.
const EXIT_WAIT: Duration = Duration::from_secs(30);
const REMEMBERED_INTERRUPTS: NonZero<usize> = NonZero::new(4096).unwrap();

pub(crate) struct Waits {
    is_hard: bool,
    interrupted: Mutex<LruCache<u64, Instant>>,
    /// The last thread that was found killed. It goes on to close each of its files.
    last_killed: AtomicU32,
}

impl Waits {
    pub fn new(is_hard: bool) -> Self {
        let interrupted = LruCache::sparse(REMEMBERED_INTERRUPTS).into();
        Self { is_hard, interrupted, last_killed: u32::MAX.into() }
    }

    pub fn interrupt(&self, request: RequestId) {
        self.interrupted.lock().put(request.0, Instant::now());
    }

    /// Runs `job`, and returns `None` if it is dropped unfinished for the sake of `caller`.
    pub async fn unless_killed<T>(
        &self,
        caller: Caller,
        job: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            biased;
            output = job => Some(output),
            () = self.watch(caller) => None,
        }
    }

    async fn watch(&self, caller: Caller) {
        let start = Instant::now();
        if self.last_killed.load(Ordering::Relaxed) != caller.thread {
            sleep(FIRST_LOOK).await;
        }
        loop {
            // The read may wait for a lock that the caller holds until its request is answered, as in `execve`.
            match spawn_blocking(move || caller.fate()).await.ok().flatten() {
                Some(Fate::Killed) => {
                    return self.last_killed.store(caller.thread, Ordering::Relaxed);
                }
                Some(Fate::Exiting) if self.is_hard && start.elapsed() > EXIT_WAIT => return,
                None if self
                    .interrupted
                    .lock()
                    .peek(&caller.request.0)
                    .is_some_and(|at| at.elapsed() > HIDDEN_WAIT) =>
                {
                    return;
                }
                _ => sleep(LOOK_PAUSE).await,
            }
        }
    }
}
