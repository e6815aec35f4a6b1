//! Engine-aware routing: sending a keyspace's requests to the replicas whose engines suit them.
//!
//! A write goes to the fastest writers. A read takes the value from the fastest reader, and digests from the
//! next. After a failure or a delay, the caller falls back to asking all replicas.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;
use weftfs_kv_core::wire::eventual::{Answer, MvRegister, Operation};
use weftfs_kv_core::wire::raft::Query;
use weftfs_kv_core::{EngineKind, NodeId};

use super::PartitionOp;

const HEDGE_AFTER: Duration = Duration::from_millis(250);

impl PartitionOp<'_> {
    pub(super) fn routes_by_engine(&self) -> bool {
        self.router.map().protocol(self.group.volume).is_some()
    }

    fn ranked(&mut self, rank: fn(EngineKind) -> u8) -> Vec<NodeId> {
        let (map, mut nodes) = (self.router.map(), self.candidates());
        nodes.sort_by_key(|node| rank(map.engine(*node)));
        nodes
    }

    /// The `candidates` that may be the home: those on disk and, for a keyspace, only the fastest writers.
    pub(super) fn homes(&self, mut candidates: Vec<NodeId>) -> Vec<NodeId> {
        let (map, routes_by_engine) = (self.router.map(), self.routes_by_engine());
        candidates.retain(|node| map.engine(*node).is_durable());
        let best = candidates.iter().map(|node| map.engine(*node).write_rank()).min();
        candidates.retain(|node| !routes_by_engine || Some(map.engine(*node).write_rank()) == best);
        candidates
    }

    /// Sends each node its operation. Returns the answers, or none if any call takes over `HEDGE_AFTER`.
    async fn ask_each(&mut self, asked: Vec<(NodeId, Operation)>) -> Vec<(NodeId, Answer)> {
        let op = &*self;
        let ask = async |(node, operation)| (node, op.call(node, operation).await);
        let replies = timeout(HEDGE_AFTER, join_all(asked.into_iter().map(ask))).await;
        let mut answers = Vec::new();
        for (node, reply) in replies.unwrap_or_default() {
            match reply {
                Ok(answer) => answers.push((node, answer)),
                Err(miss) => self.avoid(node, miss),
            }
        }
        answers
    }

    pub(super) async fn tell_fast_writers(
        &mut self,
        merge: &Operation,
        home: NodeId,
        wanted: usize,
    ) -> Vec<(NodeId, Answer)> {
        let others = self.ranked(EngineKind::write_rank).into_iter().filter(|node| *node != home);
        self.ask_each(others.take(wanted).map(|node| (node, merge.clone())).collect()).await
    }

    /// Reads the register from the `r` fastest readers. `None` unless they all agree on it.
    pub(super) async fn ask_fast_readers(&mut self, name: &Bytes, r: usize) -> Option<MvRegister> {
        let digests = std::iter::repeat_n(Operation::Digest(name.clone()), r - 1);
        let operations =
            [Operation::Read(Query::Get(vec![name.clone()]))].into_iter().chain(digests);
        let asked = self.ranked(EngineKind::read_rank).into_iter().zip(operations).collect();
        let mut answers = self.ask_each(asked).await.into_iter().map(|(_, answer)| answer);
        let Answer::Registers(mut one) = answers.next()? else { return None };
        let register = one.pop()?;
        let digest = Answer::Digest(register.digest(name));
        (answers.filter(|answer| *answer == digest).count() == r - 1).then_some(register)
    }
}
