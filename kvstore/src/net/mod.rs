//! Authenticated, multiplexed connections over TCP.
//!
//! After a handshake both sides exchange frames. A request and its answer share an id, so answers
//! come in any order. The module is public for the proxy's service, and is not a stable interface.

mod caller;
mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handshake;
mod https;
mod outbox;
mod server;
mod stream;
mod tls;

use std::io;

pub use caller::Caller;
pub(crate) use handshake::{Admitted, admit};
pub use handshake::{Dialed, Service, dial, negotiate};
pub use https::Https;
pub(crate) use outbox::sent_bytes;
pub use server::{Requests, Responder};
pub use stream::{Duplex, Stream};
pub(crate) use tls::Tls;
use tokio_rustls::rustls;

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
    #[error("wrong or revoked credential")]
    Credential,
    /// The node that answered is not the one that was called.
    #[error("{0} has its address")]
    OtherNode(crate::NodeId),
    /// The cluster no longer has the node.
    #[error("it was removed")]
    Removed,
    /// The node has as many connections as it takes.
    #[error("too many connections")]
    Crowded,
    /// The other side's release is too old or too new.
    #[error(
        "it speaks wire version {0}, and this release speaks {oldest} to {newest}",
        oldest = crate::release::OLDEST_WIRE,
        newest = crate::Release::own().wire
    )]
    Version(u16),
    /// The other side sent something that the protocol doesn't allow.
    #[error("protocol error: {0}")]
    Malformed(&'static str),
    /// The node serves nothing, and has said why.
    #[error("{0}")]
    Unfit(std::sync::Arc<str>),
}

impl From<io::Error> for NetError {
    fn from(error: io::Error) -> Self {
        match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
            Some(
                rustls::Error::InvalidCertificate(_)
                | rustls::Error::NoCertificatesPresented
                | rustls::Error::AlertReceived(_),
            ) => return Self::Credential,
            Some(_) => return Self::Malformed("not weftfs over TLS"),
            None => {}
        }
        match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => Self::Closed,
            kind => Self::Io(kind),
        }
    }
}
