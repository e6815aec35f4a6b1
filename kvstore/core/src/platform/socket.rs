//! Simulated connections and listeners.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// One end of a simulated connection. Dropping it closes it.
pub trait Socket: Send + Sync {
    /// As [`AsyncRead::poll_read`].
    fn poll_read(&self, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>>;

    /// Accepts all of `parts` at once. After the handshake, they are always whole frames.
    fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize>;

    /// As `SO_LINGER` of zero.
    fn drop_unsent_at_close(&self);

    /// As `TCP_USER_TIMEOUT`.
    fn limit_unacknowledged(&self, limit: Duration);
}

/// A simulated listener. Dropping it closes it.
pub trait Acceptor: Send + Sync {
    /// Polls for the next connection, and its peer's address.
    fn poll_accept(&self, context: &mut Context<'_>) -> Poll<(Simulated, SocketAddr)>;
}

/// A [`Socket`] as a stream.
#[derive(Clone)]
pub struct Simulated(pub Arc<dyn Socket>);

impl AsyncRead for Simulated {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.0.poll_read(context, into)
    }
}

impl AsyncWrite for Simulated {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(self.0.write(&[IoSlice::new(bytes)]))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
