//! Snapshot transfers, for a replica that needs entries which the leader's log no longer has.
//!
//! The state is sent one chunk at a time, each after the previous one is acknowledged, so neither side holds
//! more than a chunk in memory. A transfer that stalls is dropped, and Raft asks for another.

use weftfs_kv_core::wire::replication::{Chunk, Position, TransferId};
use weftfs_kv_core::{MAX_KEY_BYTES, NodeError};

use super::machine::Machine;
use crate::engine::{KeyRange, Pairs};

const CHUNK_BYTES: usize = 512 << 10;
const STALL_TICKS: u32 = 50;

pub(super) struct Outgoing {
    id: TransferId,
    at: Position,
    /// `None` once the last chunk is sent.
    pairs: Option<Pairs>,
    sent: u64,
    idle_ticks: u32,
}

impl Outgoing {
    pub fn new(id: TransferId, machine: &Machine) -> Self {
        Self { id, at: machine.applied(), pairs: Some(machine.export(&[])), sent: 0, idle_ticks: 0 }
    }

    pub fn awaits(&self, transfer: TransferId, number: u64) -> bool {
        (transfer, number) == (self.id, self.sent)
    }

    /// Reads the next chunk. `None` once the last has been sent.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, NodeError> {
        let Some(source) = &mut self.pairs else { return Ok(None) };
        let (mut pairs, mut bytes) = (Vec::new(), 0);
        while bytes < CHUNK_BYTES {
            let Some((key, value)) = source.next().transpose()? else {
                self.pairs = None;
                break;
            };
            bytes += key.len() + value.len();
            pairs.push((key.into(), value.into()));
        }
        self.sent += 1;
        self.idle_ticks = 0;
        let complete = self.pairs.is_none().then_some(self.at);
        Ok(Some(Chunk { transfer: self.id, number: self.sent, pairs, complete }))
    }

    /// Counts a tick, and says whether to give up.
    pub fn stalls(&mut self) -> bool {
        self.idle_ticks += 1;
        self.idle_ticks > STALL_TICKS
    }
}

/// The receiving side. What a dropped transfer left is purged when the next one starts.
#[derive(Default)]
pub(super) struct Incoming {
    id: TransferId,
    generation: Option<u32>,
    taken: u64,
}

pub(super) enum Received {
    /// A stray or repeated chunk.
    Ignored,
    Partial,
    Complete {
        generation: u32,
        at: Position,
    },
}

impl Incoming {
    pub fn take(
        &mut self,
        chunk: Chunk,
        machine: &mut Machine,
        garbage: &mut Vec<KeyRange>,
    ) -> Result<Received, NodeError> {
        if chunk.number == 1 && chunk.transfer > self.id {
            garbage.extend(self.generation.map(|old| machine.generation_keys(old)));
            *self =
                Self { id: chunk.transfer, generation: Some(machine.new_generation()?), taken: 0 };
        }
        let expected = (chunk.transfer, chunk.number) == (self.id, self.taken + 1)
            && chunk.pairs.iter().all(|(key, _)| key.len() <= MAX_KEY_BYTES + 1);
        let Some(generation) = self.generation.filter(|_| expected) else {
            return Ok(Received::Ignored);
        };
        machine.import(generation, chunk.pairs)?;
        self.taken += 1;
        let Some(at) = chunk.complete else { return Ok(Received::Partial) };
        self.generation = None;
        Ok(Received::Complete { generation, at })
    }
}
