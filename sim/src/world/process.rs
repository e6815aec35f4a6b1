//! A simulated process: a `tokio` runtime that runs only when it is told to, and never waits.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::runtime::{Builder, Runtime};
use tokio::task::yield_now;

type Task = LocalBoxFuture<'static, ()>;

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Process {
    /// The tasks that stand for threads, and so need not be `Send`.
    tasks: RefCell<FuturesUnordered<Task>>,
    spawned: RefCell<Vec<Task>>,
    woken: Arc<Woken>,
    runtime: Runtime,
}

impl Process {
    pub fn new() -> Self {
        // With no interval, a yield returns only once no task is left to run.
        let runtime = Builder::new_current_thread().enable_time().event_interval(u32::MAX).build();
        let (tasks, spawned, woken) = Default::default();
        Self { tasks, spawned, woken, runtime: runtime.expect("it opens no file") }
    }

    pub fn spawn(&self, task: Task) {
        self.spawned.borrow_mut().push(task);
        self.woken.0.store(true, Ordering::Relaxed);
    }

    /// Runs until all its tasks wait for a message or for a later time.
    pub fn run(&self) {
        let waker = Waker::from(self.woken.clone());
        self.runtime.block_on(async {
            // The timers that are due fire as this ends.
            yield_now().await;
            loop {
                if self.woken.0.swap(false, Ordering::Relaxed) {
                    let mut tasks = self.tasks.borrow_mut();
                    tasks.extend(self.spawned.take());
                    let mut context = Context::from_waker(&waker);
                    while tasks.poll_next_unpin(&mut context) == Poll::Ready(Some(())) {}
                }
                yield_now().await;
                if !self.woken.0.load(Ordering::Relaxed) {
                    break;
                }
            }
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // A destructor may spawn.
        let _inside = self.runtime.enter();
        drop((self.tasks.take(), self.spawned.take()));
    }
}
