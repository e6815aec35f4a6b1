//! The threads that use the mounts, which have a table of descriptors to themselves.
//!
//! Starting a process closes a copy of every open file, and closing a file on a mount commits it, or
//! waits for as long as that mount is stopped. The thread that starts `nft` and the nodes must do
//! neither. So no descriptor may pass between a job and its caller.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::Scope;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};

use crate::error::{Error, Result};

const POLL_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Crew<'scope>(Sender<Box<dyn FnOnce() + Send + 'scope>>);

impl<'scope> Crew<'scope> {
    /// What is open now stays open until the crew and its jobs have ended.
    pub fn new(scope: &'scope Scope<'scope, '_>) -> Result<Self> {
        let ((jobs, queue), (ready, outcome)) = (mpsc::channel(), mpsc::channel());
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
        let (done, outcome) = mpsc::channel();
        let _ = self.0.send(Box::new(move || drop(done.send(work()))));
        Job(outcome)
    }
}

pub(super) struct Job<T>(Receiver<Result<T>>);

impl<T> Job<T> {
    /// Gives up after `limit`, or when `go_on` fails. A job that hangs ends with the mounts.
    pub fn wait(self, limit: Duration, go_on: impl Fn() -> Result<()>) -> Result<T> {
        let start = Instant::now();
        while start.elapsed() < limit {
            match self.0.recv_timeout(POLL_PAUSE) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => go_on()?,
                // It has panicked, which the end of its scope passes on.
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Interrupted),
            }
        }
        Err(Error::Hung(limit))
    }
}
