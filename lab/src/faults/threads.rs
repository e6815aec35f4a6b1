//! The threads that use the mounts, which have a table of file descriptors to themselves.
//!
//! Starting a process closes a copy of every open file. Closing a file on a mount commits it, or
//! blocks while that mount is paused. The thread that starts `nft` and the nodes must do neither,
//! so no descriptor may pass between a job and its caller.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::Scope;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};

use crate::error::{Error, Result};

const POLL_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct ClientThreads<'scope>(SyncSender<Box<dyn FnOnce() + Send + 'scope>>);

impl<'scope> ClientThreads<'scope> {
    /// Copies the descriptor table, so what is open now stays open until these threads end.
    pub fn new(scope: &'scope Scope<'scope, '_>) -> Result<Self> {
        let ((jobs, queue), (ready, outcome)) = (mpsc::sync_channel(1), mpsc::sync_channel(1));
        scope.spawn(move || {
            let _ =
                ready.send(unshare(CloneFlags::CLONE_FILES).map_err(|it| Error::System(it.into())));
            queue.into_iter().for_each(|job| drop(scope.spawn(job)));
        });
        Job(outcome).wait(Duration::MAX, || Ok(())).map(|()| Self(jobs))
    }

    pub fn start<T: Send + 'scope>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'scope,
    ) -> Job<T> {
        let (done, outcome) = mpsc::sync_channel(1);
        let _ = self.0.send(Box::new(move || drop(done.send(work()))));
        Job(outcome)
    }
}

pub(super) struct Job<T>(Receiver<Result<T>>);

impl<T> Job<T> {
    /// Waits for the job's result, up to `limit` and while `keep_going` succeeds. A job that hangs ends
    /// when the mounts do.
    pub fn wait(self, limit: Duration, keep_going: impl Fn() -> Result<()>) -> Result<T> {
        let start = Instant::now();
        while start.elapsed() < limit {
            match self.0.recv_timeout(POLL_PAUSE) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => keep_going()?,
                // The job has panicked, which the end of its thread scope passes on.
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Interrupted),
            }
        }
        Err(Error::Hung(limit))
    }
}
