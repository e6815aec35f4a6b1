//! Admission control: how a request is received, run and answered within bounded memory.
//!
//! A *permit* is the right to work on a request. It is never held while the server waits for a
//! client, so no slow client delays a small request. A large body, in either direction, needs a
//! [`Buffer`] instead.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use hyper::body::{Frame, SizeHint};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use weftfs_kv_client::MAX_KEYSPACE_VALUE_BYTES;

use super::auth::Authenticator;
use super::response::{Problem, Reply};
use crate::connections::{Buffer, Connection, STALL_TIMEOUT};

/// The number of permits. A running request may hold a value, or a page of values, in memory.
const REQUESTS_AT_ONCE: usize = 64;
/// Every connection may hold a body of this size without a buffer.
const SMALL_BODY_BYTES: usize = 64 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Admission {
    auth: Authenticator,
    permits: Semaphore,
}

impl Admission {
    pub fn new(auth: Authenticator) -> Self {
        Self { auth, permits: Semaphore::new(REQUESTS_AT_ONCE) }
    }

    /// Authenticates first, so a request without a token takes neither a buffer nor a permit.
    async fn answer(&self, connection: Arc<Connection>, request: Request, next: Next) -> Reply {
        let (mut head, body) = request.into_parts();
        head.extensions.insert(self.auth.authenticate(&head.headers).await?);
        if head.headers.contains_key(header::CONTENT_RANGE) {
            return Err(Problem::bad("Content-Range is not supported; send the whole value"));
        }
        let (body, mut buffer) = receive(&connection, body).await?;
        loop {
            let permit = connection.queue(self.permits.acquire()).await;
            let request = Request::from_parts(head.clone(), body.clone().into());
            let (answer, bytes) = connection.serve(next.clone().run(request)).await.into_parts();
            let bytes = axum::body::to_bytes(bytes, usize::MAX).await.unwrap_or_default();
            if bytes.len() <= SMALL_BODY_BYTES {
                return Ok(Response::from_parts(answer, bytes.into()));
            }
            buffer = buffer.or_else(|| connection.try_buffer());
            if buffer.is_some() || !head.method.is_safe() {
                let rest = Bytes::from_owner(Buffered { bytes, _buffer: buffer });
                return Ok(Response::from_parts(answer, Body::new(Sending { rest, connection })));
            }
            // Waiting for a buffer with the response in memory would tie up the permit, so the read
            // is repeated once there is a buffer.
            drop((bytes, permit));
            buffer = Some(connection.wait_for_buffer().await);
        }
    }
}

/// The middleware of every route that needs a token. It puts the caller among the request's extensions.
pub async fn admit(
    State(admission): State<Arc<Admission>>,
    Extension(connection): Extension<Arc<Connection>>,
    request: Request,
    next: Next,
) -> Reply {
    let late = "the request took a minute, and may or may not have been carried out; check before trying again";
    timeout(REQUEST_TIMEOUT, admission.answer(connection, request, next))
        .await
        .map_err(|_| Problem::new(StatusCode::GATEWAY_TIMEOUT, late))?
}

async fn receive(
    connection: &Arc<Connection>,
    mut body: Body,
) -> Result<(Bytes, Option<Buffer>), Problem> {
    let (mut bytes, mut buffer) = (Vec::new(), None);
    let stalled =
        |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body has stalled; send it again");
    let broken = |why| Problem::bad(format!("the body is incomplete ({why}); send it again"));
    loop {
        let next = poll_fn(|context| Pin::new(&mut body).poll_frame(context));
        let Some(frame) = timeout(STALL_TIMEOUT, next).await.map_err(stalled)? else {
            return Ok((bytes.into(), buffer));
        };
        let data = frame.map_err(broken)?.into_data().unwrap_or_default();
        connection.transferred(data.len());
        let len = bytes.len() + data.len();
        if len > MAX_KEYSPACE_VALUE_BYTES {
            let why = "the body is too large; send a value of up to 4 MiB";
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, why));
        }
        if len > SMALL_BODY_BYTES && buffer.is_none() {
            buffer = Some(connection.wait_for_buffer().await);
        }
        bytes.extend_from_slice(&data);
    }
}

/// The bytes of a large response, which keep its buffer until the last of them are sent.
struct Buffered {
    bytes: Bytes,
    _buffer: Option<Buffer>,
}

impl AsRef<[u8]> for Buffered {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The body of a large response. It yields parts as the socket takes them, which measures the
/// client's speed.
struct Sending {
    rest: Bytes,
    connection: Arc<Connection>,
}

impl HttpBody for Sending {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let len = self.rest.len().min(SMALL_BODY_BYTES);
        self.connection.transferred(len);
        Poll::Ready((len > 0).then(|| Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.len() as u64)
    }
}
