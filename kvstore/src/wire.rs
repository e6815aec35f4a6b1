//! The heads of the frames between clients and nodes, and between nodes.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::disk::PutError;
use crate::ids::{GroupId, Part, PieceId, VolumeId};
use crate::map::ClusterMap;
use crate::records::{Answer, GroupMessage, GroupReport, Operation};
use crate::{EngineKind, NodeId, eventual, registers};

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
        epoch: u64,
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
}

impl Request {
    /// That of the map by which it was routed.
    pub fn map_version(&self) -> Option<u64> {
        match self {
            Self::Records { map_version, .. }
            | Self::Piece { map_version, .. }
            | Self::Eventual { map_version, .. }
            | Self::Register { map_version, .. }
            | Self::Value { map_version, .. } => Some(*map_version),
            Self::Ping | Self::Map | Self::Report | Self::Clock | Self::Footprint => None,
        }
    }

    /// Clients check the limits first, so only a faulty one fails this.
    pub fn is_within_limits(&self) -> bool {
        match self {
            Self::Records { operation, .. } => operation.is_within_limits(),
            Self::Eventual { operation, .. } => operation.is_within_limits(),
            Self::Register { operation, .. } => operation.is_within_limits(),
            Self::Value { name, .. } => name.len() <= crate::MAX_KEY_BYTES,
            _ => true,
        }
    }

    /// Whether it or its answer may have a large body.
    pub fn is_bulky(&self) -> bool {
        matches!(self, Self::Piece { .. } | Self::Register { .. } | Self::Value { .. })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PieceOperation {
    /// Which are held intact: this piece, and a complete copy? Those are stamped with the epoch.
    Have,
    /// The piece's bytes are the frame's body.
    Put { sums: Bytes },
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
}

impl From<PutError> for Response {
    fn from(error: PutError) -> Self {
        match error {
            PutError::Disk(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Self::Full,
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
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DiskReport {
    /// Equal for nodes that share a filesystem.
    pub id: u64,
    pub free_bytes: u64,
}

/// What one node holds of one volume's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub stored_bytes: u64,
    /// Complete copies that wait to be recoded.
    pub copies: u64,
}

/// All that one node has to say to another at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: NodeId,
    pub map_version: u64,
    pub content: PeerContent,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PeerContent {
    Groups(Vec<(GroupId, GroupMessage)>),
    Gossip(Bytes),
    Map(Arc<ClusterMap>),
    Eventual(Vec<(GroupId, eventual::Message)>),
}
