//! Eventual records: leaderless replicas on one node, with no I/O of their own.
//!
//! Any replica takes a batch, stamps it, and answers once it is on its own disk. The others get it
//! in three ways: from that replica's hints, from a client that finds them behind, and by comparing
//! Merkle trees. Each way carries [`Register`]s, whose merge is the same in any order.
//!
//! [`Host`] takes requests, messages, ticks and the time, and gives back an [`Output`].

mod audit;
mod coordinate;
mod entropy;
mod gaps;
mod handoff;
mod host;
mod message;
mod refill;
mod register;
mod replica;
mod seat;
mod shelf;
#[cfg(test)]
mod tests;
mod tombstones;
mod tree;

pub(crate) use audit::Audit;
pub(crate) use host::Host;
use host::Output;
pub(crate) use message::{
    Answer, Message, Named, Operation, Proposal, Received, check_batch, fill,
};
pub(crate) use register::Register;
pub(crate) use shelf::Shelf;
