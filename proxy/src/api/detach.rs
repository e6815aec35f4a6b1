//! Making calls safe to drop.
//!
//! A call that stopped half way could leave a session, or the record cache, unsure of what it has
//! committed. So a call is polled by its caller, which costs no task and no thread switch. Only if the
//! caller drops it unfinished is it *detached*: handed to the runtime, which runs it to its end.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::runtime;
use tokio::sync::watch;

/// New calls wait while this many detached ones are running.
pub(crate) const MAX_DETACHED: usize = 1024;

/// The calls of one proxy that run on without their callers.
pub(super) struct Detached {
    runtime: runtime::Handle,
    running: watch::Sender<usize>,
}

impl Detached {
    pub fn new() -> Self {
        Self { runtime: runtime::Handle::current(), running: watch::Sender::new(0) }
    }

    /// Waits until fewer than `limit` are running.
    pub async fn wait_until_below(&self, limit: usize) {
        if *self.running.borrow() >= limit {
            let _ = self.running.subscribe().wait_for(|running| *running < limit).await;
        }
    }

    pub fn spawn(&self, rest: impl Future<Output = ()> + Send + 'static) {
        self.running.send_modify(|running| *running += 1);
        let counted = Counted(self.running.clone());
        self.runtime.spawn(async move {
            let _counted = counted;
            rest.await;
        });
    }
}

/// Takes a detached call off the count when it ends, even by a panic.
struct Counted(watch::Sender<usize>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.send_modify(|running| *running -= 1);
    }
}

/// Polls a future, and gives it to a function if it is dropped before it has finished.
pub(super) struct OnDrop<F, D: FnOnce(Pin<Box<F>>)>(Option<(Pin<Box<F>>, D)>);

impl<F, D: FnOnce(Pin<Box<F>>)> OnDrop<F, D> {
    pub fn new(future: F, on_drop: D) -> Self {
        Self(Some((Box::pin(future), on_drop)))
    }
}

impl<F: Future, D: FnOnce(Pin<Box<F>>) + Unpin> Future for OnDrop<F, D> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // Taken out meanwhile, so that a future which panics is not polled again.
        let (mut future, on_drop) = self.0.take().expect("a finished future is not polled");
        let poll = future.as_mut().poll(context);
        if poll.is_pending() {
            self.0 = Some((future, on_drop));
        }
        poll
    }
}

impl<F, D: FnOnce(Pin<Box<F>>)> Drop for OnDrop<F, D> {
    fn drop(&mut self) {
        if let Some((future, on_drop)) = self.0.take() {
            on_drop(future);
        }
    }
}
