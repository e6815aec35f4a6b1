//! What a node asks of the cluster to check its records, and to come back after it has lost writes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::eventual::{Answer, Named, Operation, Received};
use weftfs_kv_core::wire::raft::Action;
use weftfs_kv_core::wire::{Changeset, PageDigest, Request, Response};
use weftfs_kv_core::{Error, Failures, NodeError, NodeId};

use super::Client;
use crate::router::Miss;

#[doc(hidden)]
impl Client {
    /// Replaces the node `old` by one whose data folder has the incarnation `new`, unless that has
    /// been done. It returns the new node's id.
    pub async fn replace_lost_node(
        &self,
        (old, old_incarnation): (NodeId, u64),
        new: u64,
        reason: &str,
    ) -> Result<(NodeId, Arc<ClusterMap>), NodeError> {
        let (up, mut map) = (self.nodes_up().await?, self.router().map());
        if map.node_with(new).is_none() {
            map.recognises(old, old_incarnation)?;
            let replace =
                |map: &mut ClusterMap| map.add_successor(old, new, reason, |it| !up.contains(&it));
            map = self.connection.change_map(replace).await?;
        }
        Ok((map.node_with(new).ok_or(NodeError::Removed(old))?, map))
    }

    /// Merges eventual records into every on-disk replica that answers. Returns one replica that has taken
    /// them, and how far it has received the other replicas' writes.
    pub async fn hand_in(
        &self,
        group: GroupId,
        registers: Vec<Named>,
    ) -> Result<(NodeId, Received), Error> {
        let (map, deadline) = (self.router().map(), self.router().deadline());
        let operation = Operation::Merge { registers, durable: true };
        let request = Request::Eventual { map_version: map.version, group, operation };
        let mut nodes = map.slots(group.into()).to_vec();
        nodes.retain(|node| map.engine(*node).is_durable());
        let calls =
            nodes.iter().map(|it| self.router().call(*it, request.clone(), Bytes::new(), deadline));
        let mut failures = Failures::default();
        for (node, answer) in nodes.iter().zip(join_all(calls).await) {
            match answer {
                Ok((Response::Eventual(Answer::Merged(received)), _)) => {
                    return Ok((*node, received));
                }
                missed => failures.note(*node, missed.err().unwrap_or(Miss::NoReplica)),
            }
        }
        Err(Error::NoQuorum { what: group.to_string(), needed: 1, reached: 0, failures })
    }

    /// Appends a no-op entry to a group's log.
    pub async fn append_nothing(&self, group: GroupId) -> Result<(), Error> {
        self.connection
            .raft()
            .submit(group, Action::Commit(Changeset::default()), self.router().deadline())
            .await
            .map(drop)
    }

    /// A replica's digest of one page. `None` if the node is down, lacks the replica, or is too old to say.
    pub async fn page_digest(
        &self,
        node: NodeId,
        group: GroupId,
        from: Bytes,
        at: u64,
    ) -> Option<PageDigest> {
        let request = Request::Digest { group, from, at };
        match self.router().call(node, request, Bytes::new(), self.router().deadline()).await {
            Ok((Response::Digest(digest), _)) => Some(digest),
            _ => None,
        }
    }
}
