//! Authenticated, multiplexed connections over TCP.
//!
//! After a handshake both sides exchange frames. A request and its answer share an id, so answers
//! come in any order. The module is public for the proxy's service, and is not a stable interface.

mod caller;
mod frame;
mod handshake;
mod https;
pub mod in_memory;
mod listening;
mod outbox;
mod resolver;
mod server;
mod stream;

use std::io;

pub use caller::Caller;
pub use handshake::{Admitted, Dialed, Service, admit, dial, negotiate};
pub use https::Https;
pub use outbox::sent_bytes;
pub use resolver::{Unresolved, locate, locate_blocking, resolve};
pub use server::{Requests, Responder};
pub use stream::{Duplex, Stream};
use tokio_rustls::rustls;

pub use self::listening::Listening;
use crate::identity::BadCertificate;

/// Why a connection could not be made, or ended.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NetError {
    /// An I/O error from the operating system.
    #[error("{0}")]
    Io(io::ErrorKind),
    /// The other side went away.
    #[error("connection closed")]
    Closed,
    /// The other side doesn't answer: it is frozen or unreachable.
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
    /// The node is at its connection limit.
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
    /// The node refuses all requests, for this reason.
    #[error("{0}")]
    Unfit(std::sync::Arc<str>),
    /// The host name has no address for now.
    #[error(transparent)]
    Unresolved(#[from] Unresolved),
}

impl From<BadCertificate> for NetError {
    fn from(_: BadCertificate) -> Self {
        Self::Credential
    }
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
