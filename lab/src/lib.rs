//! Measurements of filesystems and keyspaces, a cluster behind a slow network to make them on, and
//! fault runs.
//!
//! This crate serves the `weftfs` command, and is not a stable interface.

#![doc(hidden)]

mod bench;
mod clients;
mod compare;
mod error;
mod faults;
mod history;
mod level;
mod report;
mod spread;
mod testbed;
mod workload;
pub mod ycsb;

pub use bench::{Bench, Row};
pub use compare::{Experiment, Plan, UserCommand};
pub use error::Error;
pub use faults::{FaultReport, FaultRun};
pub use history::{Access, Call, Who, check_accesses};
pub use level::{Level, Model};
pub use report::Report;
pub use testbed::{Delay, Network, Side, Testbed};
pub use workload::{WORKLOADS, Workload};
