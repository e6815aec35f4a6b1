//! The eventual protocol's requests and answers, and the messages between its replicas.
//!
//! A **register** here is one record with its siblings, an [`MvRegister`], and not a coded register.

mod register;
mod sync;

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::register::{Dot, MAX_STAMP, MvRegister, Value};
pub use self::sync::{
    Branch, Children, Cursor, Digest, Fetch, Leaves, Mark, Position, Push, Refusal, Stock,
};
use super::raft::Query;
use crate::store::within;
use crate::wire::Changeset;
use crate::{Error, MAX_BATCH_BYTES, NodeId};

/// An answer or message ends with the first register that takes its size past this.
const REGISTERS_BYTES: usize = 1 << 20;
/// The minimum size charged for a mutation, because its answer carries a version vector.
const MUTATION_BYTES: usize = 256;

pub type Named = (Bytes, MvRegister);
/// For each other replica, the stamp up to which this replica has every write that the other coordinated.
pub type Received = BTreeMap<NodeId, u64>;

pub fn check_batch(batch: &Changeset) -> Result<(), Error> {
    batch.check_limits()?;
    within("a batch", batch.steps.len() * MUTATION_BYTES, MAX_BATCH_BYTES)
}

/// As many of `registers` as fit in one frame.
pub fn fill<E>(registers: impl Iterator<Item = Result<Named, E>>) -> Result<Vec<Named>, E> {
    let (mut taken, mut bytes) = (Vec::new(), 0);
    for named in registers {
        let (name, register) = named?;
        bytes += name.len() + register.size_bytes();
        taken.push((name, register));
        if bytes > REGISTERS_BYTES {
            break;
        }
    }
    Ok(taken)
}

/// One partition's share of a batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    pub batch: Changeset,
    /// A unique id for this attempt.
    pub attempt: u64,
    /// The ids of earlier attempts at the same share, which got no answer.
    pub earlier: Vec<u64>,
    /// Whether the deciding share was applied. If so, keys written since are skipped, and the rest is applied.
    pub is_decided: bool,
}

impl Proposal {
    pub const MAX_EARLIER: usize = 8;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Read(Query),
    Commit(Proposal),
    /// Merges registers into the replica. With `durable`, the answer waits until they are on disk.
    Merge {
        registers: Vec<Named>,
        durable: bool,
    },
    /// A read that is answered with the digest of the register.
    Digest(Bytes),
    /// Merges registers that were read from a quorum after the replica answered `Refilling(life)`.
    Refill {
        life: u64,
        registers: Vec<Named>,
    },
}

impl Operation {
    /// Clients check the limits before sending, so only a faulty client fails this.
    pub fn is_within_limits(&self) -> bool {
        match self {
            Self::Read(query) => query.is_within_limits(),
            Self::Commit(Proposal { batch, earlier, .. }) => {
                check_batch(batch).is_ok() && earlier.len() <= Proposal::MAX_EARLIER
            }
            Self::Digest(name) => name.len() <= crate::MAX_KEY_BYTES,
            Self::Merge { .. } | Self::Refill { .. } => true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// The registers of the first keys asked for: at least one, and all unless the values are large.
    Registers(Vec<MvRegister>),
    /// Registers that have a value, and whether there are more.
    Page(Vec<Named>, bool),
    /// The write was applied at `stamp`. Every replica has this coordinator's writes up to `stable`.
    Applied {
        stamp: u64,
        written: Vec<Named>,
        stable: u64,
    },
    Conflict,
    Merged(Received),
    /// This node has no such partition, or has yet to hear of it.
    NoReplica,
    Digest(Option<u128>),
    /// This memory replica has restarted, and can't answer for the key yet. The number identifies its run.
    Refilling(u64),
}

/// A message between replicas. It may be lost, duplicated or delayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Push(Push),
    /// Acknowledges how many of the receiver's hints the sender has on disk.
    Ack(Mark),
    /// The sender's progress and Merkle root, sent every second.
    Summary {
        mark: Mark,
        clock: u64,
        stable: u64,
        root: Digest,
    },
    Branches(Vec<(Branch, Children)>),
    Leaves(Vec<(Branch, Leaves)>),
    /// Registers to merge. Whatever the receiver has beyond them comes back as a `Reply`.
    Offer(Vec<Named>),
    Reply(Vec<Named>),
    /// A new replica's request for a page of registers, which `Stock` answers.
    Fetch(Fetch),
    Stock(Stock),
    /// Values of an `Offer` or a `Reply` that the sender refuses as late copies of deleted values.
    Refused(Vec<Refusal>),
    /// The answer to `Refused`: the registers in which the sender still holds the refused values.
    StillHeld(Vec<Named>),
}

impl Message {
    /// Whether this is a message of gap repair, which wire version 4 lacks.
    pub fn is_repair(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::StillHeld(_))
    }
}
