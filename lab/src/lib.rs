//! Measurements of a mounted filesystem, made through system calls alone.
//!
//! This crate serves the `weftfs` command, and is not a stable interface.

#![doc(hidden)]

mod bench;
mod error;
mod workload;

pub use bench::{Bench, Row};
pub use error::Error;
pub use workload::{WORKLOADS, Workload};
