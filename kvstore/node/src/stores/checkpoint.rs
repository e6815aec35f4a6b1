//! The saved progress of a node's background workers, kept in its engine.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::map::PlacementGroup;
use weftfs_kv_core::{NodeError, ScrubStatus};

use crate::engine::{Engine, keys};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Entries {
    /// The moves whose data this node has copied, each with the map version that identifies it.
    pub filled: BTreeMap<PlacementGroup, u64>,
    pub scrub: ScrubProgress,
}

pub(crate) struct Checkpoint {
    engine: Arc<dyn Engine>,
    entries: Mutex<Entries>,
}

impl Checkpoint {
    pub fn open(engine: Arc<dyn Engine>) -> Result<Self, NodeError> {
        let entries = Mutex::new(engine.load(&keys::checkpoint())?.unwrap_or_default());
        Ok(Self { engine, entries })
    }

    pub fn read<T>(&self, read: impl FnOnce(&Entries) -> T) -> T {
        read(&self.entries.lock())
    }

    /// Changes and stores the checkpoint without a sync. Work whose record a crash loses is done again.
    pub fn write(&self, change: impl FnOnce(&mut Entries)) -> Result<(), NodeError> {
        let mut entries = self.entries.lock();
        change(&mut entries);
        self.engine.write(vec![(keys::checkpoint(), Some(encode(&*entries)))])
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ScrubProgress {
    pub status: ScrubStatus,
    /// The map's count of scrubs when the last finished one began.
    pub scrubs: u64,
    /// When the last scrub finished, or when the node first ran if none has.
    pub finished_micros: u64,
    /// For a scrub in progress, the map's count of scrubs and the last placement group that it finished.
    pub current: Option<(u64, Option<PlacementGroup>)>,
}
