//! What clients ask of a replica, what it answers, and what replicas tell each other.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Register;
use super::gaps::Refusal;
use super::handoff::{Mark, Push};
use super::seat::{Fetch, Stock};
use super::tree::{Branch, Children, Digest, Leaves};
use crate::records::Query;
use crate::store::within;
use crate::{Batch, Error, MAX_BATCH_BYTES, NodeId};

/// The registers of one answer or message stop at the first that takes them past this.
const REGISTERS_BYTES: usize = 1 << 20;
/// The least that a mutation counts for, as its answer has a version vector.
const MUTATION_BYTES: usize = 256;

pub(crate) type Named = (Bytes, Register);
/// For each other replica, the stamp up to which this one has all that it coordinated.
pub(crate) type Received = BTreeMap<NodeId, u64>;

pub(crate) fn check_batch(batch: &Batch) -> Result<(), Error> {
    batch.check_limits()?;
    within("a batch", batch.mutations.len() * MUTATION_BYTES, MAX_BATCH_BYTES)
}

/// As many of `registers` as fit in one frame.
pub(crate) fn fill<E>(registers: impl Iterator<Item = Result<Named, E>>) -> Result<Vec<Named>, E> {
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
pub(crate) struct Proposal {
    pub batch: Batch,
    /// Names this try.
    pub attempt: u64,
    /// Earlier tries of the same share, which got no answer.
    pub earlier: Vec<u64>,
    /// Another share has been applied. A key that was written since is left, and the rest is applied.
    pub is_decided: bool,
}

impl Proposal {
    pub const MAX_EARLIER: usize = 8;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Operation {
    Read(Query),
    Commit(Proposal),
    /// With `durable`, the answer waits for the disk.
    Merge {
        registers: Vec<Named>,
        durable: bool,
    },
    /// A read that is answered with the digest of the register.
    Digest(Bytes),
    /// A merge of what a quorum had at some time after the replica named this life.
    Refill {
        life: u64,
        registers: Vec<Named>,
    },
}

impl Operation {
    /// Clients check the limits first, so only a faulty one fails this.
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
pub(crate) enum Answer {
    /// For the first keys asked for: at least one, and all unless the values are large.
    Registers(Vec<Register>),
    /// Registers that have a value, and whether there are more.
    Page(Vec<Named>, bool),
    /// Every replica has what this one coordinated up to `stable`.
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
    /// This replica has lost its memory, and can't answer for the key yet. It names its life.
    Refilling(u64),
}

/// Any of these may be lost, repeated or late.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Message {
    Push(Push),
    /// How much of the receiver's hints the sender has on disk.
    Ack(Mark),
    /// Sent every second.
    Summary {
        mark: Mark,
        clock: u64,
        stable: u64,
        root: Digest,
    },
    Branches(Vec<(Branch, Children)>),
    Leaves(Vec<(Branch, Leaves)>),
    /// To be merged. What the receiver has beyond them comes back as a `Reply`.
    Offer(Vec<Named>),
    Reply(Vec<Named>),
    /// From a new replica.
    Fetch(Fetch),
    Stock(Stock),
    /// Values of an `Offer` or a `Reply` that the sender takes for late copies.
    Refused(Vec<Refusal>),
    /// The registers in which the sender still finds values that were refused.
    StillHeld(Vec<Named>),
}

impl Message {
    /// Whether it is one of those that repair gaps, which wire version 4 lacks.
    pub fn is_repair(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::StillHeld(_))
    }
}
