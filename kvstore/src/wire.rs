//! The heads of the frames between clients and nodes, and between nodes.
//!
//! A released message never changes. A new one is a variant at the end of its enum, and its `wire`
//! method names the first wire version that has it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::disk::PutError;
use crate::ids::{GroupId, Part, PieceId, VolumeId};
use crate::map::{ClusterMap, Row};
use crate::records::{Answer, GroupMessage, GroupReport, Operation};
use crate::release::{OLDEST_WIRE, SECTIONS_WIRE};
use crate::sections::Section;
use crate::{
    BlockHash, BlockRef, ChoreStatus, EngineKind, NodeId, Release, ScrubStatus, eventual, progress,
    registers,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Ping,
    Map,
    Report,
    Records {
        map_version: u64,
        group: GroupId,
        operation: Operation,
    },
    Piece {
        map_version: u64,
        piece: PieceId,
        operation: PieceOperation,
    },
    Eventual {
        map_version: u64,
        group: GroupId,
        operation: eventual::Operation,
    },
    Register {
        map_version: u64,
        volume: VolumeId,
        operation: registers::Operation,
    },
    /// A linearizable read of one key of a keyspace. The answer's body is its blocks, if cached.
    Value {
        map_version: u64,
        group: GroupId,
        name: Bytes,
    },
    Clock,
    Footprint,
    /// Refused by a node whose map is older, as well as by one whose map is newer.
    Upkeep {
        map_version: u64,
        volume: VolumeId,
        operation: Upkeep,
    },
    Collect {
        volume: VolumeId,
        step: CollectionStep,
    },
    /// A digest of one page of a Raft replica's state, from the key `from` on. It is taken when the
    /// replica has applied entry `at`, or wherever the replica is after a second.
    Digest {
        group: GroupId,
        from: Bytes,
        at: u64,
    },
}

/// The answer to [`Request::Digest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PageDigest {
    pub applied: u64,
    pub digest: u128,
    pub size_bytes: u64,
    /// Where the next page starts, if there is one.
    pub next: Option<Bytes>,
}

/// What a collection of garbage writes into the map.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum CollectionStep {
    Begin,
    End { logical_bytes: u64 },
}

/// The most pieces that one request or answer of [`Upkeep`] names.
pub(crate) const MAX_LISTED_PIECES: usize = 4096;

/// What repair, collection and checking ask of a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Upkeep {
    /// The pieces whose hashes are from `first` to `last`.
    List { first: BlockHash, last: BlockHash },
    /// The pieces of these blocks. With `verify`, only those that pass their checksums.
    Find { blocks: Vec<BlockHash>, verify: bool },
    /// Deletes those that are stamped before `horizon`.
    Delete { pieces: Vec<(BlockHash, Part)>, horizon: u64 },
    /// A read of registers that the node may no longer be a holder of.
    Elements(registers::Operation),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub block: BlockRef,
    pub part: Part,
    pub stamp: u64,
}

impl Request {
    /// The first wire version that has it.
    pub fn wire(&self) -> u16 {
        if matches!(self, Self::Digest { .. }) { SECTIONS_WIRE } else { OLDEST_WIRE }
    }

    /// That of the map by which it was routed.
    pub fn map_version(&self) -> Option<u64> {
        match self {
            Self::Records { map_version, .. }
            | Self::Piece { map_version, .. }
            | Self::Eventual { map_version, .. }
            | Self::Register { map_version, .. }
            | Self::Upkeep { map_version, .. }
            | Self::Value { map_version, .. } => Some(*map_version),
            Self::Ping
            | Self::Map
            | Self::Report
            | Self::Clock
            | Self::Footprint
            | Self::Collect { .. }
            | Self::Digest { .. } => None,
        }
    }

