//! What a node asks of the cluster to check its records, and to come back after it has lost writes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::{Client, Miss};
use crate::eventual::{Answer, Named, Operation, Received};
use crate::ids::GroupId;
use crate::map::ClusterMap;
use crate::records::Action;
use crate::wire::{PageDigest, Request, Response};
use crate::{Batch, Error, Failures, NodeError, NodeId};

impl Client {
    /// Replaces the node `old` by one whose data folder has the incarnation `new`, unless that has
    /// been done. It returns the new node's id.
    pub(crate) async fn replace_lost_node(
        &self,
        (old, old_incarnation): (NodeId, u64),
        new: u64,
        reason: &str,
    ) -> Result<(NodeId, Arc<ClusterMap>), NodeError> {
        let (up, mut map) = (self.nodes_up().await?, self.map());
        if map.node_with(new).is_none() {
            map.recognises(old, old_incarnation)?;
            let replace =
                |map: &mut ClusterMap| map.add_successor(old, new, reason, |it| !up.contains(&it));
            map = self.change_map(replace).await?;
        }
        Ok((map.node_with(new).ok_or(NodeError::Removed(old))?, map))
    }

    /// Gives eventual records to each replica that answers. It returns one on disk that has taken
    /// them, with how far that has the others' writes.
    pub(crate) async fn hand_in(
        &self,
        group: GroupId,
        registers: Vec<Named>,
    ) -> Result<(NodeId, Received), Error> {
        let (map, deadline) = (self.map(), self.deadline());
        let operation = Operation::Merge { registers, durable: true };
        let request = Request::Eventual { map_version: map.version, group, operation };
        let mut nodes = map.seats(group.into()).to_vec();
        nodes.retain(|node| map.engine(*node).is_durable());
        let calls = nodes.iter().map(|it| self.call(*it, request.clone(), Bytes::new(), deadline));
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

    /// Adds an entry that changes no record to a group's log.
    pub(crate) async fn append_nothing(&self, group: GroupId) -> Result<(), Error> {
        self.submit(group, Action::Commit(Batch::default()), self.deadline()).await.map(drop)
    }

    /// `None` if the node is down, has no such replica, or runs a release that can't say.
    pub(crate) async fn page_digest(
        &self,
        node: NodeId,
        group: GroupId,
        from: Bytes,
        at: u64,
    ) -> Option<PageDigest> {
        let request = Request::Digest { group, from, at };
        match self.call(node, request, Bytes::new(), self.deadline()).await {
            Ok((Response::Digest(digest), _)) => Some(digest),
            _ => None,
        }
    }
}
