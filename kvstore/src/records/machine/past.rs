//! Keeping and finding the values that records had before. [`crate::past`] has the design.
//!
//! One is kept under its name and the index at which its life ended. So the value at any index is one
//! seek away, however many there are.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{ANSWER_BYTES, Changes, Machine, Space};
use crate::encoding::encode;
use crate::engine::{keys, parse};
use crate::past::{Life, Lives, NOW, PastChange, PastQuery, Place};
use crate::records::command::Answer;
use crate::{NodeError, Record, Version};

/// A scan ends after this many lives, whether they were wanted or not.
const LIVES_A_SCAN: usize = 2048;

#[derive(Serialize, Deserialize)]
struct Kept {
    version: u64,
    ended_at: u64,
    value: Option<Bytes>,
}

/// Keeps the order and the prefixes of names, whatever follows.
fn escaped(name: &[u8]) -> Vec<u8> {
    name.iter().flat_map(|byte| [*byte, 1].into_iter().take(1 + usize::from(*byte == 0))).collect()
}

fn placed(name: &[u8], until: u64) -> Vec<u8> {
    [&escaped(name)[..], &[0, 0], &until.to_be_bytes()].concat()
}

fn place_of(key: &[u8]) -> Option<Place> {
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

impl Life {
    fn has(&self, index: u64) -> bool {
        (self.version..self.until).contains(&index)
    }
}

impl Machine {
    fn past_key(&self, name: &[u8], until: u64) -> Vec<u8> {
        self.key(Space::Past, &placed(name, until))
    }

    fn keeps_all(&self) -> bool {
        self.last_cut == Some(NOW)
    }

    pub(super) fn change_past(
        &mut self,
        name: &Bytes,
        change: PastChange,
        index: u64,
        changes: &mut Changes,
    ) {
        let cut = match change {
            // One that is there stays, as moving it would do away with it.
            PastChange::Cut => Some(self.cuts.get(name).copied().unwrap_or(index)),
            PastChange::CutAll => Some(NOW),
            PastChange::Uncut => None,
            PastChange::Forget(until) => {
                return drop(changes.insert(self.past_key(name, until), None));
            }
            PastChange::Time(_) => return,
        };
        self.cuts.remove(name);
        self.cuts.extend(cut.map(|cut| (name.clone(), cut)));
        self.last_cut = self.cuts.values().max().copied();
        changes.insert(self.key(Space::Cut, &encode(name)), cut.as_ref().map(encode));
    }

    /// Before the record `name` is replaced, or with `is_deleted` removed, at `index`.
    pub(super) fn keep(
        &self,
        name: &[u8],
        is_deleted: bool,
        (index, ended_at): (u64, u64),
        changes: &mut Changes,
    ) -> Result<(), NodeError> {
        let Some(last_cut) = self.last_cut else { return Ok(()) };
        // Only the first change of a batch meets a value that anyone could have seen.
        if changes.contains_key(&self.key(Space::Record, name)) {
            return Ok(());
        }
        let deletion = self.past_key(name, NOW);
        let old = match self.get(name)? {
            Some(Record { version, value }) if version.0 <= last_cut => (version.0, Some(value)),
            None if self.keeps_all() && !is_deleted => {
                let Some(Kept { version, .. }) = self.engine.load(&deletion)? else {
                    return Ok(());
                };
                (version, None)
            }
            _ => return Ok(()),
        };
        let kept = Kept { version: old.0, ended_at, value: old.1 };
        changes.insert(self.past_key(name, index), Some(encode(&kept)));
        if self.keeps_all() {
            let kept = Kept { version: index, ended_at, value: None };
            changes.insert(deletion, is_deleted.then(|| encode(&kept)));
        }
        Ok(())
    }

    /// From `from` on, those that have ended or are deletions, and have `prefix` in their keys.
    fn ended(
        &self,
        prefix: &[u8],
        from: &Place,
    ) -> impl Iterator<Item = Result<Life, NodeError>> + use<'_> {
        let mut range = keys::with_prefix(self.key(Space::Past, prefix));
        let name_at = range.start.len() - prefix.len();
        range.start = range.start.max(self.past_key(&from.0, from.1));
        self.engine.scan(range).map(move |pair| {
            let (key, kept) = pair?;
            let damaged = || NodeError::Damaged("a key in the record engine".to_owned());
            let (name, until) = place_of(&key[name_at..]).ok_or_else(damaged)?;
            let Kept { version, ended_at, value } = parse(&kept)?;
            let is_cut =
                self.keeps_all() || self.cuts.values().any(|it| (version..until).contains(it));
            Ok(Life { name, version, until, value, ended_at, is_cut })
        })
    }

    fn ended_of(&self, from: &Place) -> impl Iterator<Item = Result<Life, NodeError>> + use<'_> {
        self.ended(&[&escaped(&from.0)[..], &[0, 0]].concat(), from)
    }

    fn living(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<Life, NodeError>> + use<> {
        let mut range = keys::with_prefix(self.key(Space::Record, prefix));
        let name_at = range.start.len() - prefix.len();
        range.start = range.start.max(self.key(Space::Record, from));
        self.engine.scan(range).map(move |pair| {
            let (key, record) = pair?;
            Ok(alive(Bytes::from(key).slice(name_at..), parse(&record)?))
        })
    }

    fn get_at(&self, name: &Bytes, cut: u64) -> Result<Option<Record>, NodeError> {
        if let Some(record) = self.get(name)?.filter(|it| it.version.0 <= cut) {
            return Ok(Some(record));
        }
        let life = self.ended_of(&(name.clone(), cut.saturating_add(1))).next().transpose()?;
        let record = |it: Life| Some(Record { version: Version(it.version), value: it.value? });
        Ok(life.filter(|it| it.has(cut)).and_then(record))
    }

    pub fn recall(&self, query: &PastQuery) -> Result<Answer, NodeError> {
        let applied = self.applied().index;
        if let Some(txn) = self.intents.blocking_recall(query) {
            return Ok(Answer::Blocked(txn));
        }
        match query {
            PastQuery::Get { cut, names } => match self.cuts.get(cut) {
                Some(cut) => self.values(names, |name| self.get_at(name, *cut)),
                None => Ok(Answer::Forgotten),
            },
            PastQuery::Scan { which: Lives::At { cut, prefix }, from, limit } => {
                let Some(&cut) = self.cuts.get(cut) else { return Ok(Answer::Forgotten) };
                let lives =
                    merged(self.ended(&escaped(prefix), from), self.living(prefix, &from.0));
                page(lives, (*limit, applied), |life| life.has(cut))
            }
            PastQuery::Scan { which: Lives::OfKey, from, limit } => {
                let living = self.get(&from.0)?.map(|record| alive(from.0.clone(), record));
                // A deletion from before versions were last turned off is no longer the end.
                let has_record = living.is_some();
                let ended = self.ended_of(from);
                let ended =
                    ended.filter(|it| !(has_record && it.as_ref().is_ok_and(|it| it.until == NOW)));
                page(ended.chain(living.map(Ok)), (*limit, applied), |_| true)
            }
            PastQuery::Scan { which: Lives::Ended, from, limit } => {
                page(self.ended(&[], from), (*limit, applied), |_| true)
            }
            PastQuery::Settled(_) => Ok(Answer::Values(Vec::new(), applied)),
            PastQuery::Announced(after) => {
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

fn alive(name: Bytes, Record { version, value }: Record) -> Life {
    Life { name, version: version.0, until: NOW, value: Some(value), ended_at: 0, is_cut: true }
}

fn merged(
    ended: impl Iterator<Item = Result<Life, NodeError>>,
    living: impl Iterator<Item = Result<Life, NodeError>>,
) -> impl Iterator<Item = Result<Life, NodeError>> {
    let (mut ended, mut living) = (ended.peekable(), living.peekable());
    std::iter::from_fn(move || match (ended.peek(), living.peek()) {
        (Some(Ok(old)), Some(Ok(new))) if old.name > new.name => living.next(),
        (None, _) | (_, Some(Err(_))) => living.next(),
        _ => ended.next(),
    })
}

fn page(
    lives: impl Iterator<Item = Result<Life, NodeError>>,
    (limit, applied): (u32, u64),
    is_wanted: impl Fn(&Life) -> bool,
) -> Result<Answer, NodeError> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    for (seen, life) in lives.enumerate() {
        let life = life?;
        if found.len() >= limit as usize || bytes > ANSWER_BYTES || seen >= LIVES_A_SCAN {
            // One that goes on may have ended by the next page.
            return Ok(Answer::Lives(found, Some((life.name, life.until.min(applied + 1)))));
        }
        bytes += life.name.len() + life.value.as_ref().map_or(0, Bytes::len);
        found.extend(is_wanted(&life).then_some(life));
    }
    Ok(Answer::Lives(found, None))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::engine::LossyEngine;
    use crate::ids::GroupId;
    use crate::{Batch, Key, Mutation};

    fn scan(machine: &Machine, which: Lives) -> Vec<Life> {
        let (mut all, mut next) = (Vec::new(), Some(Place::default()));
        while let Some(from) = next {
            let query = PastQuery::Scan { which: which.clone(), from, limit: 3 };
            let Answer::Lives(page, after) = machine.recall(&query).unwrap() else { panic!() };
            (next, _) = (after, all.extend(page));
        }
        all
    }

    fn apply(machine: &mut Machine, batch: Batch, index: u64) {
        let mut changes = Changes::new();
        machine.progress.applied.index = index;
        machine.mutate(batch, index, &mut changes).and_then(|()| machine.save(changes)).unwrap();
    }

    #[test]
    fn a_record_that_is_replaced_between_two_pages_is_on_the_second() {
        let mut machine = Machine::open(Arc::new(LossyEngine::default()), GroupId::MAP).unwrap();
        let (mut batch, cut) = (Batch::default(), Bytes::from("cut"));
        batch.put(Key::new(0, "a"), "1").put(Key::new(0, "b"), "1");
        apply(&mut machine, batch.clone(), 1);
        let mutations = vec![Mutation::Past(Key::new(0, cut.clone()), PastChange::Cut)];
        apply(&mut machine, Batch { mutations, ..Batch::default() }, 2);
        let which = Lives::At { cut, prefix: Bytes::new() };
        let page = |from| PastQuery::Scan { which: which.clone(), from, limit: 1 };
        let Ok(Answer::Lives(_, Some(next))) = machine.recall(&page(Place::default())) else {
            panic!()
        };
        apply(&mut machine, batch, 3);
        let Ok(Answer::Lives(second, _)) = machine.recall(&page(next)) else { panic!() };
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
            let (mut batch, cut) = (Batch::default(), Bytes::from(vec![rng.random_range(0..4)]));
            let mut change = |name, it| batch.mutations.push(Mutation::Past(Key::new(0, name), it));
            match rng.random_range(0..40) {
                0 => {
                    (
                        change(cut.clone(), PastChange::Cut),
                        _ = snapshots.entry(cut).or_insert(live.clone()),
                    )
                        .0
                }
                1 => (change(cut.clone(), PastChange::Uncut), _ = snapshots.remove(&cut)).0,
                2 => {
                    let loose = scan(&machine, Lives::Ended).into_iter().filter(|it| !it.is_cut);
                    loose.for_each(|it| change(it.name, PastChange::Forget(it.until)));
                }
                3 => machine = Machine::open(engine.clone(), GroupId::MAP).unwrap(),
                _ => {
                    for name in [name(&mut rng), name(&mut rng)] {
                        live.remove(&name);
                        batch.delete(Key::new(0, name.clone()));
                        if rng.random_bool(0.6) {
                            live.insert(name.clone(), index.to_string().into());
                            batch.put(Key::new(0, name), index.to_string());
                        }
                    }
                }
            }
            apply(&mut machine, batch, index);

            for (cut, taken) in &snapshots {
                let (probe, prefix) = (name(&mut rng), name(&mut rng).slice(1..));
                let found = machine.get_at(&probe, machine.cuts[cut]).unwrap();
                assert_eq!(found.map(|it| it.value).as_ref(), taken.get(&probe));
                let found = scan(&machine, Lives::At { cut: cut.clone(), prefix: prefix.clone() });
                let expected = taken.iter().filter(|(name, _)| name.starts_with(&prefix));
                assert!(found.iter().map(|it| (&it.name, it.value.as_ref().unwrap())).eq(expected));
            }
        }
    }
}
