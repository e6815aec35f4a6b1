//! The sending half of a connection.
//!
//! A sender writes to the socket itself when it can, which saves a small message the wake-up of another task.
//! What doesn't fit waits in a queue that a task drains. With TLS, every frame goes through the queue.

use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::io::{AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::frame;
use super::stream::{Outgoing, Outlet};

/// Past this much unsent data, [`Outbox::has_room`] is false.
const BACKLOG_BYTES: usize = 4 << 20;

static SENT_BYTES: AtomicU64 = AtomicU64::new(0);

/// The total size of the frames that this process has written to all its connections.
pub fn sent_bytes() -> u64 {
    SENT_BYTES.load(Ordering::Relaxed)
}

pub(super) struct Outbox {
    shared: Arc<Shared>,
    drainer: AbortHandle,
}

struct Shared {
    /// The socket for direct writes, or `None` with TLS.
    socket: Option<Outlet>,
    queue: Mutex<Queue>,
    backlogged: Notify,
    progressed: Notify,
}

#[derive(Default)]
struct Queue {
    parts: VecDeque<Bytes>,
    bytes: usize,
    closed: bool,
}

impl Outbox {
    pub fn new(outgoing: Outgoing) -> Self {
        let (socket, tls) = match outgoing {
            Outgoing::Plain(socket) => (Some(socket), None),
            Outgoing::Tls(stream) => (None, Some(stream)),
        };
        let (backlogged, progressed) = Default::default();
        let shared = Arc::new(Shared { socket, queue: Mutex::default(), backlogged, progressed });
        let drainer = match tls {
            Some(stream) => tokio::spawn(shared.clone().encrypt(BufWriter::new(stream))),
            None => tokio::spawn(shared.clone().drain()),
        };
        Self { shared, drainer: drainer.abort_handle() }
    }

    /// Sends a frame without waiting. A broken connection drops it, and the reading half reports the failure.
    pub fn send(&self, id: u64, head: &impl Serialize, body: Bytes) {
        let prelude = frame::prelude(id, head, body.len());
        let mut queue = self.shared.queue.lock();
        if queue.closed {
            return;
        }
        let idle = queue.parts.is_empty();
        queue.bytes += prelude.len() + body.len();
        queue.parts.extend([prelude, body].into_iter().filter(|part| !part.is_empty()));
        if idle && !self.shared.socket.as_ref().is_some_and(|socket| queue.write_to(socket)) {
            self.shared.backlogged.notify_one();
        }
    }

    pub fn has_room(&self) -> bool {
        self.shared.queue.lock().bytes < BACKLOG_BYTES
    }

    pub async fn room(&self) {
        loop {
            let progressed = self.shared.progressed.notified();
            if self.has_room() {
                return;
            }
            progressed.await;
        }
    }

    /// Discards the unsent frames, and all later ones.
    pub fn close(&self) {
        self.shared.queue.lock().close();
        self.shared.progressed.notify_waiters();
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.drainer.abort();
    }
}

impl Shared {
    async fn encrypt(self: Arc<Self>, mut stream: impl AsyncWrite + Unpin) {
        loop {
            let Some(part) = self.queue.lock().parts.front().cloned() else {
                if stream.flush().await.is_err() {
                    break;
                }
                self.backlogged.notified().await;
                continue;
            };
            if stream.write_all(&part).await.is_err() {
                break;
            }
            let mut queue = self.queue.lock();
            if !queue.closed {
                queue.advance(part.len());
            }
            self.progressed.notify_waiters();
        }
        self.queue.lock().close();
        self.progressed.notify_waiters();
    }

    async fn drain(self: Arc<Self>) {
        let Some(socket) = &self.socket else { return };
        loop {
            self.backlogged.notified().await;
            let mut empty = false;
            while !empty {
                socket.writable().await;
                empty = self.queue.lock().write_to(socket);
                self.progressed.notify_waiters();
            }
        }
    }
}

impl Queue {
    /// Writes until the socket is full, and returns whether the queue is now empty.
    fn write_to(&mut self, socket: &Outlet) -> bool {
        while !self.parts.is_empty() {
            let slices: Vec<_> =
                self.parts.iter().take(64).map(|part| IoSlice::new(part)).collect();
            match socket.try_write(&slices) {
                Ok(written) => self.advance(written),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                Err(_) => self.close(),
            }
        }
        true
    }

    fn advance(&mut self, mut written: usize) {
        SENT_BYTES.fetch_add(written as u64, Ordering::Relaxed);
        self.bytes -= written;
        while let Some(part) = self.parts.pop_front_if(|part| part.len() <= written) {
            written -= part.len();
        }
        if let Some(part) = self.parts.front_mut() {
            part.advance(written);
        }
    }

    fn close(&mut self) {
        *self = Self { closed: true, ..Self::default() };
    }
}
