//! Simulated connections, and listening for either kind.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;

use super::simulator;
use crate::net::Stream;

/// One end of a simulated connection. Dropping it closes it.
pub trait Socket: Send + Sync {
    /// As [`AsyncRead::poll_read`].
    fn poll_read(&self, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>>;

    /// Takes all at once. After the handshake, that is always whole frames.
    fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize>;

    /// As `SO_LINGER` of zero.
    fn drop_unsent_at_close(&self);

    /// As `TCP_USER_TIMEOUT`.
    fn limit_unacknowledged(&self, limit: Duration);
}

/// A simulated listener. Dropping it closes it.
pub trait Acceptor: Send + Sync {
    /// The next connection, and where it is from.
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

pub(crate) enum Listening {
    Tcp(TcpListener),
    Simulated(Box<dyn Acceptor>),
}

impl Listening {
    pub async fn at(address: SocketAddr) -> io::Result<Self> {
        match simulator() {
            Some(simulator) => simulator.listen(address).map(Self::Simulated),
            None => TcpListener::bind(address).await.map(Self::Tcp),
        }
    }

    /// A connection that has had no handshake yet, and where it is from.
    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        match self {
            Self::Tcp(it) => it.accept().await.map(|(socket, from)| (Stream::Plain(socket), from)),
            Self::Simulated(it) => {
                let (socket, from) = std::future::poll_fn(|context| it.poll_accept(context)).await;
                Ok((Stream::Simulated(socket), from))
            }
        }
    }
}
