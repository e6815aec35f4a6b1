//! Listening for connections, over TCP or in a simulation.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use rustix::io::Errno;
use tokio::net::TcpListener;

use super::{Stream, resolve};
use crate::platform::{Acceptor, simulator};
use crate::{Address, Error, NodeError};

pub enum Listening {
    /// There is at least one socket.
    Tcp(Vec<TcpListener>),
    Simulated(Box<dyn Acceptor>),
}

/// Whether binding failed because this machine doesn't have the address.
fn is_foreign(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT))
}

impl Listening {
    /// Listens at `address`. For a name, that is each of its addresses that this machine has.
    pub async fn at(address: &Address) -> Result<Self, NodeError> {
        let failed = |address, source| NodeError::Listen { address, source };
        let (mut sockets, mut foreign) = (Vec::new(), None);
        for numeric in resolve(address).await.map_err(Error::from)? {
            if let Some(simulator) = simulator() {
                let acceptor = simulator.listen(numeric);
                return acceptor.map(Self::Simulated).map_err(|error| failed(numeric, error));
            }
            match TcpListener::bind(numeric).await {
                Ok(socket) => sockets.push(socket),
                Err(error) if is_foreign(&error) => foreign = Some(failed(numeric, error)),
                Err(error) => return Err(failed(numeric, error)),
            }
        }
        if let Some(name) = address.host_name() {
            let bound: Vec<_> = sockets.iter().flat_map(TcpListener::local_addr).collect();
            tracing::info!("{name} is {bound:?} on this machine");
        }
        foreign.filter(|_| sockets.is_empty()).map_or(Ok(Self::Tcp(sockets)), Err)
    }

    /// Accepts a connection, before any handshake, and returns it with the peer's address.
    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        match self {
            Self::Tcp(sockets) => poll_fn(|context| poll_any(sockets, context)).await,
            Self::Simulated(it) => {
                let (socket, from) = poll_fn(|context| it.poll_accept(context)).await;
                Ok((Stream::Simulated(socket), from))
            }
        }
    }
}

/// Starts at a random socket, so that a busy one can't starve the others.
fn poll_any(
    sockets: &[TcpListener],
    context: &mut Context<'_>,
) -> Poll<io::Result<(Stream, SocketAddr)>> {
    let (last, first) = sockets.split_at(rand::random_range(0..=sockets.len()));
    let ready = first.iter().chain(last).map(|it| it.poll_accept(context)).find(Poll::is_ready);
    ready.unwrap_or(Poll::Pending).map_ok(|(socket, from)| (Stream::Plain(socket), from))
}
