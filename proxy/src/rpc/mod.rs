//! Thin mounts: a mount whose proxy runs on a node, and is called over a connection.
//!
//! `calls.rs` lists the operations, `remote.rs` is the mount's end, and `service.rs` is the node's.

mod calls;
pub(crate) mod remote;
mod service;

pub(crate) use self::calls::{Call, Effect, operations};
pub use self::service::Service;
