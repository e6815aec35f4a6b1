//! The client's side of an eventual volume.
//!
//! For each partition it keeps to one replica, its home: the first to answer a ping. The home
//! coordinates its writes and is among those that it reads. When the home fails it takes another, and
//! first brings it the writes that it may lack, so a client always reads its own.
//!
//! A batch over several partitions is applied to one after the other. This client's other calls wait
//! meanwhile, but other clients may see a part of it, and a failure may leave one.

mod own;
mod read;
mod steer;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::time::{Instant, timeout_at};

use self::own::OwnWrites;
pub use self::read::Reach;
use super::group::ATTEMPT;
use super::{Client, Miss, RETRY_PAUSE};
use crate::eventual::{Answer, Operation};
use crate::ids::GroupId;
use crate::wire::{Request, Response};
use crate::{Error, Failures, NodeId};

/// What a client keeps of one partition.
#[derive(Default)]
pub(super) struct Attachment {
    /// Held exclusively by a batch that spans partitions.
    order: Arc<RwLock<()>>,
    home: Mutex<Option<NodeId>>,
    own: Mutex<OwnWrites>,
}

/// One call's dealings with one partition.
struct Visit<'a> {
    client: &'a Client,
    group: GroupId,
    attachment: Arc<Attachment>,
    /// Turned by the client's id, which spreads clients over replicas that are equally near.
    replicas: Vec<NodeId>,
    deadline: Instant,
    failures: Failures,
    /// Those that have failed since the last pause.
    avoided: Vec<NodeId>,
    /// Those that have lost their memory, each with the life that it named.
    refilling: BTreeMap<NodeId, u64>,
}

impl Client {
    fn turned_replicas(&self, group: GroupId) -> Result<Vec<NodeId>, Error> {
        let mut replicas = Self::replicas(&self.map(), group)?.to_vec();
        let turn = self.shared.id % replicas.len() as u64;
        replicas.rotate_left(turn as usize);
        Ok(replicas)
    }

    fn visit(&self, group: GroupId, deadline: Instant) -> Result<Visit<'_>, Error> {
        let replicas = self.turned_replicas(group)?;
        let attachment = self.state(group, |state| state.attachment.clone());
        let (failures, avoided, refilling) = Default::default();
        Ok(Visit {
            client: self,
            group,
            attachment,
            replicas,
            deadline,
            failures,
            avoided,
            refilling,
        })
    }
}

