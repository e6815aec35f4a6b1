//! Taking a client's batch: its conditions are checked against this replica alone.
//!
//! A stamp is microseconds of this node's clock, with the replica's place in the low bits. It is
//! moved past every stamp that the batch meets, so a write is later than whatever it replaces, however
//! wrong the clocks are. They only order writes that are concurrent.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::register::{MAX_STAMP, Slot, Value};
use super::replica::{Edits, Replica};
use super::{Answer, Proposal, Register};
use crate::quorums::MAX_REPLICAS;
use crate::{Batch, Condition, Mutation, NodeError, Version};

const PLACES: u64 = MAX_REPLICAS as u64;
/// An expected version that is further ahead of this node's clock is not one that was ever given.
const MAX_SKEW_MICROS: u64 = 24 * 3600 * 1_000_000;

/// What a batch's conditions come to.
#[derive(Default)]
struct Findings {
    fails: bool,
    /// Keys that this replica has a later write of than the batch expects.
    overtaken: BTreeSet<Bytes>,
    /// The one sibling that a write of the key replaces. Without one it replaces all.
    named: BTreeMap<Bytes, Version>,
    newest: u64,
}

impl Replica {
    fn check(&self, batch: &Batch, now_micros: u64) -> Result<Findings, NodeError> {
        let mut findings = Findings::default();
        for condition in &batch.conditions {
            let (key, expected) = match condition {
                Condition::Unchanged(key, expected) => (key, *expected),
                Condition::NoneWithPrefix(key) => {
                    findings.fails |= self.shelf.scan(&key.name, &[]).next().transpose()?.is_some();
                    continue;
                }
            };
            let register = self.shelf.register(&key.name)?;
            let found = register.last_written().map(|record| record.version);
            findings.named.extend(expected.map(|version| (key.name.clone(), version)));
            let is_plausible = |stamp| stamp / PLACES < now_micros.saturating_add(MAX_SKEW_MICROS);
            match expected {
                _ if found == expected => {}
                // The client read it elsewhere, and this replica may never catch up. A put can
                // stand beside what is here, but a delete would find nothing to delete.
                Some(Version(stamp)) if stamp > register.newest() && is_plausible(stamp) => {
                    let deletes = |it: &Mutation| matches!(it, Mutation::Delete(it) if it == key);
                    findings.fails |= found.is_none() || batch.mutations.iter().any(deletes);
                    findings.newest = findings.newest.max(stamp);
                }
                _ => {
                    findings.fails = true;
                    findings.overtaken.insert(key.name.clone());
                }
            }
        }
        Ok(findings)
    }

    /// A stamp past `newest`, and past all that this replica has given.
    pub fn next_stamp(&self, newest: u64, now_micros: u64) -> u64 {
        let micros = now_micros.max(newest.max(self.progress.clock) / PLACES + 1);
        let place =
            self.replicas.iter().position(|node| *node == self.me).unwrap_or(0) % MAX_REPLICAS;
        micros.min(MAX_STAMP / PLACES - 1) * PLACES + place as u64
    }

    pub fn commit(&mut self, proposal: Proposal, now_micros: u64) -> Result<Answer, NodeError> {
        let Proposal { batch, attempt, earlier, is_decided } = proposal;
        let Findings { fails, overtaken, named, newest } = self.check(&batch, now_micros)?;
        let mut edits = Edits::default();
        for mutation in &batch.mutations {
            edits.of(&self.shelf, &mutation.key().name)?;
        }
        let registers = || edits.0.values().map(|[old, _]| old);
        let tried = |register: &Register| {
            register.slots.iter().find(|slot| earlier.contains(&slot.attempt)).cloned()
        };
        let is_resumed = is_decided || registers().any(|register| tried(register).is_some());
        // A void try is one that its client gave up on, and made again elsewhere.
        if registers().any(|register| register.is_void(attempt)) || (fails && !is_resumed) {
            return Ok(Answer::Conflict);
        }
        if edits.0.is_empty() {
            return Ok(Answer::Applied { stamp: 0, written: Vec::new(), stable: self.stable() });
        }

        let newest = registers().map(Register::newest).fold(newest, u64::max);
        let stamp = self.next_stamp(newest, now_micros);
        let is_write = |mutation: &&Mutation| !matches!(mutation, Mutation::Discard(..));
        let writes: BTreeSet<_> =
            batch.mutations.iter().filter(is_write).map(|it| it.key().name.clone()).collect();
        let blank = Slot { node: self.me, stamp, attempt, value: None };
        for mutation in batch.mutations {
            let name = mutation.key().name.clone();
            let [old, new] = edits.of(&self.shelf, &name)?;
            // An earlier try's value is written again, so that there is one whether that try
            // arrives or not. What it added, deleted or has had replaced since is done with.
            let is_due = match tried(old) {
                Some(slot) => slot.has_bytes(),
                None => !overtaken.contains(&name),
            };
            if is_due {
                let named = named.get(&name).copied();
                let seen = named.or(tried(old).map(|slot| Version(slot.stamp)));
                apply(new, mutation, seen, blank.clone());
                new.annul(earlier.iter().map(|attempt| (stamp, *attempt)));
            }
        }
        self.progress.clock = stamp;
        let hints = self.hints_for(&edits, stamp);
        self.store(&edits, hints)?;
        // That a sibling was discarded must not arrive anywhere without those that are left.
        edits.0.retain(|name, [_, new]| writes.contains(name) || new.is_tombstone());
        let written = edits.0.into_iter().map(|(name, [_, new])| (name, new.news_of(stamp)));
        Ok(Answer::Applied { stamp, written: written.collect(), stable: self.stable() })
    }
}

/// `own` is this replica's slot for the batch, without a value.
///
/// A put also takes the place of an earlier one through the same replica, so a record has at most
/// one sibling from each.
fn apply(register: &mut Register, mutation: Mutation, seen: Option<Version>, mut own: Slot) {
    let is_count = |slot: &Slot| matches!(slot.value, Some(Value::Count(_)));
    // The value in the slot that has `version`. All slots of a counter go together.
    let value_of = |register: &Register, version: Version| {
        register.slots.iter().find(|slot| slot.stamp == version.0).and_then(|it| it.value.clone())
    };
    match mutation {
        Mutation::Put(..) | Mutation::Delete(_) => {
            match seen.map(|version| value_of(register, version)) {
                None => register.empty(|_| true),
                Some(Some(Value::Count(_))) => register.empty(is_count),
                Some(value) => register.empty(|slot| slot.value == value),
            }
            register.empty(|slot| slot.stamp == own.stamp);
            if let Mutation::Put(_, value) = mutation {
                own.value = Some(Value::Bytes(value));
            }
        }
        // Only a log has a use for these.
        Mutation::Announce(..) | Mutation::Past(..) => {}
        Mutation::Discard(_, version) => match value_of(register, version) {
            Some(Value::Count(_)) => register.empty(is_count),
            _ => register.empty(|slot| slot.stamp == version.0),
        },
        Mutation::Add(_, amount) => {
            let total = |it: &Register| it.last_written().map_or(0, |record| record.counter());
            let sum = total(register).wrapping_add(amount);
            register.empty(|slot| !is_count(slot));
            register.set(own.clone());
            own.value = Some(Value::Count(sum.wrapping_sub(total(register))));
        }
    }
    if own.value.is_some() || register.slot(own.node).is_none_or(|slot| slot.value.is_none()) {
        register.set(own);
    }
}
