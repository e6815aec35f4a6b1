//! The old values of records, for snapshots and versions. [`weftfs_kv_core::wire::history`] has the design.
//!
//! A value's **version interval** runs from the log index that wrote it to the one that replaced it. An old
//! value is stored under its name and the end of its interval, so the value at any index is one seek away.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::wire::history::{
    HistoryChange, HistoryPosition, HistoryQuery, Intervals, NOW, VersionInterval,
};
use weftfs_kv_core::wire::raft::Answer;
use weftfs_kv_core::{NodeError, Record, Version};

use super::{ANSWER_BYTES, Changes, Machine, Space};
use crate::engine::{keys, parse};

/// A page of a scan ends after visiting this many intervals, whether or not they matched.
const INTERVALS_PER_SCAN: usize = 2048;

#[derive(Serialize, Deserialize)]
struct OldValue {
    version: u64,
    ended_at: u64,
    value: Option<Bytes>,
}

/// Escapes zero bytes, so that names keep their order and prefixes when a terminator and an index follow.
fn escaped(name: &[u8]) -> Vec<u8> {
    name.iter().flat_map(|byte| [*byte, 1].into_iter().take(1 + usize::from(*byte == 0))).collect()
}

fn placed(name: &[u8], until: u64) -> Vec<u8> {
    [&escaped(name)[..], &[0, 0], &until.to_be_bytes()].concat()
}

fn place_of(key: &[u8]) -> Option<HistoryPosition> {
    let (name, until) = key.split_last_chunk()?;
    let (mut bytes, mut plain) = (name.strip_suffix(&[0, 0])?.iter(), Vec::new());
    while let Some(byte) = bytes.next() {
        plain.push(*byte);
        if *byte == 0 {
            bytes.next();
        }
    }
    Some((plain.into(), u64::from_be_bytes(*until)))
}

impl Machine {
    fn history_key(&self, name: &[u8], until: u64) -> Vec<u8> {
        self.key(Space::History, &placed(name, until))
    }

    fn keeps_all(&self) -> bool {
        self.last_snapshot == Some(NOW)
    }

    pub(super) fn change_history(
        &mut self,
        name: &Bytes,
        change: HistoryChange,
        index: u64,
        changes: &mut Changes,
    ) {
        let snapshot_index = match change {
            // An existing snapshot keeps its index, as moving it would destroy the snapshot.
            HistoryChange::Snapshot => Some(self.snapshots.get(name).copied().unwrap_or(index)),
            HistoryChange::KeepAll => Some(NOW),
            HistoryChange::DropSnapshot => None,
            HistoryChange::Forget(until) => {
                return drop(changes.insert(self.history_key(name, until), None));
            }
            HistoryChange::Time(_) => return,
        };
        self.snapshots.remove(name);
        self.snapshots.extend(snapshot_index.map(|at| (name.clone(), at)));
        self.last_snapshot = self.snapshots.values().max().copied();
        changes
            .insert(self.key(Space::Snapshot, &encode(name)), snapshot_index.as_ref().map(encode));
    }

    /// Saves the old value of `name` if a snapshot needs it, before it is replaced or deleted at `index`.
    pub(super) fn save_old_value(
        &self,
        name: &[u8],
        is_deleted: bool,
        (index, ended_at): (u64, u64),
        changes: &mut Changes,
    ) -> Result<(), NodeError> {
        let Some(last_snapshot) = self.last_snapshot else { return Ok(()) };
        // Only a batch's first change of a key replaces a value that anyone could have seen.
        if changes.contains_key(&self.key(Space::Record, name)) {
            return Ok(());
        }
        let deletion = self.history_key(name, NOW);
        let old = match self.get(name)? {
            Some(Record { version, value }) if version.0 <= last_snapshot => {
                (version.0, Some(value))
            }
            None if self.keeps_all() && !is_deleted => {
                let Some(OldValue { version, .. }) = self.engine.load(&deletion)? else {
                    return Ok(());
                };
                (version, None)
            }
            _ => return Ok(()),
        };
        let kept = OldValue { version: old.0, ended_at, value: old.1 };
        changes.insert(self.history_key(name, index), Some(encode(&kept)));
        if self.keeps_all() {
            let kept = OldValue { version: index, ended_at, value: None };
            changes.insert(deletion, is_deleted.then(|| encode(&kept)));
        }
        Ok(())
    }

