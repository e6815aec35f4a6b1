//! The heads of the frames between clients and nodes, and between nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ids::{GroupId, Part, PieceId, VolumeId};
use crate::map::ClusterMap;
use crate::records::{Answer, GroupMessage, GroupReport, Operation};
use crate::{NodeId, eventual};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Ping,
    Map,
    Report,
    Records { map_version: u64, group: GroupId, operation: Operation },
    Piece { map_version: u64, epoch: u64, piece: PieceId, operation: PieceOperation },
    Eventual { map_version: u64, group: GroupId, operation: eventual::Operation },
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
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    pub map_version: u64,
    pub leading: Vec<GroupReport>,
    pub disk: DiskReport,
    pub volumes: BTreeMap<VolumeId, Usage>,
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
