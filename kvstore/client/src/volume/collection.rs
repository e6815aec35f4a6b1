//! The store's half of garbage collection: a new **epoch**, a Bloom filter of marked blocks, and the sweep.
//!
//! Only nodes that knew the epoch before marking began are swept, and each deletes only pieces that are
//! stamped before it. So any block that is put or deduplicated against after the collection begins survives.

use std::time::Duration;

use bytes::Bytes;
use fastbloom::BloomFilter;
use futures_util::future::join_all;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::{CollectionStep, Maintenance, Request, Response};
use weftfs_kv_core::{Access, BlockHash, BlockRef, Error, Failures, NodeId};

use super::Volume;
use crate::router::{Miss, RETRY_PAUSE};

/// The Bloom filter's bits per block. About one dead block in 100,000 then survives until the next collection.
const BITS_A_BLOCK: u64 = 24;
const MARK_BITS: std::ops::RangeInclusive<u64> = 1 << 23..=1 << 29;
const MAP_WAIT: Duration = Duration::from_secs(5);

/// A garbage collection of one volume that has begun. Dropping it deletes nothing.
///
/// Before [`sweep`](Self::sweep), the caller must mark every block that was put before the collection began
/// and that anything refers to, or may come to.
pub struct Collection {
    volume: Volume,
    epoch: u64,
    nodes: Vec<NodeId>,
    skipped: Vec<NodeId>,
    marks: BloomFilter,
}

/// What a collection did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Swept {
    /// The size of the deleted pieces on all nodes.
    pub freed_bytes: u64,
    /// The nodes that were down, and keep their garbage until a later collection.
    pub skipped: Vec<NodeId>,
}

impl Volume {
    /// Fails unless the credential allows collecting garbage.
    pub fn may_collect(&self) -> Result<(), Error> {
        self.router().require(self.id(), Access::Admin, "collecting garbage")
    }

    /// Writes a step of the collection into the map, and returns the resulting epoch. A client that may not
    /// change the map asks a node to do it.
    #[doc(hidden)]
    pub async fn record_step(&self, step: CollectionStep) -> Result<u64, Error> {
        self.may_collect()?;
        let (router, mut failures) = (self.router(), Failures::default());
        if router.is_owner() {
            let change = |map: &mut ClusterMap| {
                let volume =
                    map.volumes.get_mut(&self.id()).ok_or_else(|| self.blocks().deleted())?;
                match step {
                    CollectionStep::Begin => {
                        volume.epoch = volume.epoch.max(now_micros() / 1000).saturating_add(1)
                    }
                    CollectionStep::End { logical_bytes } => {
                        volume.logical_bytes = Some(logical_bytes)
                    }
                }
                Ok(())
            };
            return Ok(self.connection.change_map(change).await?.volumes[&self.id()].epoch);
        }
        for node in router.map().nodes.keys() {
            let request = Request::Collect { volume: self.id(), step };
            match router.call(*node, request, Bytes::new(), router.deadline()).await {
                Ok((Response::Epoch(epoch), _)) => {
                    return self.connection.read_map().await.map(|_| epoch);
                }
                missed => failures.note(*node, missed.err().unwrap_or(Miss::Unexpected)),
            }
        }
        Err(Error::Unreachable(failures))
    }

