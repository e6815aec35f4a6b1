//! What a node reports about itself, for `status` and for the rebalancer.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ids::{GroupId, Part, VolumeId};
use crate::map::PlacementGroup;
use crate::sections::Section;
use crate::{EngineKind, NodeId, Release};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    pub map_version: u64,
    pub leading: Vec<GroupReport>,
    pub disk: DiskReport,
    pub volumes: BTreeMap<VolumeId, Usage>,
    /// The node's own engine, and those of the others as heard by gossip.
    pub engines: BTreeMap<NodeId, EngineKind>,
    pub incarnation: u64,
    /// The moves in which the node has done its part, each with the map version that identifies it.
    pub moved: BTreeMap<PlacementGroup, u64>,
    pub workers: Vec<WorkerStatus>,
    pub scrub: ScrubStatus,
    /// How many of the requested scrubs the node has finished.
    pub scrubs: u64,
    /// The size of the pieces and elements that the node has copied or rebuilt since it started.
    pub filled_bytes: u64,
    /// The node's release, which travels in the report's sections.
    #[serde(skip)]
    pub release: Release,
}

impl Section for Release {
    const TAG: u16 = 1;
    const VERSION: u16 = 1;
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DiskReport {
    /// Equal for nodes that share a filesystem.
    pub id: u64,
    pub free_bytes: u64,
    pub size_bytes: u64,
}

/// What one node holds of one volume's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub stored_bytes: u64,
    pub pieces: u64,
    /// Complete copies that wait to be recoded.
    pub copies: u64,
    /// The part of `stored_bytes` that is complete copies.
    pub copy_bytes: u64,
}

impl Usage {
    pub fn add(&mut self, part: Part, len: u32) {
        let copies = u64::from(part == Part::Copy);
        self.stored_bytes += u64::from(len);
        self.pieces += 1;
        self.copies += copies;
        self.copy_bytes += copies * u64::from(len);
    }

    pub fn remove(&mut self, part: Part, len: u32) {
        let copies = u64::from(part == Part::Copy);
        self.stored_bytes = self.stored_bytes.saturating_sub(len.into());
        self.pieces = self.pieces.saturating_sub(1);
        self.copies = self.copies.saturating_sub(copies);
        self.copy_bytes = self.copy_bytes.saturating_sub(copies * u64::from(len));
    }

    /// What `stored_bytes` will be once the copies are recoded with `k` data fragments.
    pub fn coded_bytes(self, k: usize) -> u64 {
        self.stored_bytes.saturating_sub(self.copy_bytes) + self.copy_bytes / k as u64
    }
}

/// A leader's view of its group, or any replica's of an eventual partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupReport {
    pub group: GroupId,
    /// How many replicas have yet to catch up.
    pub lagging: u32,
}

/// The status of a background worker that is running, or waiting to retry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// The worker's name.
    pub name: String,
    /// The number of steps done, out of `total`.
    pub done: u64,
    /// The number of steps in this run, or zero if unknown.
    pub total: u64,
    /// Why the worker's last attempt failed, if it did.
    pub obstacle: Option<String>,
}

/// The results of a node's last scrub, or of the one in progress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubStatus {
    /// How much was read.
    pub checked_bytes: u64,
    /// The number of damaged or missing pieces and elements that were repaired.
    pub mended: u64,
    /// The number that could not be rebuilt from the other nodes, plus the pages of records on which no
    /// majority of the replicas agrees.
    pub unmended: u64,
}
