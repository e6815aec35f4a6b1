//! Detects that an engine has lost writes, without relying on the engine's own recovery.
//!
//! Both disk engines mistake some damage for the end of their logs, and open without the rest. So batch n
//! also writes a **seal**, a key numbered n, and deletes seal n − 1. An engine that has every batch, in
//! order, holds exactly one seal. A batch that is missing from the middle, or is replayed out of order,
//! leaves a second seal. Batches missing from the end leave a seal below the engine's [`Mark`].

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use weftfs_kv_core::{EngineKind, NodeError};

use super::{Change, Engine, KeyRange, Pairs, keys};
use crate::marks::Mark;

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
    /// Opens the engine, and fails if it lacks a synced batch. A mark of zero accepts any contents.
    pub fn open(kind: EngineKind, path: &Path, mark: Arc<Mark>) -> Result<Self, NodeError> {
        let engine = super::open_synced(kind, path, mark.get())?;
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

    /// The number of batches ever written to the engine.
    pub fn batches(&self) -> u64 {
        self.batches.load(Ordering::Acquire)
    }

    /// Fails once any call has met damage, even if that call's caller ignored the error.
    pub fn health(&self) -> Result<(), NodeError> {
        self.damage.get().map_or(Ok(()), |what| Err(NodeError::Damaged(what.clone())))
    }

    /// Writes a sealed batch. The new seal must be the last change, where `fjall_journal` looks for it.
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
