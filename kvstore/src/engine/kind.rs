//! The engines that a node can be given, and what each is good at.

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Engine;
use super::fjall::FjallEngine;
use super::founding::open_whole;
use super::memory::Memory;
use super::sled::Sled;
use super::snapshots::Snapshots;
use crate::platform::simulator;
use crate::{Error, NodeError};

/// Where a node keeps its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EngineKind {
    /// A log-structured merge tree, made for writing.
    #[default]
    Fjall,
    /// A B-tree, made for reading.
    Sled,
    /// Lost when the node stops. Such a node only holds replicas of eventual keyspaces, beside
    /// those on disk.
    Memory,
}

impl EngineKind {
    pub(crate) const ALL: [Self; 3] = [Self::Fjall, Self::Sled, Self::Memory];

    /// Whether it is on disk.
    pub fn is_durable(self) -> bool {
        self != Self::Memory
    }

    /// The fastest sorts first.
    pub(crate) fn write_rank(self) -> u8 {
        [1, 2, 0][self as usize]
    }

    /// The fastest sorts first.
    pub(crate) fn read_rank(self) -> u8 {
        [2, 1, 0][self as usize]
    }

    /// Opens the engine with whatever can be read of it.
    pub(crate) fn open(self, path: &Path) -> Result<Arc<dyn Engine>, NodeError> {
        self.open_synced(path, Some(0))
    }

    /// Opens an engine that is known to have `synced` batches. With `None` it may have any number.
    pub(super) fn open_synced(
        self,
        path: &Path,
        synced: Option<u64>,
    ) -> Result<Arc<dyn Engine>, NodeError> {
        if let Some(simulator) = simulator().filter(|_| self.is_durable()) {
            return Ok(Arc::new(Snapshots::boxed(simulator.engine(path)?)));
        }
        Ok(match self {
            Self::Fjall => Arc::new(open_whole(path, synced, FjallEngine::open)?),
            Self::Sled => Arc::new(Snapshots::new(open_whole(path, synced, Sled::open)?)),
            Self::Memory => Arc::new(Snapshots::new(Memory::for_this_machine())),
        })
    }
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["fjall", "sled", "memory"][*self as usize])
    }
}

impl FromStr for EngineKind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_named = |kind: &Self| kind.to_string().eq_ignore_ascii_case(text.trim());
        let kind = Self::ALL.into_iter().find(is_named);
        kind.ok_or_else(|| Error::BadEngine(text.to_owned()))
    }
}
