//! Coordinating a client's batch. Its conditions are checked against this replica alone.
//!
//! A **stamp** is this node's clock in microseconds, with the replica's slot in the low bits. It is moved
//! past every stamp that the batch sees, so a write is later than whatever it replaces, however wrong the
//! clocks are. Clocks only order concurrent writes. An **attempt** is one sending of a batch by its client.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use weftfs_kv_core::quorums::MAX_REPLICAS;
use weftfs_kv_core::wire::eventual::{Answer, Dot, MAX_STAMP, MvRegister, Proposal, Value};
use weftfs_kv_core::wire::{Changeset, Check, Step};
use weftfs_kv_core::{NodeError, Version};

use super::replica::{Edits, Replica};

const PLACES: u64 = MAX_REPLICAS as u64;
/// An expected version that is further ahead of this node's clock than this is treated as bogus.
const MAX_SKEW_MICROS: u64 = 24 * 3600 * 1_000_000;

/// The result of checking a batch's conditions.
#[derive(Default)]
struct Findings {
    fails: bool,
    /// Keys for which this replica has a later write than the batch expects.
    overtaken: BTreeSet<Bytes>,
    /// For each key, the one sibling that a write replaces. A write of any other key replaces all siblings.
    named: BTreeMap<Bytes, Version>,
    newest: u64,
}

impl Replica {
    fn check(&self, batch: &Changeset, now_micros: u64) -> Result<Findings, NodeError> {
        let mut findings = Findings::default();
        for check in &batch.checks {
            let (key, expected) = match check {
                Check::Unchanged(key, expected) => (key, *expected),
                Check::NoneWithPrefix(key) => {
                    findings.fails |=
                        self.storage.scan(&key.name, &[]).next().transpose()?.is_some();
                    continue;
                }
            };
            let register = self.storage.register(&key.name)?;
            let found = register.last_written().map(|record| record.version);
            findings.named.extend(expected.map(|version| (key.name.clone(), version)));
            let is_plausible = |stamp| stamp / PLACES < now_micros.saturating_add(MAX_SKEW_MICROS);
            match expected {
                _ if found == expected => {}
                // The client read this version at another replica, and this one may never catch up. A put can
                // become a sibling of the local value, but a delete would find nothing to delete.
                Some(Version(stamp)) if stamp > register.newest() && is_plausible(stamp) => {
                    let deletes = |it: &Step| matches!(it, Step::Delete(it) if it == key);
                    findings.fails |= found.is_none() || batch.steps.iter().any(deletes);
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

    /// A stamp above `newest`, and above every stamp that this replica has issued.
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
        for step in &batch.steps {
            edits.of(&self.storage, &step.key().name)?;
        }
        let registers = || edits.0.values().map(|[old, _]| old);
        let tried = |register: &MvRegister| {
            register.dots.iter().find(|dot| earlier.contains(&dot.attempt)).cloned()
        };
        let is_resumed = is_decided || registers().any(|register| tried(register).is_some());
        // A void attempt is one that its client gave up on, and retried at another replica.
        if registers().any(|register| register.is_void(attempt)) || (fails && !is_resumed) {
            return Ok(Answer::Conflict);
        }
        if edits.0.is_empty() {
            return Ok(Answer::Applied { stamp: 0, written: Vec::new(), stable: self.stable() });
        }

        let newest = registers().map(MvRegister::newest).fold(newest, u64::max);
        let stamp = self.next_stamp(newest, now_micros);
        let is_write = |step: &&Step| !matches!(step, Step::Discard(..));
        let writes: BTreeSet<_> =
            batch.steps.iter().filter(is_write).map(|it| it.key().name.clone()).collect();
        let blank = Dot { node: self.me, stamp, attempt, value: None };
        for step in batch.steps {
            let name = step.key().name.clone();
            let [old, new] = edits.of(&self.storage, &name)?;
            // An earlier attempt's value is written again, so that one exists whether or not that attempt
            // arrives. Its additions, its deletions and its values that were since replaced are not redone.
            let is_due = match tried(old) {
                Some(dot) => dot.has_bytes(),
                None => !overtaken.contains(&name),
            };
            if is_due {
                let named = named.get(&name).copied();
                let seen = named.or(tried(old).map(|dot| Version(dot.stamp)));
                apply(new, step, seen, blank.clone());
                new.annul(earlier.iter().map(|attempt| (stamp, *attempt)));
            }
        }
        self.progress.clock = stamp;
        let hints = self.hints_for(&edits, stamp);
        self.store(&edits, hints)?;
        // A discard must not reach another replica without the remaining siblings, so it is left out.
        edits.0.retain(|name, [_, new]| writes.contains(name) || new.is_tombstone());
        let written = edits.0.into_iter().map(|(name, [_, new])| (name, new.news_of(stamp)));
        Ok(Answer::Applied { stamp, written: written.collect(), stable: self.stable() })
    }
}

/// Applies one step to a record. `own` is this replica's dot for the batch, without a value.
///
/// A put also replaces any earlier put through the same replica, so a record has at most one sibling from
/// each replica.
fn apply(register: &mut MvRegister, step: Step, seen: Option<Version>, mut own: Dot) {
    let is_count = |dot: &Dot| matches!(dot.value, Some(Value::Count(_)));
    // The value of the dot with `version`. All dots of a counter are replaced together.
    let value_of = |register: &MvRegister, version: Version| {
        register.dots.iter().find(|dot| dot.stamp == version.0).and_then(|it| it.value.clone())
    };
    match step {
        Step::Put(..) | Step::Delete(_) => {
            match seen.map(|version| value_of(register, version)) {
                None => register.empty(|_| true),
                Some(Some(Value::Count(_))) => register.empty(is_count),
                Some(value) => register.empty(|dot| dot.value == value),
            }
            register.empty(|dot| dot.stamp == own.stamp);
            if let Step::Put(_, value) = step {
                own.value = Some(Value::Bytes(value));
            }
        }
        // These steps apply only to Raft records.
        Step::Announce(..) | Step::History(..) => {}
        Step::Discard(_, version) => match value_of(register, version) {
            Some(Value::Count(_)) => register.empty(is_count),
            _ => register.empty(|dot| dot.stamp == version.0),
        },
        Step::Add(_, amount) => {
            let total = |it: &MvRegister| it.last_written().map_or(0, |record| record.counter());
            let sum = total(register).wrapping_add(amount);
            register.empty(|dot| !is_count(dot));
            register.set(own.clone());
            own.value = Some(Value::Count(sum.wrapping_sub(total(register))));
        }
    }
    if own.value.is_some() || register.dot(own.node).is_none_or(|dot| dot.value.is_none()) {
        register.set(own);
    }
}
