//! Purging tombstones, once every replica has on disk all the writes that they speak of.
//!
//! There is no grace period to outlast: while one replica is away they all stay, and after the purge
//! a late copy of the deleted value is refused, as [`Replica::merged`] tells.
//!
//! Nobody can say who has a deletion whose coordinator has left. So a replica **adopts** it: it deletes
//! the key again under a stamp of its own, which its hints then take to all the others.

use super::register::Slot;
use super::replica::{Edits, Replica};
use super::{Output, Register};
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

    fn is_orphan(&self, tombstone: &Register) -> bool {
        let deletion = tombstone.slots.iter().max_by_key(|slot| slot.stamp);
        !self.is_in_memory && deletion.is_some_and(|slot| !self.replicas.contains(&slot.node))
    }

    fn adopt(&mut self, mut orphans: Edits, out: &mut Output) -> Result<(), NodeError> {
        let Some(newest) = orphans.0.values().map(|[it, _]| it.newest()).max() else {
            return Ok(());
        };
        let stamp = self.next_stamp(newest, 0);
        for [_, tombstone] in orphans.0.values_mut() {
            tombstone.set(Slot { node: self.me, stamp, attempt: 0, value: None });
        }
        (self.progress.clock, out.needs_sync) = (stamp, true);
        self.store(&orphans, self.hints_for(&orphans, stamp))
    }

    /// A late message may make a tombstone anew that is due already.
    pub fn note_stored(&mut self, register: &Register) {
        if register.is_tombstone() && (self.is_due(register) || self.is_orphan(register)) {
            self.sweep.begun_at.clear();
        }
    }

    pub fn sweep_tombstones(&mut self, ticks: u64, out: &mut Output) -> Result<(), NodeError> {
        if self.sweep.rest.is_none() && ticks.is_multiple_of(SWEEP_TICKS) {
            let stable: Vec<_> = self.replicas.iter().map(|node| self.stable_of(*node)).collect();
            if stable != self.sweep.begun_at {
                let rest = Some(keys::with_prefix(self.shelf.key(Rack::Tombstones, &[])));
                self.sweep = Sweep { rest, begun_at: stable };
            }
        }
        let Some(range) = self.sweep.rest.take() else { return Ok(()) };
        let (mut purged, mut orphans) = (Vec::new(), Edits::default());
        for (count, pair) in self.shelf.engine.scan(range.clone()).enumerate() {
            let (key, value) = pair?;
            if count == KEYS_PER_TICK {
                self.sweep.rest = Some(key..range.end);
                break;
            }
            let tombstone = parse(&value)?;
            if !self.is_orphan(&tombstone) {
                purged.extend(self.is_due(&tombstone).then_some((key, None)));
            } else if self.serves() {
                orphans.of(&self.shelf, &keys::eventual_rest(key))?;
            }
        }
        self.adopt(orphans, out)?;
        self.shelf.engine.write(purged)
    }
}