    /// The intervals of old values and deletions whose keys start with `prefix`, from `from` on.
    fn ended(
        &self,
        prefix: &[u8],
        from: &HistoryPosition,
    ) -> impl Iterator<Item = Result<VersionInterval, NodeError>> + use<'_> {
        let mut range = keys::with_prefix(self.key(Space::History, prefix));
        let name_at = range.start.len() - prefix.len();
        range.start = range.start.max(self.history_key(&from.0, from.1));
        self.engine.scan(range).map(move |pair| {
            let (key, kept) = pair?;
            let damaged = || NodeError::Damaged("a key in the record engine".to_owned());
            let (name, until) = place_of(&key[name_at..]).ok_or_else(damaged)?;
            let OldValue { version, ended_at, value } = parse(&kept)?;
            let is_in_snapshot =
                self.keeps_all() || self.snapshots.values().any(|it| (version..until).contains(it));
            Ok(VersionInterval { name, version, until, value, ended_at, is_in_snapshot })
        })
    }

    fn ended_of(
        &self,
        from: &HistoryPosition,
    ) -> impl Iterator<Item = Result<VersionInterval, NodeError>> + use<'_> {
        self.ended(&[&escaped(&from.0)[..], &[0, 0]].concat(), from)
    }

    fn current(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<VersionInterval, NodeError>> + use<> {
        let mut range = keys::with_prefix(self.key(Space::Record, prefix));
        let name_at = range.start.len() - prefix.len();
        range.start = range.start.max(self.key(Space::Record, from));
        self.engine.scan(range).map(move |pair| {
            let (key, record) = pair?;
            Ok(current_interval(Bytes::from(key).slice(name_at..), parse(&record)?))
        })
    }

    fn get_at(&self, name: &Bytes, snapshot_index: u64) -> Result<Option<Record>, NodeError> {
        if let Some(record) = self.get(name)?.filter(|it| it.version.0 <= snapshot_index) {
            return Ok(Some(record));
        }
        let interval =
            self.ended_of(&(name.clone(), snapshot_index.saturating_add(1))).next().transpose()?;
        let record =
            |it: VersionInterval| Some(Record { version: Version(it.version), value: it.value? });
        Ok(interval.filter(|it| it.has(snapshot_index)).and_then(record))
    }

    pub fn read_history(&self, query: &HistoryQuery) -> Result<Answer, NodeError> {
        let applied = self.applied().index;
        if let Some(txn) = self.intents.blocking_history(query) {
            return Ok(Answer::Blocked(txn));
        }
        match query {
            HistoryQuery::Get { cut: snapshot, names } => match self.snapshots.get(snapshot) {
                Some(snapshot_index) => {
                    self.values(names, |name| self.get_at(name, *snapshot_index))
                }
                None => Ok(Answer::Forgotten),
            },
            HistoryQuery::Scan { which: Intervals::At { cut: snapshot, prefix }, from, limit } => {
                let Some(&snapshot_index) = self.snapshots.get(snapshot) else {
                    return Ok(Answer::Forgotten);
                };
                let intervals =
                    merged(self.ended(&escaped(prefix), from), self.current(prefix, &from.0));
                page(intervals, (*limit, applied), |interval| interval.has(snapshot_index))
            }
            HistoryQuery::Scan { which: Intervals::OfKey, from, limit } => {
                let current =
                    self.get(&from.0)?.map(|record| current_interval(from.0.clone(), record));
                // A deletion marker from before versions were last turned off is stale if the record exists.
                let has_record = current.is_some();
                let ended = self.ended_of(from);
                let ended =
                    ended.filter(|it| !(has_record && it.as_ref().is_ok_and(|it| it.until == NOW)));
                page(ended.chain(current.map(Ok)), (*limit, applied), |_| true)
            }
            HistoryQuery::Scan { which: Intervals::Ended, from, limit } => {
                page(self.ended(&[], from), (*limit, applied), |_| true)
            }
            HistoryQuery::Settled(_) => Ok(Answer::Values(Vec::new(), applied)),
            HistoryQuery::Announced(after) => {
                let found = self.history.since(*after, &[], applied).filter(|_| *after <= applied);
                Ok(found.map_or(Answer::Forgotten, |(changes, through)| Answer::Announced {
                    changes,
                    through,
                    more: through < applied,
                }))
            }
        }
    }
}

fn current_interval(name: Bytes, Record { version, value }: Record) -> VersionInterval {
    VersionInterval {
        name,
        version: version.0,
        until: NOW,
        value: Some(value),
        ended_at: 0,
        is_in_snapshot: true,
    }
}

fn merged(
    ended: impl Iterator<Item = Result<VersionInterval, NodeError>>,
    current: impl Iterator<Item = Result<VersionInterval, NodeError>>,
) -> impl Iterator<Item = Result<VersionInterval, NodeError>> {
    let (mut ended, mut current) = (ended.peekable(), current.peekable());
    std::iter::from_fn(move || match (ended.peek(), current.peek()) {
        (Some(Ok(old)), Some(Ok(new))) if old.name > new.name => current.next(),
        (None, _) | (_, Some(Err(_))) => current.next(),
        _ => ended.next(),
    })
}

