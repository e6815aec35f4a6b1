//! Measurements of a mounted filesystem, and a cluster behind a slow network to make them on.
//!
//! This crate serves the `weftfs` command, and is not a stable interface.

#![doc(hidden)]

mod bench;
mod error;
mod testbed;
mod workload;

pub use bench::{Bench, Row};
pub use error::Error;
pub use testbed::{Delay, Network, Side, Testbed};
pub use workload::{WORKLOADS, Workload};
