//! How far a node's background work has come, kept in its engine.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::scrub::ScrubProgress;
use crate::NodeError;
use crate::encoding::encode;
use crate::engine::{Engine, keys};
use crate::map::Row;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::node) struct Entries {
    /// The moves whose data this node has taken over, each with the version that names it.
    pub filled: BTreeMap<Row, u64>,
    pub scrub: ScrubProgress,
}

pub(in crate::node) struct Logbook {
    engine: Arc<dyn Engine>,
    entries: Mutex<Entries>,
}

impl Logbook {
    pub fn open(engine: Arc<dyn Engine>) -> Result<Self, NodeError> {
        let entries = Mutex::new(engine.load(&keys::logbook())?.unwrap_or_default());
        Ok(Self { engine, entries })
    }

    pub fn read<T>(&self, read: impl FnOnce(&Entries) -> T) -> T {
        read(&self.entries.lock())
    }

    /// It is not synced. What a crash takes back is done again.
    pub fn write(&self, change: impl FnOnce(&mut Entries)) -> Result<(), NodeError> {
        let mut entries = self.entries.lock();
        change(&mut entries);
        self.engine.write(vec![(keys::logbook(), Some(encode(&*entries)))])
    }
}
