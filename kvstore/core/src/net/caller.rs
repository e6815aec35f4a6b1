//! The calling end of a connection: many requests in flight, matched to answers by id.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::outbox::Outbox;
use super::{NetError, Stream, frame};

/// A connection whose answers are of type `A`. Dropping it closes it.
pub struct Caller<A> {
    outbox: Outbox,
    calls: Arc<Mutex<Calls<A>>>,
    reader: AbortHandle,
}

struct Calls<A> {
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<(A, Bytes)>>,
    ended: Option<NetError>,
}

impl<A> Calls<A> {
    fn end(&mut self, reason: NetError) {
        self.ended.get_or_insert(reason);
        self.waiting.clear();
    }
}

/// A guard that unregisters a call when its future is dropped.
struct Waiting<'a, A>(&'a Mutex<Calls<A>>, u64);

impl<A> Drop for Waiting<'_, A> {
    fn drop(&mut self) {
        self.0.lock().waiting.remove(&self.1);
    }
}

impl<A: DeserializeOwned + Send + 'static> Caller<A> {
    /// Takes over a stream from [`dial`](super::dial).
    pub fn new(stream: Stream) -> Self {
        let (mut incoming, outgoing) = stream.split();
        let calls =
            Arc::new(Mutex::new(Calls { last_id: 0, waiting: HashMap::new(), ended: None }));
        let shared = calls.clone();
        let reader = tokio::spawn(async move {
            let reason = loop {
                match frame::read(&mut incoming).await {
                    Ok(frame) => {
                        let waiting = shared.lock().waiting.remove(&frame.id);
                        waiting.map(|call| call.send((frame.head, frame.body)));
                    }
                    Err(reason) => break reason,
                }
            };
            shared.lock().end(reason);
        });
        Self { outbox: Outbox::new(outgoing), calls, reader: reader.abort_handle() }
    }

    /// Sends a request on the first poll, and waits until it is answered or the connection ends.
    pub async fn call(
        &self,
        head: &(impl Serialize + Sync),
        body: Bytes,
    ) -> Result<(A, Bytes), NetError> {
        let (sender, answer) = oneshot::channel();
        let waiting = {
            let mut calls = self.calls.lock();
            if let Some(reason) = &calls.ended {
                return Err(reason.clone());
            }
            calls.last_id += 1;
            let id = calls.last_id;
            calls.waiting.insert(id, sender);
            Waiting(&self.calls, id)
        };
        self.outbox.send(waiting.1, head, body);
        answer.await.map_err(|_| self.calls.lock().ended.clone().unwrap_or(NetError::Closed))
    }

    /// Sends a message that gets no answer, or drops it if the other side is far behind.
    pub fn tell(&self, head: &impl Serialize) {
        if self.outbox.has_room() {
            self.outbox.send(0, head, Bytes::new());
        }
    }

    /// Whether calls can still succeed.
    pub fn is_open(&self) -> bool {
        self.calls.lock().ended.is_none()
    }

    /// Fails every call, now and later, with `reason`.
    pub fn close(&self, reason: NetError) {
        self.calls.lock().end(reason);
        self.outbox.close();
    }
}

impl<A> Drop for Caller<A> {
    fn drop(&mut self) {
        self.reader.abort();
    }
}
