//! Ways into a weftfs cluster other than FUSE.
//!
//! [`Api`] is the HTTP API, and [`Monitor`] serves the metrics and health checks of a node or a
//! mount. [`admin`] has the operations that the API shares with the `weftfs` command.

pub mod admin;
mod api;
mod connections;
mod error;
mod monitor;

pub use api::Api;
pub use error::Error;
pub use monitor::{Monitor, Subject};
