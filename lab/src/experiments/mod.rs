//! The experiments of a comparison, a module each. A [`Plan`] says which to run, and a [`Harness`]
//! gives each one its cluster and mounts.

pub(crate) mod anomalies;
pub(crate) mod availability;
pub(crate) mod command;
pub(crate) mod files;
mod harness;
pub(crate) mod iblocks;
mod plan;
pub(crate) mod replicas;
pub(crate) mod staleness;

pub(crate) use self::harness::Harness;
pub use self::plan::{Experiment, Plan, UserCommand};
