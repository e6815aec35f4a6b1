//! Linearizable records: many Raft groups on one node, with no I/O of their own.
//!
//! [`Replicas`] takes requests, messages and ticks, and gives back an [`Output`]: what to send now,
//! what to answer, and what to write to the log that all groups share. What must wait for the disk
//! comes out only after [`Replicas::persisted`]. The engine is passed in, and there is no clock and
//! no randomness, so the same inputs give the same outputs.

mod clients;
mod command;
mod group;
mod history;
mod inspections;
mod intent;
mod leases;
mod log;
mod machine;
mod message;
mod reads;
mod replicas;
mod roster;
#[cfg(test)]
mod tests;
mod thrift;
mod transfer;

pub(crate) use command::{
    Action, Answer, Changed, Command, CommandId, MAX_QUERY_KEYS, Operation, Query, TxnId, Verdict,
    Writer,
};
pub(crate) use inspections::State;
pub(crate) use leases::{Grant, Holder, LEASE, Leased, PrefixLengths, Tenure, Topic};
pub(crate) use log::{LogRecord, Recovered};
pub(crate) use message::GroupMessage;
pub(crate) use replicas::{GroupReport, LogWrite, Replicas, TICK, Ticket};
