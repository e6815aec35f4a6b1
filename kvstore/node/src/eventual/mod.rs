//! Eventual records: the leaderless replicas of one node, as state machines with no I/O of their own.
//!
//! Any replica can **coordinate** a batch: it stamps it, and answers once it is on its own disk. The others
//! get it from that replica's hints, by a client's read repair, or by comparing Merkle trees. Each path
//! carries [`MvRegister`]s (here "registers"), which hold one record's siblings and merge in any order.
//!
//! [`Host`] takes requests, messages, ticks and the time, and gives back an [`Output`].

mod audit;
mod coordinate;
mod entropy;
mod gaps;
mod handoff;
mod host;
mod refill;
mod replica;
mod slot;
mod storage;
#[cfg(test)]
mod tests;
mod tombstones;
mod tree;

pub(crate) use audit::Audit;
pub(crate) use host::Host;
use host::Output;
pub(crate) use storage::Storage;
