//! Purging tombstones, once every replica has on disk all the writes that they speak of.
//!
//! There is no grace period to outlast: while one replica is away they all stay, and after the purge
//! a late copy of the deleted value is refused, as [`Replica::merged`] tells.

use super::Register;
use super::replica::Replica;
use crate::engine::keys::{self, Rack};
use crate::engine::{KeyRange, parse};
use crate::{NodeError, NodeId};

const SWEEP_TICKS: u64 = 50;
const KEYS_PER_TICK: usize = 2000;

#[derive(Default)]
pub(super) struct Sweep {
    rest: Option<KeyRange>,
    /// What was stable when the last one began. Until that changes, another would find nothing.
    begun_at: Vec<u64>,
}

impl Replica {
    fn stable_of(&self, node: NodeId) -> u64 {
        match self.peers.get(&node) {
            Some(peer) => peer.stable,
            None if node == self.me => self.stable(),
            // It has left, and says no more. A late copy is refused only up to here.
            None => self.floor(node),
        }
    }

    fn is_due(&self, tombstone: &Register) -> bool {
        tombstone.slots.iter().all(|slot| slot.stamp <= self.stable_of(slot.node))
    }

    /// A late message may make a tombstone anew that is due already.
    pub fn note_stored(&mut self, register: &Register) {
        if register.is_tombstone() && self.is_due(register) {
            self.sweep.begun_at.clear();
        }
    }

    pub fn sweep_tombstones(&mut self, ticks: u64) -> Result<(), NodeError> {
        if self.sweep.rest.is_none() && ticks.is_multiple_of(SWEEP_TICKS) {
            let stable: Vec<_> = self.replicas.iter().map(|node| self.stable_of(*node)).collect();
            if stable != self.sweep.begun_at {
                let rest = Some(keys::with_prefix(self.shelf.key(Rack::Tombstones, &[])));
                self.sweep = Sweep { rest, begun_at: stable };
            }
        }
        let Some(range) = self.sweep.rest.take() else { return Ok(()) };
        let mut purged = Vec::new();
        for (count, pair) in self.shelf.engine.scan(range.clone()).enumerate() {
            let (key, value) = pair?;
            if count == KEYS_PER_TICK {
                self.sweep.rest = Some(key..range.end);
                break;
            }
            if self.is_due(&parse(&value)?) {
                purged.push((key, None));
            }
        }
        self.shelf.engine.write(purged)
    }
}
