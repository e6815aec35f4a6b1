//! Filling and scrubbing the pieces of this node's replica slot in a block partition.
//!
//! The blocks to check come from the listings of the partition's nodes. A missing or damaged piece is copied
//! from a node that has it. Otherwise it is rebuilt from the block, which is read from the other nodes and
//! checked against its hash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use weftfs_kv_client::{Volume, WorkerError};
use weftfs_kv_core::ids::{Part, PieceId};
use weftfs_kv_core::map::PlacementGroup;
use weftfs_kv_core::wire::Listed;
use weftfs_kv_core::{BlockHash, Error, Failures, NodeId, NodeState, checksum};

use super::NodeContext;
use crate::block::Put;

const BLOCKS_AT_ONCE: usize = 4;
/// The minimum that a piece is charged to the throttle, as it costs a seek.
const PIECE_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// Taking over a replica slot. It fails unless all the slot's data arrives.
    Fill,
    /// Checking a replica slot. Each byte counts this many times against the throttle.
    Scrub(u64),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    pub checked_bytes: u64,
    pub repaired: u64,
    /// Items that are damaged here, and that the other nodes can't rebuild.
    pub unrepaired: u64,
}

impl std::ops::AddAssign for Findings {
    fn add_assign(&mut self, more: Self) {
        self.checked_bytes += more.checked_bytes;
        self.repaired += more.repaired;
        self.unrepaired += more.unrepaired;
    }
}

struct SlotRepair<'a> {
    context: &'a NodeContext,
    volume: Volume,
    pg: PlacementGroup,
    slot: usize,
    purpose: Purpose,
}

type Holdings = Vec<(NodeId, Listed)>;

pub(super) async fn repair(
    context: &NodeContext,
    pg: PlacementGroup,
    purpose: Purpose,
) -> Result<Findings, WorkerError> {
    let (map, mut findings) = (context.map(), Findings::default());
    let (Some(slot), Some(volume)) = (map.slot_of(pg, context.me), map.volumes.get(&pg.volume))
    else {
        return Ok(findings);
    };
    let slot = SlotRepair {
        context,
        volume: context.client().volume_by_id(pg.volume)?,
        pg,
        slot,
        purpose,
    };
    for byte in (0..=u8::MAX).filter(|byte| volume.block_partition(*byte) == pg.partition) {
        let (first, last) = BlockHash::starting_with(byte);
        let mut next = Some(first);
        while let Some(first) = next.filter(|first| *first <= last) {
            let (blocks, silent);
            (blocks, silent, next) = slot.list(first, last).await?;
            let repairs = blocks.into_values().map(|holdings| slot.repair_block(holdings, &silent));
            let mut repairs = stream::iter(repairs).buffer_unordered(BLOCKS_AT_ONCE);
            while let Some(found) = repairs.next().await {
                findings += found?;
            }
        }
    }
    Ok(findings)
}