    /// Its label among the metrics.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Records { .. } | Self::Eventual { .. } | Self::Value { .. } => "record",
            Self::Piece { operation: PieceOperation::Read(_), .. } => "block_read",
            Self::Piece { .. } => "block_write",
            Self::Register { .. } => "register",
            Self::Upkeep { .. } | Self::Collect { .. } | Self::Digest { .. } => "upkeep",
            Self::Ping | Self::Map | Self::Report | Self::Clock | Self::Footprint => "status",
        }
    }

    /// Clients check the limits first, so only a faulty one fails this.
    pub fn is_within_limits(&self) -> bool {
        match self {
            Self::Records { operation, .. } => operation.is_within_limits(),
            Self::Eventual { operation, .. } => operation.is_within_limits(),
            Self::Register { operation, .. } => operation.is_within_limits(),
            Self::Value { name, .. } => name.len() <= crate::MAX_KEY_BYTES,
            Self::Digest { from, .. } => from.len() <= 2 * crate::MAX_KEY_BYTES,
            Self::Piece { operation: PieceOperation::Put { block_len, .. }, .. } => {
                *block_len as usize <= crate::MAX_BLOCK_BYTES
            }
            Self::Upkeep { operation, .. } => match operation {
                Upkeep::List { .. } => true,
                Upkeep::Find { blocks, .. } => blocks.len() <= MAX_LISTED_PIECES,
                Upkeep::Delete { pieces, .. } => pieces.len() <= MAX_LISTED_PIECES,
                Upkeep::Elements(operation) => operation.is_read() && operation.is_within_limits(),
            },
            _ => true,
        }
    }

    /// Whether it or its answer may have a large body.
    pub fn is_bulky(&self) -> bool {
        matches!(
            self,
            Self::Piece { .. } | Self::Register { .. } | Self::Value { .. } | Self::Upkeep { .. }
        )
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PieceOperation {
    /// Which are held intact: this piece, and a complete copy? Those are stamped with the epoch.
    Have,
    /// The piece's bytes are the frame's body. One that `mends` a stored block is past no quota.
    Put { sums: Bytes, block_len: u32, mends: bool },
    /// The range starts at a checksum boundary.
    Read(Range<u32>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Response {
    /// The nodes that are down according to gossip.
    Pong(Vec<NodeId>),
    Done,
    /// Also the answer to a request made with an older map, which was not carried out.
    Map(Arc<ClusterMap>),
    /// The frame's body is the report's [`Sections`](crate::sections::Sections), from wire version 5 on.
    Report(NodeReport),
    Records(Answer),
    Held(Vec<Part>),
    /// The range's bytes are the frame's body.
    Piece {
        sums: Bytes,
    },
    Missing {
        has_copy: bool,
    },
    Full,
    Failed(String),
    Eventual(eventual::Answer),
    Register(registers::Answer),
    /// Microseconds since 1970.
    Clock(u64),
    Footprint {
        disk_bytes: u64,
        sent_bytes: u64,
    },
    /// In order of hash. If there are more, all those of the last hash are here.
    Listed {
        pieces: Vec<Listed>,
        more: bool,
    },
    Deleted(Usage),
    OverQuota,
    /// The request was not carried out, and will be soon: the node lacks a newer map, or its data.
    NotYet,
    Epoch(u64),
    Digest(PageDigest),
}

impl From<PutError> for Response {
    fn from(error: PutError) -> Self {
        match error {
            PutError::Disk(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Self::Full,
            PutError::Quota => Self::OverQuota,
            error => Self::Failed(error.to_string()),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    pub map_version: u64,
    pub leading: Vec<GroupReport>,
    pub disk: DiskReport,
    pub volumes: BTreeMap<VolumeId, Usage>,
    /// Its own and, by gossip, the others'.
    pub engines: BTreeMap<NodeId, EngineKind>,
    pub incarnation: u64,
    /// The moves in which it has done its part, each with the version that names it.
    pub moved: BTreeMap<Row, u64>,
    pub chores: Vec<ChoreStatus>,
    pub scrub: ScrubStatus,
    /// How many of the scrubs that were asked for it has done.
    pub scrubs: u64,
    /// The pieces and elements that it has taken over or rebuilt since it started.
    pub filled_bytes: u64,
    /// From the report's sections.
    #[serde(skip)]
    pub release: Release,
}

impl Section for Release {
    const TAG: u16 = 1;
    const VERSION: u16 = 1;
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DiskReport {
    /// Equal for nodes that share a filesystem.
    pub id: u64,
    pub free_bytes: u64,
    pub size_bytes: u64,
}

/// What one node holds of one volume's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub stored_bytes: u64,
    pub pieces: u64,
    /// Complete copies that wait to be recoded.
    pub copies: u64,
    /// The part of `stored_bytes` that those take.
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

    /// What it will come to once its copies are coded with `k` data fragments.
    pub fn coded_bytes(self, k: usize) -> u64 {
        self.stored_bytes.saturating_sub(self.copy_bytes) + self.copy_bytes / k as u64
    }
}

/// All that one node has to say to another at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: NodeId,
    pub incarnation: u64,
    pub map_version: u64,
    pub content: PeerContent,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PeerContent {
    Groups(Vec<(GroupId, GroupMessage)>),
    Gossip(Bytes),
    Map(Arc<ClusterMap>),
    Eventual(Vec<(GroupId, eventual::Message)>),
    Progress(progress::Message),
}

impl PeerContent {
    /// The first wire version that has all of it.
    pub fn wire(&self) -> u16 {
        match self {
            Self::Progress(_) => SECTIONS_WIRE,
            Self::Map(map) => map.oldest_peer_wire(),
            Self::Eventual(all) if all.iter().any(|(_, it)| it.is_repair()) => SECTIONS_WIRE,
            _ => OLDEST_WIRE,
        }
    }
}
