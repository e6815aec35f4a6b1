//! Reads of a sequential volume: from any replica that has applied all that this client has seen.
//!
//! Such a volume has one partition. Sequential consistency doesn't compose: with two logs, a client
//! could see a directory's entry in one and miss its inode in the other.

use std::time::Duration;

use bytes::Bytes;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::raft::{Answer, Operation, Query};
use weftfs_kv_core::wire::{Request, Response};
use weftfs_kv_core::{Error, Failures, NodeId};

use super::Raft;
use crate::router::{Miss, NEARER, RETRY_PAUSE, replicas_of};

/// For this long after its own write a client asks the leader, as followers are likely behind.
const FOLLOWER_LAG: Duration = Duration::from_millis(20);

impl Raft<'_> {
    /// The order in which to ask the replicas. Each client prefers one replica, which spreads the load, and
    /// saves it from waiting for one replica to catch up with what it has read from another.
    fn readers(self, group: GroupId, replicas: &[NodeId]) -> Vec<NodeId> {
        let mut order = replicas.to_vec();
        order.rotate_left((self.router.id() % replicas.len() as u64) as usize);
        let primary = self.state(group, |state| {
            state.leader.filter(|_| state.last_write.is_some_and(|at| at.elapsed() < FOLLOWER_LAG))
        });
        let distances = self.router.distances(&self.router.map(), &order);
        let reach = distances.iter().min().map(|nearest| *nearest + NEARER);
        let mut order: Vec<_> = order.into_iter().zip(distances).collect();
        order.sort_by_key(|(node, far)| (Some(*node) != primary, Some(*far).max(reach)));
        order.into_iter().map(|(node, _)| node).collect()
    }

    pub(crate) async fn read_any(self, group: GroupId, query: Query) -> Result<Answer, Error> {
        let (deadline, mut failures) = (self.router.deadline(), Failures::default());
        let index = self.state(group, |state| state.seen_index);
        loop {
            let map = self.router.map();
            replicas_of(&map, group)?;
            let order = self.readers(group, &map.involved(group.into()));
            // A replica without a leader falls ever further behind, so it is accepted only in the second pass.
            for try_number in 0..2 * order.len() {
                let (node, needs_leader) =
                    (order[try_number % order.len()], try_number < order.len());
                let operation = Operation::ReadLocal { query: query.clone(), index, needs_leader };
                let request = Request::Records { map_version: map.version, group, operation };
                match self.router.call(node, request, Bytes::new(), deadline).await {
                    Ok((
                        Response::Records(answer @ (Answer::Values(_, at) | Answer::Page(_, at))),
                        _,
                    )) if at >= index => {
                        self.state(group, |state| state.seen_index = state.seen_index.max(at));
                        return Ok(answer);
                    }
                    Ok(_) => failures.note(node, Miss::Behind),
                    Err(Miss::NewMap) => break,
                    Err(miss) => failures.note(node, miss),
                }
            }
            if !self.router.pause(RETRY_PAUSE, deadline).await {
                let what = format!("reading {group}");
                return Err(Error::NoQuorum { what, needed: 1, reached: 0, failures });
            }
        }
    }
}