impl SlotRepair<'_> {
    /// Whether the listing may be incomplete, and a retry could help. With up to m slots unheard, every
    /// stored block can still be read from the others.
    fn may_be_incomplete(&self, silent: &Failures) -> bool {
        let map = self.context.map();
        let unheard = map.lost_slots(self.pg, |node| silent.has(node) || map.is_removed(node));
        silent.count() > 0 && unheard > self.volume.info().code.m()
    }

    /// Lists which node has which pieces for the first page of blocks in a range. Also returns the nodes
    /// that didn't answer, and the next page's start.
    async fn list(
        &self,
        first: BlockHash,
        last: BlockHash,
    ) -> Result<(BTreeMap<BlockHash, Holdings>, Failures, Option<BlockHash>), Error> {
        let map = self.context.map();
        let (nodes, mut silent) = (map.involved(self.pg), Failures::default());
        let (mut blocks, mut page_end) = (BTreeMap::<_, Holdings>::new(), None);
        let pages =
            join_all(nodes.iter().map(|node| self.volume.blocks().list_on(*node, first, last)))
                .await;
        for (&node, page) in nodes.iter().zip(pages) {
            match page {
                Ok((pieces, more)) => {
                    let end = pieces.last().filter(|_| more).map(|it| it.block.hash);
                    page_end = page_end.into_iter().chain(end).min();
                    for piece in pieces {
                        blocks.entry(piece.block.hash).or_default().push((node, piece));
                    }
                }
                Err(reason) => silent.note(node, reason),
            }
        }
        if silent.has(self.context.me)
            || self.may_be_incomplete(&silent) && matches!(self.purpose, Purpose::Fill)
        {
            let (what, reached) = ("listing a partition".to_owned(), nodes.len() - silent.count());
            return Err(Error::NoQuorum { what, needed: reached + 1, reached, failures: silent });
        }
        blocks.retain(|hash, _| page_end.is_none_or(|page_end| *hash <= page_end));
        Ok((blocks, silent, page_end.and_then(BlockHash::next)))
    }

    /// Fails if a node that is leaving the placement group, and is expected back, could not be asked.
    ///
    /// That node may have the piece without which a block can't be rebuilt. If the move ended, a drained
    /// node could be removed, and its disk wiped, before it had handed the piece over.
    fn check_leaving_nodes(&self, silent: &Failures) -> Result<(), WorkerError> {
        let (map, router) = (self.context.map(), self.context.client().router());
        let is_awaited = |node: &NodeId| {
            map.slot_of(self.pg, *node).is_none()
                && map.member(*node).standing != NodeState::Out
                && (silent.has(*node) || !router.seems_up(*node))
        };
        match map.involved(self.pg).into_iter().find(is_awaited) {
            Some(node) => {
                Err(format!("a block can't be rebuilt without {node}; start it, or remove it")
                    .into())
            }
            None => Ok(()),
        }
    }

    async fn repair_block(
        &self,
        all: Holdings,
        silent: &Failures,
    ) -> Result<Findings, WorkerError> {
        let (block, me, mut findings) = (all[0].1.block, self.context.me, Findings::default());
        let has = |part| all.iter().any(|(node, it)| (*node, it.part) == (me, part));
        let has_copies = all.iter().any(|(_, it)| it.part == Part::Copy);
        let layout = self.volume.blocks().layout(block)?;
        let fragment = (self.slot < layout.rows()).then_some(Part::Fragment(self.slot as u8));
        // While a block has complete copies its durability rests on them, and recoding makes the fragments.
        let due = match (self.purpose, has_copies) {
            (Purpose::Fill, true) => Some(Part::Copy),
            (Purpose::Scrub(_), true) => None,
            (_, false) => fragment,
        };
        for part in fragment.into_iter().chain([Part::Copy]) {
            let piece = PieceId { volume: self.pg.volume, hash: block.hash, part };
            let len =
                if part == Part::Copy { block.len.into() } else { layout.fragment_len as u64 };
            let is_damaged = match self.purpose {
                _ if !has(part) && due == Some(part) => false,
                Purpose::Scrub(weight) if has(part) => {
                    self.context.spend(len.max(PIECE_BYTES) * weight).await;
                    findings.checked_bytes += len;
                    match self.context.on_disk(move |it| it.blocks.pieces.verify(piece)).await? {
                        Some(false) => true,
                        _ => continue,
                    }
                }
                _ => continue,
            };
            self.context.spend(len.max(PIECE_BYTES)).await;
            match (self.obtain(&all, part).await, self.purpose) {
                (Ok(Some(data)), _) => {
                    let sums = checksum::sums(piece, 0, &data).into();
                    let put = Put { piece, block_len: block.len, is_repair: true, sums, data };
                    self.context.stores.blocks.put(put).await?;
                    self.context.stores.board.filled_bytes.fetch_add(len, Ordering::Relaxed);
                    findings.repaired += 1;
                }
                (Err(error), Purpose::Fill) => return Err(error.into()),
                (Ok(None), Purpose::Fill) => self.check_leaving_nodes(silent)?,
                _ => findings.unrepaired += u64::from(is_damaged),
            }
        }
        Ok(findings)
    }

    /// Fetches or rebuilds a piece. `None` if its block is lost, or is debris of a failed put or a sweep.
    async fn obtain(&self, all: &Holdings, part: Part) -> Result<Option<bytes::Bytes>, Error> {
        let block = all[0].1.block;
        for (node, _) in all.iter().filter(|(node, it)| *node != self.context.me && it.part == part)
        {
            if let Some(data) = self.volume.blocks().fetch_piece(*node, block, part).await {
                return Ok(Some(data));
            }
        }
        let parts: BTreeSet<_> = all.iter().map(|(_, it)| it.part).collect();
        let needed = self.volume.blocks().layout(block)?.data;
        if parts.len() < needed && !parts.contains(&Part::Copy) {
            return Ok(None);
        }
        match self.volume.blocks().make_piece(block, part).await {
            Err(Error::BlockLost { .. }) => Ok(None),
            made => made.map(Some),
        }
    }
}
