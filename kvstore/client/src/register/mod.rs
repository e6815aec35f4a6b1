//! The client's side of coded, leaderless, atomic registers: TREAS-OPT, and OREAS, whose tags are times.
//!
//! Each of a key's n **holders** keeps one coded **element**, that of the highest tag it has been sent.
//! A write is complete when a quorum has its tag or a higher one on disk. `tally` has the rules by which
//! a client reads, with no I/O, and `model` checks them.

mod access;
mod clocks;
mod elements;
#[cfg(test)]
mod model;
mod stragglers;
mod tally;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::Instant;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::register::{Answer, Operation};
use weftfs_kv_core::wire::{Request, Response};
use weftfs_kv_core::{Error, Failures, KeyspaceInfo, NodeId, RegisterCode};

pub(crate) use self::access::Register;
use self::clocks::Clocks;
pub use self::elements::Salvage;
use self::stragglers::Stragglers;
use crate::router::{Miss, Partitions, RETRY_PAUSE, Router, replicas_of};

/// The registers of one keyspace.
pub struct Registers {
    router: Router,
    partitions: Partitions,
    info: KeyspaceInfo,
    code: RegisterCode,
    pub(crate) clocks: Clocks,
    stragglers: Stragglers,
}

impl Registers {
    /// Returns `None` unless the keyspace's protocol is one of registers.
    pub(crate) fn of(router: &Router, partitions: Partitions, info: &KeyspaceInfo) -> Option<Self> {
        let (code, router, info) = (info.protocol.register_code()?, router.clone(), info.clone());
        Some(Self {
            router,
            partitions,
            info,
            code,
            clocks: Clocks::default(),
            stragglers: Stragglers::new(),
        })
    }

    /// Waits for the calls that were still in flight when their quorums completed.
    pub(crate) async fn flush(&self) {
        self.stragglers.flush().await;
    }

    fn holders(&self, name: &[u8]) -> Result<Vec<NodeId>, Error> {
        let (map, group) = (self.router.map(), self.partitions.of_name(name));
        let holders = replicas_of(&map, group).map(<[_]>::to_vec);
        holders.map_err(|_| Error::NoSuchKeyspace(self.info.name.clone()))
    }

    fn bad_answer(&self) -> Error {
        Error::BadAnswer(format!("keyspace {:?}", self.info.name))
    }

    async fn ask_holder(
        &self,
        node: NodeId,
        (operation, body): (Operation, Bytes),
        deadline: Instant,
    ) -> Result<(Answer, Bytes), Miss> {
        let volume = self.partitions.volume;
        loop {
            let map_version = self.router.map().version;
            let request = Request::Register { map_version, volume, operation: operation.clone() };
            return match self.router.call(node, request, body.clone(), deadline).await {
                Ok((Response::Register(answer), bytes)) => Ok((answer, bytes)),
                Err(Miss::NewMap)
                    if self.router.map().version > map_version
                        && !self.router.map().is_deleted(volume) =>
                {
                    continue;
                }
                missed => Err(missed.err().unwrap_or(Miss::Unexpected)),
            };
        }
    }

    /// Returns a page of key names from each holder that was needed, and whether it has more. Any f+1 holders
    /// of a partition together have all its keys.
    pub(crate) async fn list(
        &self,
        prefix: &Bytes,
        from: &Bytes,
        wanted: usize,
    ) -> Result<Vec<(Vec<Bytes>, bool)>, Error> {
        let (router, id, needed) =
            (&self.router, self.partitions.volume, self.code.thresholds().witnesses());
        let list =
            Operation::List { prefix: prefix.clone(), from: from.clone(), limit: wanted as u32 };
        let deadline = router.deadline();
        loop {
            let (map, mut pages, mut failures) = (router.map(), Vec::new(), Failures::default());
            let partitions = &map
                .volumes
                .get(&id)
                .ok_or_else(|| Error::NoSuchKeyspace(self.info.name.clone()))?
                .records;
            let holders =
                map.nodes.keys().filter(|node| partitions.iter().any(|it| it.contains(node)));
            let ask = async |node| {
                (node, self.ask_holder(node, (list.clone(), Bytes::new()), deadline).await)
            };
            let mut calls: FuturesUnordered<_> = holders.copied().map(ask).collect();
            let mut heard = vec![0; partitions.len()];
            while heard.iter().any(|count| *count < needed)
                && let Some((node, answer)) = calls.next().await
            {
                match answer {
                    Ok((Answer::Names(page, more), _)) => {
                        pages.push((page, more));
                        for ((count, nodes), partition) in heard.iter_mut().zip(partitions).zip(0..)
                        {
                            let is_new = map
                                .joining(GroupId { volume: id, partition }.into(), node)
                                .is_some();
                            *count += usize::from(nodes.contains(&node) && !is_new);
                        }
                    }
                    missed => failures.note(node, missed.err().unwrap_or(Miss::Unexpected)),
                }
            }
            match heard.into_iter().min().unwrap_or(0) {
                // A node may have given up a partition before it answered.
                _ if router.map().version != map.version => {}
                reached if reached >= needed => return Ok(pages),
                _ if router.pause(RETRY_PAUSE, deadline).await => {}
                reached => {
                    return Err(Error::NoQuorum {
                        what: "a scan".to_owned(),
                        needed,
                        reached,
                        failures,
                    });
                }
            }
        }
    }
}
