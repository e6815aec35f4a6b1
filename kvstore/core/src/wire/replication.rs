//! The messages between the replicas of a Raft group.
//!
//! These types don't depend on a Raft library, so upgrading the library can't change the wire format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupMessage {
    Raft(RaftMessage),
    Chunk(Chunk),
    ChunkTaken { transfer: TransferId, number: u64 },
}

/// Identifies a snapshot transfer: the sender's term, and a count of its transfers.
pub type TransferId = (u64, u64);

/// Part of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub transfer: TransferId,
    pub number: u64,
    pub pairs: Vec<(Bytes, Bytes)>,
    /// On the last chunk: the log position that the snapshot stands for.
    pub complete: Option<Position>,
}

/// Terms and indexes stay below this, so that no arithmetic on them overflows.
pub const MAX_NUMBER: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RaftMessage {
    pub kind: u8,
    pub term: u64,
    pub log: Position,
    pub commit: Position,
    pub entries: Vec<Entry>,
    /// Set in a rejection, to Raft's hint of the index to retry from.
    pub reject: Option<u64>,
    pub context: Bytes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub index: u64,
    pub term: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub at: Position,
    /// A command, a list of members, or nothing in the first entry of a term.
    pub data: Bytes,
    pub is_membership: bool,
}

impl Entry {
    /// What the entry costs in memory.
    pub fn size_bytes(&self) -> usize {
        self.data.len() + 2 * size_of::<Self>()
    }
}
