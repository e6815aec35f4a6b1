//! Benchmarks, the comparison of consistency levels, and fault runs.
//!
//! - `bench` and `ycsb` time workloads on a filesystem and on a keyspace.
//! - `compare` runs the `experiments` on a `testbed`, which is a cluster behind a slow network, and
//!   makes a `report`.
//! - `faults` kills, pauses and partitions the nodes and mounts of a cluster.
//! - In the last two, `clients` record a `history` of calls, which is checked for anomalies.
//!
//! This crate serves the `weftfs` command, and is not a stable interface.

#![doc(hidden)]

mod bench;
mod clients;
mod compare;
mod error;
mod experiments;
mod faults;
mod format;
mod history;
mod level;
mod quantiles;
mod report;
mod side;
mod testbed;
mod workload;
pub mod ycsb;

pub use bench::{Bench, Row};
pub use error::Error;
pub use experiments::{Experiment, Plan, UserCommand};
pub use faults::{FaultReport, FaultRun};
pub use history::{Access, Call, Who, check_accesses};
pub use level::{Level, Model};
pub use report::Report;
pub use side::Side;
pub use testbed::{Delay, Network, Testbed};
pub use workload::{WORKLOADS, Workload};
