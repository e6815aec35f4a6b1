//! A connection, with or without TLS.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite, BufReader, WriteHalf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;
use tokio_rustls::TlsStream;

use crate::platform::{Simulated, simulator};

/// A connection to or from a node.
pub enum Stream {
    /// On loopback.
    Plain(TcpStream),
    /// On any other address.
    Tls(Box<TlsStream<TcpStream>>),
    /// In a simulation.
    Simulated(Simulated),
}

pub(super) type Incoming = BufReader<Box<dyn AsyncRead + Send + Sync + Unpin>>;

pub(super) enum Outgoing {
    Plain(Outlet),
    Tls(WriteHalf<Box<TlsStream<TcpStream>>>),
}

/// The write half of a socket, which any thread can write to without waiting.
pub(super) enum Outlet {
    Tcp(OwnedWriteHalf),
    Simulated(Simulated),
}

impl Outlet {
    pub fn try_write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.try_write_vectored(parts),
            Self::Simulated(socket) => socket.0.write(parts),
        }
    }

    /// Waits until the socket is writable. An error is ignored here, as the next write reports it.
    pub async fn writable(&self) {
        if let Self::Tcp(socket) = self {
            let _ = socket.writable().await;
        }
    }
}

/// A bidirectional byte stream.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Stream {
    /// Opens a connection, before any handshake.
    pub(super) async fn connect(address: SocketAddr) -> io::Result<Self> {
        match simulator() {
            Some(simulator) => simulator.connect(address).await.map(Self::Simulated),
            None => TcpStream::connect(address).await.map(Self::Plain),
        }
    }

    fn socket(&self) -> Result<&TcpStream, &Simulated> {
        match self {
            Self::Plain(socket) => Ok(socket),
            Self::Tls(stream) => Ok(stream.get_ref().0),
            Self::Simulated(socket) => Err(socket),
        }
    }

    /// Makes closing the connection discard its undelivered data.
    #[doc(hidden)]
    pub fn drop_unsent_at_close(&self) -> io::Result<()> {
        match self.socket() {
            Ok(socket) => sockopt::set_socket_linger(socket, Some(Duration::ZERO))?,
            Err(simulated) => simulated.0.drop_unsent_at_close(),
        }
        Ok(())
    }

    /// Makes the connection fail once sent data has gone unacknowledged for `limit`.
    #[doc(hidden)]
    pub fn limit_unacknowledged(&self, limit: Duration) -> io::Result<()> {
        match self.socket() {
            Ok(socket) => sockopt::set_tcp_user_timeout(socket, limit.as_millis() as u32)?,
            Err(simulated) => simulated.0.limit_unacknowledged(limit),
        }
        Ok(())
    }

    /// The connection as a byte stream.
    pub fn io(&mut self) -> &mut dyn Duplex {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(stream) => stream,
            Self::Simulated(socket) => socket,
        }
    }

    pub(super) fn split(self) -> (Incoming, Outgoing) {
        match self {
            Self::Plain(socket) => {
                let (incoming, outgoing) = socket.into_split();
                (BufReader::new(Box::new(incoming)), Outgoing::Plain(Outlet::Tcp(outgoing)))
            }
            Self::Simulated(socket) => {
                let outlet = Outlet::Simulated(socket.clone());
                (BufReader::new(Box::new(socket)), Outgoing::Plain(outlet))
            }
            Self::Tls(stream) => {
                let (incoming, outgoing) = tokio::io::split(stream);
                (BufReader::new(Box::new(incoming)), Outgoing::Tls(outgoing))
            }
        }
    }
}
