//! A node's threads. In a simulation each is a task, which waits for the disk before it works.

use std::io;
use std::sync::mpsc;
use std::thread::Builder;

use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::simulator;

/// Completes when the thread has ended, and has dropped all that it held.
pub type Thread = oneshot::Receiver<()>;

/// The queue of a [`worker`].
pub enum Jobs<J> {
    Thread(mpsc::Sender<J>),
    Task(UnboundedSender<J>),
}

impl<J> Clone for Jobs<J> {
    fn clone(&self) -> Self {
        match self {
            Self::Thread(jobs) => Self::Thread(jobs.clone()),
            Self::Task(jobs) => Self::Task(jobs.clone()),
        }
    }
}

impl<J> Jobs<J> {
    /// Queues a job. If the worker has ended, the node is stopping, and the job is dropped.
    pub fn send(&self, job: J) {
        match self {
            Self::Thread(jobs) => drop(jobs.send(job)),
            Self::Task(jobs) => drop(jobs.send(job)),
        }
    }
}

fn thread(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let (alive, ended) = oneshot::channel();
    let spawned = Builder::new().name(name.to_owned()).spawn(move || {
        body();
        drop(alive);
    });
    spawned.map(|_| ended)
}

/// Starts a thread that passes `work` all waiting jobs as one batch, until `work` returns false.
pub fn worker<J: Send + 'static>(
    name: &str,
    mut work: impl FnMut(Vec<J>) -> bool + Send + 'static,
) -> io::Result<(Jobs<J>, Thread)> {
    let Some(simulator) = simulator() else {
        let (sender, jobs) = mpsc::channel();
        let thread = thread(name, move || {
            while let Ok(first) = jobs.recv()
                && work([first].into_iter().chain(jobs.try_iter()).collect())
            {}
        });
        return Ok((Jobs::Thread(sender), thread?));
    };
    let (sender, mut jobs) = unbounded_channel();
    let task = executor(name, async move || {
        let mut waiting = Vec::new();
        while jobs.recv_many(&mut waiting, usize::MAX).await > 0 {
            simulator.disk_delay().await;
            if !work(std::mem::take(&mut waiting)) {
                break;
            }
        }
    });
    Ok((Jobs::Task(sender), task?))
}

/// A thread that runs `work` on a runtime of its own.
pub fn executor(name: &str, work: impl AsyncFnOnce() + Send + 'static) -> io::Result<Thread> {
    let Some(simulator) = simulator() else {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        return thread(name, move || runtime.block_on(work()));
    };
    let (alive, ended) = oneshot::channel();
    simulator.spawn(Box::pin(async {
        work().await;
        drop(alive);
    }));
    Ok(ended)
}

/// Runs `work`, which may block on the disk, off the async runtime.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    match simulator().map(|it| it.disk_delay()) {
        Some(delay) => tokio::spawn(async {
            delay.await;
            work()
        }),
        None => tokio::task::spawn_blocking(work),
    }
}