    /// Begins a collection, under a new epoch.
    pub async fn begin_collection(&self) -> Result<Collection, Error> {
        let (epoch, map) = (self.record_step(CollectionStep::Begin).await?, self.router().map());
        let start = tokio::time::Instant::now();
        let reports = loop {
            let reports = self.router().answered_reports().await;
            if reports.values().all(|it| it.map_version >= map.version)
                || start.elapsed() > MAP_WAIT
            {
                break reports;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        };
        // A node answers a listing only once the thread that stamps pieces has the new map.
        let confirm = async |node: NodeId| {
            (node, self.blocks().list_on(node, BlockHash::FIRST, BlockHash::FIRST).await.is_ok())
        };
        let (mut nodes, mut skipped) = (Vec::new(), Vec::new());
        let holders =
            map.nodes.keys().filter(|it| map.engine(**it).is_durable() && !map.is_removed(**it));
        for (node, has_epoch) in join_all(holders.copied().map(confirm)).await {
            if has_epoch { &mut nodes } else { &mut skipped }.push(node);
        }
        let usage = reports.values().filter_map(|report| report.volumes.get(&self.id()));
        let pieces = usage.fold(0u64, |sum, it| sum.saturating_add(it.pieces));
        let blocks = pieces / (self.info.code.m() as u64 + 1);
        let bits = blocks.saturating_mul(BITS_A_BLOCK).clamp(*MARK_BITS.start(), *MARK_BITS.end());
        let marks = BloomFilter::with_num_bits(bits as usize)
            .seed(&self.router().unique().into())
            .hashes((bits / blocks.max(1) * 2 / 3).clamp(1, 12) as u32);
        Ok(Collection { volume: self.clone(), epoch, nodes, skipped, marks })
    }
}

impl Collection {
    /// The collection's epoch, which is higher than that of any earlier collection of the volume.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Marks a block as live, so that the sweep keeps it.
    pub fn mark(&mut self, block: BlockRef) {
        self.marks.insert(&block.hash);
    }

    /// Deletes the unmarked blocks, except those stored within `grace` before the collection began.
    /// `logical_bytes` is recorded for `status`, and `progress` is told how many of 256 steps are done.
    pub async fn sweep(
        self,
        grace: Duration,
        logical_bytes: u64,
        progress: impl Fn(u64),
    ) -> Result<Swept, Error> {
        let horizon = self.epoch.saturating_sub(grace.as_millis().try_into().unwrap_or(u64::MAX));
        let sweeps = self.nodes.iter().map(|node| {
            let progress = |done| {
                if *node == self.nodes[0] {
                    progress(done);
                }
            };
            self.sweep_node(*node, horizon, progress)
        });
        let mut swept = Swept { freed_bytes: 0, skipped: self.skipped.clone() };
        for (node, (freed_bytes, is_complete)) in self.nodes.iter().zip(join_all(sweeps).await) {
            swept.freed_bytes += freed_bytes;
            swept.skipped.extend((!is_complete).then_some(*node));
        }
        let (router, id) = (self.volume.router(), self.volume.id());
        if router.map().volumes.get(&id).is_some_and(|it| it.logical_bytes != Some(logical_bytes)) {
            self.volume.record_step(CollectionStep::End { logical_bytes }).await?;
        }
        Ok(swept)
    }

    /// Sweeps one node. Returns the bytes freed, and whether the sweep reached the end.
    async fn sweep_node(&self, node: NodeId, horizon: u64, progress: impl Fn(u64)) -> (u64, bool) {
        let (volume, mut next, mut freed_bytes) = (&self.volume, Some(BlockHash::FIRST), 0u64);
        while let Some(first) = next {
            progress(first.0[0].into());
            let Ok((mut page, more)) = volume.blocks().list_on(node, first, BlockHash::LAST).await
            else {
                return (freed_bytes, false);
            };
            next = page.last().filter(|_| more).and_then(|last| last.block.hash.next());
            page.retain(|it| it.stamp < horizon && !self.marks.contains(&it.block.hash));
            if page.is_empty() {
                continue;
            }
            let pieces = page.iter().map(|it| (it.block.hash, it.part)).collect();
            let answer = volume.router().maintenance(
                node,
                volume.id(),
                Maintenance::Delete { pieces, horizon },
            );
            match answer.await.map(|(response, _)| response) {
                Ok(Response::Deleted(freed)) => {
                    freed_bytes = freed_bytes.saturating_add(freed.stored_bytes)
                }
                Ok(_) | Err::<_, Miss>(_) => return (freed_bytes, false),
            }
        }
        (freed_bytes, true)
    }
}
