//! Listening for connections, over TCP or in a simulation.

use std::io;
use std::net::SocketAddr;

use tokio::net::TcpListener;

use super::Stream;
use crate::platform::{Acceptor, simulator};

pub enum Listening {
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

    /// Accepts a connection, before any handshake, and returns it with the peer's address.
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
