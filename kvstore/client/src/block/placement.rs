//! Which nodes hold the pieces of one block, and calls to those nodes.

use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use tokio::time::{Instant, timeout};
use weftfs_kv_core::code::Layout;
use weftfs_kv_core::ids::{Part, PieceId};
use weftfs_kv_core::map::PlacementGroup;
use weftfs_kv_core::store::within;
use weftfs_kv_core::wire::{PieceOperation, Request, Response};
use weftfs_kv_core::{BlockHash, BlockRef, Error, MAX_BLOCK_BYTES, NodeId};

use super::Blocks;
use crate::router::Miss;

/// Where one block goes, by one version of the map.
pub(super) struct Placement<'a> {
    blocks: Blocks<'a>,
    hash: BlockHash,
    map_version: u64,
    deadline: Instant,
    pub layout: Layout,
    /// How many more nodes a stored block must be able to lose.
    pub tolerance: usize,
    /// How many of a block's fragments may stay missing while it still counts as fully coded.
    pub spare_fragments: usize,
    /// The node of each replica slot. Fragment i goes to the i-th, and any can hold a complete copy.
    pub holders: Vec<NodeId>,
    /// For each slot that is being moved, its previous holder.
    pub former: Vec<Option<NodeId>>,
}

impl Placement<'_> {
    pub fn piece(&self, part: Part) -> PieceId {
        PieceId { volume: self.blocks.id, hash: self.hash, part }
    }

    /// What the holder at `position` has of a block that is fully coded.
    pub fn fragment_at(&self, position: usize) -> Option<Part> {
        (position < self.layout.rows()).then_some(Part::Fragment(position as u8))
    }

    pub fn seems_up(&self, position: usize) -> bool {
        self.blocks.router.seems_up(self.holders[position])
    }

    /// The network distance to each fragment's holder.
    pub fn distances(&self) -> Vec<std::time::Duration> {
        let router = self.blocks.router;
        router.distances(&router.map(), &self.holders[..self.layout.rows()])
    }

    pub fn is_outdated(&self) -> bool {
        self.blocks.router.map().version != self.map_version
    }

    pub async fn call(
        &self,
        position: usize,
        part: Part,
        operation: PieceOperation,
        body: Bytes,
    ) -> Result<(Response, Bytes), Miss> {
        self.call_node(self.holders[position], part, operation, body).await
    }

    /// Reads from the holder or, if that lacks the piece or is unreachable, from the slot's previous holder.
    pub async fn read(
        &self,
        position: usize,
        part: Part,
        range: Range<u32>,
    ) -> Result<(Response, Bytes), Miss> {
        let read =
            |node| self.call_node(node, part, PieceOperation::Read(range.clone()), Bytes::new());
        let answer = read(self.holders[position]).await;
        let lacks =
            matches!(answer, Ok((Response::Missing { has_copy: false }, _)) | Err(Miss::Net(_)));
        let Some(former) = self.former[position].filter(|_| lacks) else { return answer };
        match read(former).await {
            Ok((Response::Missing { has_copy: false }, _)) => answer,
            earlier => earlier,
        }
    }

    /// As [`Self::read`], but gives up on a holder that is slow.
    pub async fn read_promptly(
        &self,
        position: usize,
        part: Part,
        range: Range<u32>,
    ) -> Result<(Response, Bytes), Miss> {
        let (node, pace) = (self.holders[position], self.blocks.router.pace());
        if pace.lags(node) {
            return Err(Miss::Slow);
        }
        let (start, bytes) = (Instant::now(), range.len());
        let mut read = pin!(self.read(position, part, range.clone()));
        let answer = match timeout(pace.time_limit(bytes), &mut read).await {
            Ok(answer) => answer,
            Err(_) if pace.add_laggard(node, self.tolerance) => {
                let (router, operation) = (self.blocks.router.clone(), PieceOperation::Read(range));
                let (map_version, piece, deadline) =
                    (self.map_version, self.piece(part), self.deadline);
                tokio::spawn(async move {
                    let again = Request::Piece { map_version, piece, operation };
                    let _ = router.call(node, again, Bytes::new(), deadline).await;
                    router.pace().remove_laggard(node);
                });
                Err(Miss::Slow)
            }
            Err(_) if pace.lags(node) => return Err(Miss::Slow),
            Err(_) => read.await,
        };
        if matches!(answer, Ok(_) | Err(Miss::Slow)) {
            pace.note(bytes, start.elapsed());
        }
        answer
    }

    async fn call_node(
        &self,
        node: NodeId,
        part: Part,
        operation: PieceOperation,
        body: Bytes,
    ) -> Result<(Response, Bytes), Miss> {
        let request =
            Request::Piece { map_version: self.map_version, piece: self.piece(part), operation };
        // A holder whose disk hangs still answers pings, so keep part of the timeout for trying others.
        let router = self.blocks.router;
        let deadline = self.deadline.min(Instant::now() + router.time_limit() / 3);
        router.call(node, request, body, deadline).await
    }
}

impl<'a> Blocks<'a> {
    pub(super) fn place(self, block: BlockRef, deadline: Instant) -> Result<Placement<'a>, Error> {
        within("a block", block.len as usize, MAX_BLOCK_BYTES)?;
        let map = self.router.map();
        let volume = map.volumes.get(&self.id).ok_or_else(|| self.deleted())?;
        let (code, pg) = (
            volume.info.code,
            PlacementGroup::blocks(self.id, volume.block_partition(block.hash.0[0])),
        );
        let former = map.before(pg).iter().zip(map.slots(pg));
        let former =
            former.map(|(old, new)| Some(*old).filter(|_| old != new && !map.is_removed(*old)));
        Ok(Placement {
            blocks: self,
            hash: block.hash,
            map_version: map.version,
            deadline,
            layout: Layout {
                parity: volume.rows() - code.k(),
                ..Layout::of(code, block.len as usize)
            },
            tolerance: code.m(),
            // An eventual keyspace serves with more nodes down than it may lose, so it spares no fragment.
            spare_fragments: if self.info.quorums().is_some() {
                0
            } else {
                volume.rows() - code.k() - code.m()
            },
            holders: map.slots(pg).to_vec(),
            former: former.collect(),
        })
    }
}