fn page(
    intervals: impl Iterator<Item = Result<VersionInterval, NodeError>>,
    (limit, applied): (u32, u64),
    is_wanted: impl Fn(&VersionInterval) -> bool,
) -> Result<Answer, NodeError> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    for (seen, interval) in intervals.enumerate() {
        let interval = interval?;
        if found.len() >= limit as usize || bytes > ANSWER_BYTES || seen >= INTERVALS_PER_SCAN {
            // A current value may be replaced before the next page, so resume at its earliest possible end.
            return Ok(Answer::Intervals(
                found,
                Some((interval.name, interval.until.min(applied + 1))),
            ));
        }
        bytes += interval.name.len() + interval.value.as_ref().map_or(0, Bytes::len);
        found.extend(is_wanted(&interval).then_some(interval));
    }
    Ok(Answer::Intervals(found, None))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};
    use weftfs_kv_core::ids::GroupId;
    use weftfs_kv_core::wire::{Changeset, Step};
    use weftfs_kv_core::{Batch, Key};

    use super::*;
    use crate::engine::LossyEngine;

    fn scan(machine: &Machine, which: Intervals) -> Vec<VersionInterval> {
        let (mut all, mut next) = (Vec::new(), Some(HistoryPosition::default()));
        while let Some(from) = next {
            let query = HistoryQuery::Scan { which: which.clone(), from, limit: 3 };
            let Answer::Intervals(page, after) = machine.read_history(&query).unwrap() else {
                panic!()
            };
            (next, _) = (after, all.extend(page));
        }
        all
    }

    fn apply(machine: &mut Machine, batch: impl Into<Changeset>, index: u64) {
        let mut changes = Changes::new();
        machine.progress.applied.index = index;
        machine
            .mutate(batch.into(), index, &mut changes)
            .and_then(|()| machine.save(changes))
            .unwrap();
    }

    #[test]
    fn a_record_that_is_replaced_between_two_pages_is_on_the_second() {
        let mut machine = Machine::open(Arc::new(LossyEngine::default()), GroupId::MAP).unwrap();
        let (mut batch, snapshot) = (Batch::default(), Bytes::from("snapshot"));
        batch.put(Key::new(0, "a"), "1").put(Key::new(0, "b"), "1");
        apply(&mut machine, batch.clone(), 1);
        let steps = vec![Step::History(Key::new(0, snapshot.clone()), HistoryChange::Snapshot)];
        apply(&mut machine, Changeset { checks: Vec::new(), steps }, 2);
        let which = Intervals::At { cut: snapshot, prefix: Bytes::new() };
        let page = |from| HistoryQuery::Scan { which: which.clone(), from, limit: 1 };
        let Ok(Answer::Intervals(_, Some(next))) =
            machine.read_history(&page(HistoryPosition::default()))
        else {
            panic!()
        };
        apply(&mut machine, batch, 3);
        let Ok(Answer::Intervals(second, _)) = machine.read_history(&page(next)) else { panic!() };
        assert_eq!((&second[0].name[..], second[0].version), (&b"b"[..], 1));
    }

    #[test]
    fn each_snapshot_stays_as_it_was_taken_through_changes_restarts_and_trimming() {
        let (engine, mut rng) = (Arc::new(LossyEngine::default()), SmallRng::seed_from_u64(1));
        let mut machine = Machine::open(engine.clone(), GroupId::MAP).unwrap();
        let (mut live, mut snapshots) = (BTreeMap::<Bytes, Bytes>::new(), BTreeMap::new());
        let name = |rng: &mut SmallRng| -> Bytes {
            (0..rng.random_range(1..4)).map(|_| [0, 1, 255][rng.random_range(0..3)]).collect()
        };
        for index in 1..1500u64 {
            let (mut batch, snapshot) =
                (Changeset::default(), Bytes::from(vec![rng.random_range(0..4)]));
            let mut change = |name, it| batch.steps.push(Step::History(Key::new(0, name), it));
            match rng.random_range(0..40) {
                0 => {
                    change(snapshot.clone(), HistoryChange::Snapshot);
                    snapshots.entry(snapshot).or_insert(live.clone());
                }
                1 => {
                    change(snapshot.clone(), HistoryChange::DropSnapshot);
                    snapshots.remove(&snapshot);
                }
                2 => {
                    let loose = scan(&machine, Intervals::Ended)
                        .into_iter()
                        .filter(|it| !it.is_in_snapshot);
                    loose.for_each(|it| change(it.name, HistoryChange::Forget(it.until)));
                }
                3 => machine = Machine::open(engine.clone(), GroupId::MAP).unwrap(),
                _ => {
                    for name in [name(&mut rng), name(&mut rng)] {
                        live.remove(&name);
                        batch.steps.push(Step::Delete(Key::new(0, name.clone())));
                        if rng.random_bool(0.6) {
                            live.insert(name.clone(), index.to_string().into());
                            batch
                                .steps
                                .push(Step::Put(Key::new(0, name), index.to_string().into()));
                        }
                    }
                }
            }
            apply(&mut machine, batch, index);

            for (snapshot, taken) in &snapshots {
                let (probe, prefix) = (name(&mut rng), name(&mut rng).slice(1..));
                let found = machine.get_at(&probe, machine.snapshots[snapshot]).unwrap();
                assert_eq!(found.map(|it| it.value).as_ref(), taken.get(&probe));
                let found =
                    scan(&machine, Intervals::At { cut: snapshot.clone(), prefix: prefix.clone() });
                let expected = taken.iter().filter(|(name, _)| name.starts_with(&prefix));
                assert!(found.iter().map(|it| (&it.name, it.value.as_ref().unwrap())).eq(expected));
            }
        }
    }
}
