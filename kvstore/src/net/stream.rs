//! A connection, with or without TLS.

use tokio::io::{AsyncRead, AsyncWrite, BufReader, WriteHalf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;
use tokio_rustls::TlsStream;

/// A connection to or from a node.
pub enum Stream {
    /// On loopback.
    Plain(TcpStream),
    /// On any other address.
    Tls(Box<TlsStream<TcpStream>>),
}

pub(super) type Incoming = BufReader<Box<dyn AsyncRead + Send + Sync + Unpin>>;

pub(super) enum Outgoing {
    Plain(OwnedWriteHalf),
    Tls(WriteHalf<Box<TlsStream<TcpStream>>>),
}

/// What can be read and written.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Stream {
    pub(crate) fn socket(&self) -> &TcpStream {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(stream) => stream.get_ref().0,
        }
    }

    /// Its bytes.
    pub fn io(&mut self) -> &mut dyn Duplex {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(stream) => stream,
        }
    }

    pub(super) fn split(self) -> (Incoming, Outgoing) {
        match self {
            Self::Plain(socket) => {
                let (incoming, outgoing) = socket.into_split();
                (BufReader::new(Box::new(incoming)), Outgoing::Plain(outgoing))
            }
            Self::Tls(stream) => {
                let (incoming, outgoing) = tokio::io::split(stream);
                (BufReader::new(Box::new(incoming)), Outgoing::Tls(outgoing))
            }
        }
    }
}
