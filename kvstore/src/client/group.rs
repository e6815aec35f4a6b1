//! Getting one request through to a group's leader, and numbering commands so that it is safe to
//! send them again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::eventual::Attachment;
use super::{Client, Miss, RETRY_PAUSE};
use crate::ids::GroupId;
use crate::map::ClusterMap;
use crate::records::{Action, Answer, Command, CommandId, MAX_QUERY_KEYS, Operation, Verdict};
use crate::wire::{Request, Response};
use crate::{Error, Failures, NodeId};

/// A leader that is alive answers, or steps down, well within this.
pub(super) const ATTEMPT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct GroupState {
    pub leader: Option<NodeId>,
    pub last_write: Option<Instant>,
    last_sequence: u64,
    outstanding: BTreeSet<u64>,
    /// The highest log index that an answer has reflected.
    pub seen_index: u64,
    finished: Vec<u64>,
    /// On an eventual volume, this alone is used.
    pub attachment: Arc<Attachment>,
}

/// A command's number. While it lives, the group keeps that command's result.
pub(super) struct Slot<'a> {
    client: &'a Client,
    group: GroupId,
    pub id: CommandId,
    since: u64,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.client.state(self.group, |state| state.outstanding.remove(&self.id.sequence));
    }
}

impl Slot<'_> {
    /// Returns the verdict and its log index. After any but `Applied`, nothing was changed.
    pub async fn submit(&self, action: Action, deadline: Instant) -> Result<(Verdict, u64), Error> {
        let Self { client, group, id, since } = *self;
        let (floor, finished) = client.state(group, |state| {
            let floor = state.outstanding.first().copied().unwrap_or(id.sequence);
            (floor, state.finished.split_off(state.finished.len().saturating_sub(MAX_QUERY_KEYS)))
        });
        let command = Command { id, floor, since, finished, action };
        let write = match &client.leases {
            Some(leases) => leases.operation(group, command),
            None => Operation::Write(command),
        };
        match client.ask(group, write, deadline).await? {
            (Answer::Done(verdict, index), resent) => {
                client.state(group, |state| {
                    state.seen_index = state.seen_index.max(index);
                    state.last_write = Some(Instant::now());
                });
                if verdict == Verdict::Expired && resent {
                    return Err(Error::OutcomeUnknown(group.to_string()));
                }
                Ok((verdict, index))
            }
            _ => Err(Error::OutcomeUnknown(group.to_string())),
        }
    }

    /// Lets the group forget this decision, when the next command goes there.
    pub fn mark_finished(&self) {
        self.client.state(self.group, |state| state.finished.push(self.id.sequence));
    }
}

impl Client {
    pub(super) fn replicas(map: &ClusterMap, group: GroupId) -> Result<&[NodeId], Error> {
        map.replicas(group).ok_or_else(|| Error::NoSuchVolume(format!("#{}", group.volume.0)))
    }

    pub(super) fn state<T>(&self, group: GroupId, with: impl FnOnce(&mut GroupState) -> T) -> T {
        with(self.shared.groups.lock().entry(group).or_default())
    }

    pub(super) fn slot(&self, group: GroupId) -> Slot<'_> {
        self.state(group, |state| {
            state.last_sequence += 1;
            state.outstanding.insert(state.last_sequence);
            let id = CommandId { client: self.shared.id, sequence: state.last_sequence };
            Slot { client: self, group, id, since: state.seen_index }
        })
    }

    /// Submits `action`, under a new number if the group has no memory of this client.
    pub(super) async fn submit(
        &self,
        group: GroupId,
        action: Action,
        deadline: Instant,
    ) -> Result<(Verdict, u64), Error> {
        loop {
            let result = self.slot(group).submit(action.clone(), deadline).await?;
            if result.0 != Verdict::Expired {
                return Ok(result);
            }
        }
    }

    /// The leader's answer, and whether an earlier try may have got through as well.
    pub(super) async fn ask(
        &self,
        group: GroupId,
        operation: Operation,
        deadline: Instant,
    ) -> Result<(Answer, bool), Error> {
        let request =
            |map_version| Request::Records { map_version, group, operation: operation.clone() };
        self.ask_leader(group, request, deadline).await.map(|(answer, _, resent)| (answer, resent))
    }

    /// As [`Self::ask`], for a request made from a map's version, and with the answer's body.
    pub(super) async fn ask_leader(
        &self,
        group: GroupId,
        request: impl Fn(u64) -> Request,
        deadline: Instant,
    ) -> Result<(Answer, Bytes, bool), Error> {
        let (mut unreachable, mut resent) = (Failures::default(), false);
        let mut next = self.state(group, |state| state.leader);
        let mut tried = Vec::new();
        loop {
            let map = self.map();
            let (seats, replicas) = (Self::replicas(&map, group)?, map.involved(group.into()));
            let mut candidates = next.take().into_iter().chain(replicas.iter().copied());
            let Some(node) =
                candidates.find(|node| replicas.contains(node) && !tried.contains(node))
            else {
                if self.pause(RETRY_PAUSE, deadline).await {
                    tried.clear();
                    continue;
                }
                return Err(no_leader(group, seats, unreachable));
            };
            if self.is_past(deadline) {
                return Err(no_leader(group, seats, unreachable));
            }
            tried.push(node);
            if let Some(reason) = self.shared.transport.suspicion(node) {
                unreachable.note(node, reason);
                continue;
            }
            let answer = self
                .call(
                    node,
                    request(map.version),
                    Bytes::new(),
                    deadline.min(Instant::now() + ATTEMPT),
                )
                .await;
            unreachable.clear(node);
            match answer {
                Ok((Response::Records(Answer::NotLeader(hint)), _)) => next = hint,
                Ok((Response::Records(Answer::Deposed), _)) => resent = true,
                Ok((Response::Records(answer), body)) => {
                    self.state(group, |state| state.leader = Some(node));
                    return Ok((answer, body, resent));
                }
                Err(Miss::NewMap) if self.map().version > map.version => next = tried.pop(),
                missed => {
                    resent = true;
                    unreachable.note(node, missed.err().unwrap_or(Miss::Unexpected));
                }
            }
        }
    }
}

fn no_leader(group: GroupId, replicas: &[NodeId], mut failures: Failures) -> Error {
    let reached = replicas.len().saturating_sub(failures.len());
    for node in replicas {
        failures.note_first(*node, "has no leader");
    }
    Error::NoQuorum { what: group.to_string(), needed: replicas.len() / 2 + 1, reached, failures }
}
