//! A deterministic simulation: real nodes, clients and proxies, on clocks, disks and a network that a
//! seed controls.
//!
//! A run has a storm, in which clients work while faults strike, and then a calm, in which the cluster
//! must recover by itself. What the clients were told is then checked against what is there.
//! This crate serves the `simulate` example, and is not a stable interface.

#![doc(hidden)]

mod batch;
mod check;
mod cluster;
mod failure;
mod faults;
mod plan;
mod run;
mod work;
mod world;

pub use batch::main;
pub use failure::Failure;
pub use run::{Outcome, simulate};
pub use world::Detail;
