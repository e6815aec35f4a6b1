//! Authenticated, multiplexed connections over TCP.
//!
//! After a handshake both sides exchange frames. A request and its answer share an id, so answers
//! come in any order. The module is public for the proxy's service, and is not a stable interface.

mod caller;
mod frame;
mod handshake;
mod outbox;
mod server;

use std::io;

pub use caller::Caller;
pub(crate) use handshake::admit;
pub use handshake::{Service, dial};
pub(crate) use outbox::sent_bytes;
pub use server::{Requests, Responder};

/// Why a connection could not be made, or ended.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NetError {
    /// The operating system's reason.
    #[error("{0}")]
    Io(io::ErrorKind),
    /// The other side went away.
    #[error("connection closed")]
    Closed,
    /// The other side is frozen or cut off.
    #[error("no answer")]
    Silent,
    /// The two sides hold different secrets.
    #[error("wrong credential")]
    Credential,
    /// The other side is another release.
    #[error("it speaks wire version {0}, and this is version {known}", known = handshake::VERSION)]
    Version(u16),
    /// The other side sent something that the protocol doesn't allow.
    #[error("protocol error: {0}")]
    Malformed(&'static str),
}

impl From<io::Error> for NetError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => Self::Closed,
            kind => Self::Io(kind),
        }
    }
}
