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

/// What can be written to without waiting, from any thread.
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

    /// An error shows again in the write.
    pub async fn writable(&self) {
        if let Self::Tcp(socket) = self {
            let _ = socket.writable().await;
        }
    }
}

/// What can be read and written.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Stream {
    /// One that has had no handshake yet.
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

    /// Has what is not yet delivered when it is closed never be.
    pub(crate) fn drop_unsent_at_close(&self) -> io::Result<()> {
        match self.socket() {
            Ok(socket) => sockopt::set_socket_linger(socket, Some(Duration::ZERO))?,
            Err(simulated) => simulated.0.drop_unsent_at_close(),
        }
        Ok(())
    }

    /// Has it fail once something has gone unacknowledged for this long.
    pub(crate) fn limit_unacknowledged(&self, limit: Duration) -> io::Result<()> {
        match self.socket() {
            Ok(socket) => sockopt::set_tcp_user_timeout(socket, limit.as_millis() as u32)?,
            Err(simulated) => simulated.0.limit_unacknowledged(limit),
        }
        Ok(())
    }

    /// Its bytes.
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
