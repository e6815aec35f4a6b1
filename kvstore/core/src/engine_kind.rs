//! The engines that a node can be given, and what each is good at.

use std::fmt;

use serde::{Deserialize, Serialize};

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
    /// Records are lost when the node stops. Such a node only holds replicas of eventual keyspaces, alongside
    /// replicas on disk.
    Memory,
}

impl EngineKind {
    #[doc(hidden)]
    pub const ALL: [Self; 3] = [Self::Fjall, Self::Sled, Self::Memory];

    /// Whether the engine stores its records on disk.
    pub fn is_durable(self) -> bool {
        self != Self::Memory
    }

    /// The engine's rank by write speed. The fastest has the lowest.
    #[doc(hidden)]
    pub fn write_rank(self) -> u8 {
        [1, 2, 0][self as usize]
    }

    /// The engine's rank by read speed. The fastest has the lowest.
    #[doc(hidden)]
    pub fn read_rank(self) -> u8 {
        [2, 1, 0][self as usize]
    }
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["fjall", "sled", "memory"][*self as usize])
    }
}
