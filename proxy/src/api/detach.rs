//! Making calls safe to drop.
//!
//! A call that stopped half way could leave a session, or the record cache, unsure of what it has
//! committed. So a call is polled by its caller, which costs no task and no thread switch. Only if the
//! caller drops it unfinished is it *detached*: handed to the runtime, which runs it to its end.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::runtime;
use tokio::sync::watch;

/// New calls wait while this many detached ones are running.
pub(crate) const MAX_DETACHED: usize = 1024;

/// The calls of one proxy that run on without their callers.
pub(super) struct Detached {
    runtime: runtime::Handle,
    running: watch::Sender<Running>,
}

#[derive(Default)]
struct Running {
    /// By the order in which they were dropped, whether each may change anything.
    calls: BTreeMap<u64, bool>,
    next: u64,
}

impl Detached {
    pub fn new() -> Self {
        Self { runtime: runtime::Handle::current(), running: watch::Sender::default() }
    }

    async fn wait_for(&self, holds: impl Fn(&Running) -> bool) {
        if !holds(&self.running.borrow()) {
            let _ = self.running.subscribe().wait_for(holds).await;
        }
    }

    /// Waits until fewer than [`MAX_DETACHED`] are running.
    pub async fn wait_for_room(&self) {
        self.wait_for(|it| it.calls.len() < MAX_DETACHED).await;
    }

    /// Waits for the changes that have been dropped so far, and with `reads_too` for all calls.
    ///
    /// A dropped truncation would otherwise be free to undo a write that its caller made afterwards.
    /// A call waits only for earlier ones, so it never waits for itself once it is dropped too.
    pub async fn wait_for_earlier(&self, reads_too: bool) {
        let end = self.running.borrow().next;
        self.wait_for(|it| !it.calls.range(..end).any(|(_, changes)| *changes || reads_too)).await;
    }

    pub fn spawn(&self, may_change: bool, rest: impl Future<Output = ()> + Send + 'static) {
        let mut listed = Listed(self.running.clone(), 0);
        self.running.send_modify(|running| {
            listed.1 = running.next;
            running.calls.insert(running.next, may_change);
            running.next += 1;
        });
        self.runtime.spawn(async move {
            let _listed = listed;
            rest.await;
        });
    }
}

/// Takes a detached call off the list when it ends, even by a panic.
struct Listed(watch::Sender<Running>, u64);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.send_modify(|running| _ = running.calls.remove(&self.1));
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
