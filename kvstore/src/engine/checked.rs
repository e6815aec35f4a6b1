//! Finding out that an engine has lost writes, whatever its files look like.
//!
//! Both engines on disk take some damage for the end of their logs, and open without the rest. So
//! batch n also writes a **seal**, the key of number n, and deletes that of n − 1. An engine that
//! has every batch, in order, holds exactly one seal. A batch that is missing from the middle, or
//! that is replayed out of turn, leaves a second. Batches that are missing from the end leave a
//! number below the engine's [`Mark`].

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Change, Engine, EngineKind, KeyRange, Pairs, keys};
use crate::NodeError;
use crate::disk::Mark;

pub(crate) struct Checked {
    engine: Arc<dyn Engine>,
    mark: Arc<Mark>,
    /// Held for each write, so that batches reach the engine in the order of their numbers.
    writing: Mutex<()>,
    batches: AtomicU64,
    /// The first damage that any call has met.
    damage: Arc<OnceLock<String>>,
}

fn note<T>(damage: &OnceLock<String>, outcome: Result<T, NodeError>) -> Result<T, NodeError> {
    if let Err(NodeError::Damaged(what)) = &outcome {
        damage.get_or_init(|| what.clone());
    }
    outcome
}

impl Checked {
    /// Fails if the engine lacks a batch that was synced. With a mark of zero it takes what is there.
    pub fn open(kind: EngineKind, path: &Path, mark: Arc<Mark>) -> Result<Self, NodeError> {
        let engine = kind.open_synced(path, mark.get())?;
        let number = |pair: Result<(Vec<u8>, _), _>| keys::seal_number(&pair?.0);
        let mut seals: Vec<u64> =
            engine.scan(keys::seals()).map(number).collect::<Result<_, _>>()?;
        let last = seals.pop().unwrap_or(0);
        if let Some(before) = seals.first().filter(|_| mark.get() != Some(0)) {
            let reason = format!("the record engine lacks a write after number {before}");
            return Err(NodeError::LostWrites(reason));
        }
        if kind.is_durable() {
            mark.check("the record engine", last)?;
        }
        let (writing, damage) = Default::default();
        let checked = Self { engine, mark, writing, batches: last.into(), damage };
        // After this the newest batch of the engine's own log is never below the mark.
        checked.commit(seals.into_iter().map(|it| (keys::seal(it), None)).collect())?;
        checked.sync().map(|()| checked)
    }

    /// How many batches the engine has ever taken.
    pub fn batches(&self) -> u64 {
        self.batches.load(Ordering::Acquire)
    }

    /// Fails once any call has met damage, even one whose caller could go on without its answer.
    pub fn health(&self) -> Result<(), NodeError> {
        self.damage.get().map_or(Ok(()), |what| Err(NodeError::Damaged(what.clone())))
    }

    /// The new seal is the last change, which is where fjall's journal is searched for it.
    fn commit(&self, mut changes: Vec<Change>) -> Result<(), NodeError> {
        let _alone = self.writing.lock();
        let (last, next) = (self.batches(), self.batches().wrapping_add(1));
        changes.extend([(keys::seal(last), None), (keys::seal(next), Some(Vec::new()))]);
        note(&self.damage, self.engine.write(changes))?;
        self.batches.store(next, Ordering::Release);
        Ok(())
    }
}

impl Engine for Checked {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        note(&self.damage, self.engine.get(key))
    }

    fn scan(&self, range: KeyRange) -> Pairs {
        let damage = self.damage.clone();
        Box::new(self.engine.scan(range).map(move |pair| note(&damage, pair)))
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        if changes.is_empty() { Ok(()) } else { self.commit(changes) }
    }

    fn sync(&self) -> Result<(), NodeError> {
        let written = self.batches();
        note(&self.damage, self.engine.sync())?;
        self.mark.raise(written);
        Ok(())
    }
}
