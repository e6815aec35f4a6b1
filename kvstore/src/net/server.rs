//! The answering end of a connection, which stops reading while too much is in hand.

use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::outbox::Outbox;
use super::stream::Incoming;
use super::{NetError, Stream, frame};

/// The unanswered requests of one connection may add up to this much.
const IN_HAND_BYTES: usize = 16 << 20;
/// The least that a request counts for, which caps them at 512.
const REQUEST_BYTES: usize = 32 << 10;

/// The requests that arrive on an admitted connection.
pub struct Requests {
    incoming: Incoming,
    outbox: Arc<Outbox>,
    in_hand: Arc<Semaphore>,
}

/// The means to answer one request.
pub struct Responder {
    id: u64,
    outbox: Arc<Outbox>,
    _in_hand: OwnedSemaphorePermit,
}

impl Requests {
    /// Takes over a stream whose handshake is done.
    pub fn new(stream: Stream) -> Self {
        let (incoming, outgoing) = stream.split();
        Self {
            incoming,
            outbox: Arc::new(Outbox::new(outgoing)),
            in_hand: Arc::new(Semaphore::new(IN_HAND_BYTES)),
        }
    }

    /// The next request's head and body. After an error the connection is of no more use.
    pub async fn next<R: DeserializeOwned>(&mut self) -> Result<(R, Bytes, Responder), NetError> {
        self.outbox.room().await;
        let frame = frame::read(&mut self.incoming).await?;
        let weight = frame.size_bytes.clamp(REQUEST_BYTES, IN_HAND_BYTES) as u32;
        let permit = self.in_hand.clone().acquire_many_owned(weight).await;
        let _in_hand = permit.map_err(|_| NetError::Closed)?;
        Ok((
            frame.head,
            frame.body,
            Responder { id: frame.id, outbox: self.outbox.clone(), _in_hand },
        ))
    }
}

impl Drop for Requests {
    fn drop(&mut self) {
        self.outbox.close();
    }
}

impl Responder {
    /// Waits until the caller has taken most earlier answers. For use before making a large one.
    pub async fn room(&self) {
        self.outbox.room().await;
    }

    /// Whether [`room`](Self::room) would return at once.
    pub fn has_room(&self) -> bool {
        self.outbox.has_room()
    }

    /// Sends the answer.
    pub fn send(self, head: &impl Serialize, body: Bytes) {
        self.outbox.send(self.id, head, body);
    }
}
