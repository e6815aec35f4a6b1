//! Asking the replicas of a keyspace whose engines suit the request.
//!
//! A write goes to those that write fast, and a read takes the value from the one that reads fastest
//! and digests from the next. Whatever goes wrong or takes long is left to the way that asks all.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::Visit;
use crate::eventual::{Answer, Operation, Register};
use crate::records::Query;
use crate::{EngineKind, NodeId};

const HEDGE_AFTER: Duration = Duration::from_millis(250);

impl Visit<'_> {
    pub(super) fn is_steered(&self) -> bool {
        self.client.map().protocol(self.group.volume).is_some()
    }

    fn ranked(&mut self, rank: fn(EngineKind) -> u8) -> Vec<NodeId> {
        let (map, mut nodes) = (self.client.map(), self.candidates());
        nodes.sort_by_key(|node| rank(map.engine(*node)));
        nodes
    }

    /// Those of `candidates` that may coordinate. A volume's clients go by distance alone.
    pub(super) fn homes(&self, mut candidates: Vec<NodeId>) -> Vec<NodeId> {
        let (map, is_steered) = (self.client.map(), self.is_steered());
        candidates.retain(|node| map.engine(*node).is_durable());
        let best = candidates.iter().map(|node| map.engine(*node).write_rank()).min();
        candidates.retain(|node| !is_steered || Some(map.engine(*node).write_rank()) == best);
        candidates
    }

    /// The answers that came in time, if all did.
    async fn ask_each(&mut self, asked: Vec<(NodeId, Operation)>) -> Vec<(NodeId, Answer)> {
        let visit = &*self;
        let ask = async |(node, operation)| (node, visit.call(node, operation).await);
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

    /// The register, if `r` replicas agree on it.
    pub(super) async fn ask_fast_readers(&mut self, name: &Bytes, r: usize) -> Option<Register> {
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
