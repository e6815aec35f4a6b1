//! Purging tombstones, once every replica has on disk all the writes that they cover.
//!
//! There is no grace period: while one replica is down all tombstones stay, and after the purge a late copy
//! of the deleted value is refused (see [`Replica::merged`]).
//!
//! A deletion whose coordinator has left is an **orphan**: nobody tracks which replicas have it. So a replica
//! **adopts** it: it deletes the key again under its own stamp, and its hints carry that to the others.

use weftfs_kv_core::wire::eventual::{Dot, MvRegister};
use weftfs_kv_core::{NodeError, NodeId};

use super::Output;
use super::replica::{Edits, Replica};
use crate::engine::keys::KeyKind;
use crate::engine::{KeyRange, keys, parse};

const SWEEP_TICKS: u64 = 50;
const KEYS_PER_TICK: usize = 2000;

#[derive(Default)]
pub(super) struct Sweep {
    rest: Option<KeyRange>,
    /// The stable stamps when the last sweep began. Until they change, another sweep would find nothing.
    begun_at: Vec<u64>,
}

impl Replica {
    fn stable_of(&self, node: NodeId) -> u64 {
        match self.peers.get(&node) {
            Some(peer) => peer.stable,
            None if node == self.me => self.stable(),
            // The node has left and reports nothing more. Late copies are refused only up to the floor.
            None => self.floor(node),
        }
    }

    fn is_due(&self, tombstone: &MvRegister) -> bool {
        tombstone.dots.iter().all(|dot| dot.stamp <= self.stable_of(dot.node))
    }

    fn is_orphan(&self, tombstone: &MvRegister) -> bool {
        let deletion = tombstone.dots.iter().max_by_key(|dot| dot.stamp);
        !self.is_in_memory && deletion.is_some_and(|dot| !self.replicas.contains(&dot.node))
    }

    fn adopt(&mut self, mut orphans: Edits, out: &mut Output) -> Result<(), NodeError> {
        let Some(newest) = orphans.0.values().map(|[it, _]| it.newest()).max() else {
            return Ok(());
        };
        let stamp = self.next_stamp(newest, 0);
        for [_, tombstone] in orphans.0.values_mut() {
            tombstone.set(Dot { node: self.me, stamp, attempt: 0, value: None });
        }
        (self.progress.clock, out.needs_sync) = (stamp, true);
        self.store(&orphans, self.hints_for(&orphans, stamp))
    }

    /// Schedules another sweep if a late message has recreated a tombstone that is already due or orphaned.
    pub fn note_stored(&mut self, register: &MvRegister) {
        if register.is_tombstone() && (self.is_due(register) || self.is_orphan(register)) {
            self.sweep.begun_at.clear();
        }
    }

    pub fn sweep_tombstones(&mut self, ticks: u64, out: &mut Output) -> Result<(), NodeError> {
        if self.sweep.rest.is_none() && ticks.is_multiple_of(SWEEP_TICKS) {
            let stable: Vec<_> = self.replicas.iter().map(|node| self.stable_of(*node)).collect();
            if stable != self.sweep.begun_at {
                let rest = Some(keys::with_prefix(self.storage.key(KeyKind::Tombstones, &[])));
                self.sweep = Sweep { rest, begun_at: stable };
            }
        }
        let Some(range) = self.sweep.rest.take() else { return Ok(()) };
        let (mut purged, mut orphans) = (Vec::new(), Edits::default());
        for (count, pair) in self.storage.engine.scan(range.clone()).enumerate() {
            let (key, value) = pair?;
            if count == KEYS_PER_TICK {
                self.sweep.rest = Some(key..range.end);
                break;
            }
            let tombstone = parse(&value)?;
            if !self.is_orphan(&tombstone) {
                purged.extend(self.is_due(&tombstone).then_some((key, None)));
            } else if self.serves() {
                orphans.of(&self.storage, &keys::eventual_rest(key))?;
            }
        }
        self.adopt(orphans, out)?;
        self.storage.engine.write(purged)
    }
}
