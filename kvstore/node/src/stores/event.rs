//! What the connections and the storage threads send to the task that drives the node.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc::UnboundedSender;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::Responder;
use weftfs_kv_core::wire::Envelope;
use weftfs_kv_core::wire::eventual::Message;
use weftfs_kv_core::wire::raft::Operation;
use weftfs_kv_core::{NodeError, NodeId};

use crate::progress::ProgressLog;

/// The queue of events is bounded by admission. An event either holds a [`Responder`], which keeps its
/// request's room in its connection and in the node's budget, or reports on a job that was queued before.
pub(crate) enum Event {
    Ping(Responder),
    /// A request for the node's report, with the wire version of the connection.
    Report(u16, Responder),
    Digest(GroupId, Bytes, u64, Responder),
    Records(GroupId, Operation, Responder),
    Value(GroupId, Bytes, Responder),
    Peer(Envelope, Responder),
    /// Outgoing messages of the eventual replicas, with the map version that they were made under. They are
    /// bounded because a replica stops pushing to a node that is slow to answer.
    Eventual(u64, BTreeMap<NodeId, Vec<(GroupId, Message)>>),
    /// A map that is known to be committed.
    Map(Arc<ClusterMap>),
    Persisted(u64),
    Saved(ProgressLog),
    Failed(NodeError),
}

impl Event {
    /// Passes on how a thread's job went, and returns whether the thread is to go on.
    pub fn report(events: &UnboundedSender<Self>, outcome: Result<Self, NodeError>) -> bool {
        let is_healthy = outcome.is_ok();
        events.send(outcome.unwrap_or_else(Self::Failed)).is_ok() && is_healthy
    }
}