impl Visit<'_> {
    async fn lock<G>(&self, guard: impl Future<Output = G>) -> Result<G, Error> {
        timeout_at(self.deadline, guard).await.map_err(|_| Error::Contended(self.group.to_string()))
    }

    async fn call(&self, node: NodeId, operation: Operation) -> Result<Answer, Miss> {
        let (client, group) = (self.client, self.group);
        let deadline = self.deadline.min(Instant::now() + ATTEMPT);
        loop {
            let map_version = client.map().version;
            let request = Request::Eventual { map_version, group, operation: operation.clone() };
            return match client.call(node, request, Bytes::new(), deadline).await {
                Ok((Response::Eventual(Answer::NoReplica), _)) => Err(Miss::NoReplica),
                Ok((Response::Eventual(Answer::Refilling(life)), _)) => Err(Miss::Refilling(life)),
                Ok((Response::Eventual(answer), _)) => Ok(answer),
                Err(Miss::NewMap) if client.map().version > map_version => continue,
                missed => Err(missed.err().unwrap_or(Miss::Unexpected)),
            };
        }
    }

    fn avoid(&mut self, node: NodeId, miss: Miss) {
        if let Miss::Refilling(life) = miss {
            self.refilling.insert(node, life);
        }
        self.failures.note(node, miss);
        self.avoided.push(node);
    }

    /// The replicas that are worth a try now.
    fn candidates(&mut self) -> Vec<NodeId> {
        if let Ok(replicas) = self.client.turned_replicas(self.group) {
            self.replicas = replicas;
        }
        for node in self.replicas.clone() {
            if let Some(reason) = self.client.shared.transport.suspicion(node) {
                self.avoid(node, reason.into());
            }
        }
        self.replicas.iter().copied().filter(|node| !self.avoided.contains(node)).collect()
    }

    fn no_quorum(&self, needed: usize) -> Error {
        let (what, failures) = (self.group.to_string(), self.failures.clone());
        let reached = self.replicas.len().saturating_sub(failures.len());
        Error::NoQuorum { what, needed, reached, failures }
    }

    /// Waits before all replicas are tried again, or fails if there is no time for that.
    async fn pause(&mut self, needed: usize) -> Result<(), Error> {
        Client::replicas(&self.client.map(), self.group)?;
        if !self.client.pause(RETRY_PAUSE, self.deadline).await {
            return Err(self.no_quorum(needed));
        }
        self.avoided.clear();
        self.refilling.clear();
        Ok(())
    }

    /// A replica that has all this client's writes, once `needed` replicas seem up.
    async fn home(&mut self, needed: usize) -> Result<NodeId, Error> {
        loop {
            let candidates = self.candidates();
            let (up, candidates) = (candidates.len(), self.homes(candidates));
            if up < needed || candidates.is_empty() || self.client.is_past(self.deadline) {
                self.pause(needed).await?;
                continue;
            }
            let usable = |home: &Option<NodeId>| home.filter(|node| candidates.contains(node));
            let known = usable(&self.attachment.home.lock());
            let node = match known {
                Some(node) => node,
                None => {
                    let Some(nearest) = self.nearest(&candidates).await else { continue };
                    let mut home = self.attachment.home.lock();
                    let chosen = usable(&home).unwrap_or(nearest);
                    *home.insert(chosen)
                }
            };
            match self.bring_own_writes(node).await {
                Ok(()) => return Ok(node),
                Err(miss) => self.avoid(node, miss),
            }
        }
    }

    async fn nearest(&mut self, candidates: &[NodeId]) -> Option<NodeId> {
        let (client, deadline) = (self.client, self.deadline);
        let ping =
            async |node| (node, client.call(node, Request::Ping, Bytes::new(), deadline).await);
        let mut pings: FuturesUnordered<_> = candidates.iter().copied().map(ping).collect();
        while let Some((node, answer)) = pings.next().await {
            match answer {
                Ok(_) => return Some(node),
                Err(miss) => self.avoid(node, miss),
            }
        }
        None
    }

    async fn bring_own_writes(&self, node: NodeId) -> Result<(), Miss> {
        loop {
            let Some((last, registers)) = self.attachment.own.lock().lacking(node) else {
                return Ok(());
            };
            let Answer::Merged(received) =
                self.call(node, Operation::Merge { registers, durable: true }).await?
            else {
                return Err(Miss::Unexpected);
            };
            if !self.attachment.own.lock().brought(node, last, &received) {
                return Err(Miss::Behind);
            }
        }
    }

    /// Sends `operation` to every candidate but `skipped`, and returns once `wanted` have answered,
    /// or all that will.
    async fn gather(
        &mut self,
        operation: &Operation,
        skipped: &[NodeId],
        wanted: usize,
    ) -> Vec<(NodeId, Answer)> {
        let (mut answers, mut misses) = (Vec::new(), Vec::new());
        let others = self.candidates().into_iter().filter(|node| !skipped.contains(node));
        let visit = &*self;
        let ask = async |node| (node, visit.call(node, operation.clone()).await);
        let mut calls: FuturesUnordered<_> = others.map(ask).collect();
        while answers.len() < wanted
            && let Some((node, answer)) = calls.next().await
        {
            match answer {
                Ok(answer) => answers.push((node, answer)),
                Err(miss) => misses.push((node, miss)),
            }
        }
        drop(calls);
        misses.into_iter().for_each(|(node, miss)| self.avoid(node, miss));
        answers
    }
}
