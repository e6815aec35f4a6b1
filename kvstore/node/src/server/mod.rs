//! The I/O around the state machines: accepting connections, authorising and routing requests, and
//! talking to peers.

mod admission;
mod authorisation;
mod cache;
mod driver;
mod handshakes;
mod listener;
mod peers;
pub(crate) mod rejoin;
mod serving;

#[cfg(any(test, fuzzing))]
pub(crate) use self::authorisation::permits;
pub(crate) use self::listener::ProxiedClientHandler;
pub(crate) use self::serving::Opened;
