//! Giving this node the pieces that its seat in a partition should have.
//!
//! Which blocks there are comes from the lists of the partition's nodes. A piece is copied from a
//! node that has it, or else made from the block, which is read from the others and checked against
//! its name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::{ChoreError, Shift};
use crate::disk::Put;
use crate::ids::{Part, PieceId};
use crate::map::Row;
use crate::wire::Listed;
use crate::{BlockHash, Error, Failures, NodeId, Volume, checksum};

const BLOCKS_AT_ONCE: usize = 4;
/// The least that a piece counts for, as it costs a seek.
const PIECE_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy)]
pub(super) enum Errand {
    /// Taking over a seat. It fails unless all that the seat had is here.
    Fill,
    /// Checking a seat, each byte counting this many times against the throttle.
    Scrub(u64),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    pub checked_bytes: u64,
    pub mended: u64,
    /// Damaged here, with too little elsewhere to make it from.
    pub unmended: u64,
}

impl std::ops::AddAssign for Findings {
    fn add_assign(&mut self, more: Self) {
        self.checked_bytes += more.checked_bytes;
        self.mended += more.mended;
        self.unmended += more.unmended;
    }
}

struct Seat<'a> {
    shift: &'a Shift,
    volume: Volume,
    row: Row,
    seat: usize,
    errand: Errand,
}

type Holdings = Vec<(NodeId, Listed)>;

pub(super) async fn mend(shift: &Shift, row: Row, errand: Errand) -> Result<Findings, ChoreError> {
    let (map, mut findings) = (shift.map(), Findings::default());
    let (Some(seat), Some(volume)) = (map.seat_of(row, shift.me), map.volumes.get(&row.volume))
    else {
        return Ok(findings);
    };
    let seat = Seat { shift, volume: shift.client.volume_by_id(row.volume)?, row, seat, errand };
    for byte in (0..=u8::MAX).filter(|byte| volume.block_partition(*byte) == row.partition) {
        let (first, last) = BlockHash::starting_with(byte);
        let mut next = Some(first);
        while let Some(first) = next.filter(|first| *first <= last) {
            let blocks;
            (blocks, next) = seat.list(first, last).await?;
            let mends = blocks.into_values().map(|holdings| seat.mend_block(holdings));
            let mut mends = stream::iter(mends).buffer_unordered(BLOCKS_AT_ONCE);
            while let Some(found) = mends.next().await {
                findings += found?;
            }
        }
    }
    Ok(findings)
}

impl Seat<'_> {
    /// Whether waiting may show more. Up to m seats can go unheard, and every stored block is still
    /// to be read from the others.
    fn is_blind(&self, silent: &Failures) -> bool {
        let map = self.shift.map();
        let unheard = map.lost_seats(self.row, |node| silent.has(node) || map.is_removed(node));
        silent.len() > 0 && unheard > self.volume.info().code.m()
    }

    /// Who has what of the first blocks in a range, and where to go on.
    async fn list(
        &self,
        first: BlockHash,
        last: BlockHash,
    ) -> Result<(BTreeMap<BlockHash, Holdings>, Option<BlockHash>), Error> {
        let map = self.shift.map();
        let (nodes, mut silent) = (map.involved(self.row), Failures::default());
        let (mut blocks, mut cut) = (BTreeMap::<_, Holdings>::new(), None);
        let pages =
            join_all(nodes.iter().map(|node| self.volume.list_on(*node, first, last))).await;
        for (&node, page) in nodes.iter().zip(pages) {
            match page {
                Ok((pieces, more)) => {
                    let end = pieces.last().filter(|_| more).map(|it| it.block.hash);
                    cut = cut.into_iter().chain(end).min();
                    for piece in pieces {
                        blocks.entry(piece.block.hash).or_default().push((node, piece));
                    }
                }
                Err(reason) => silent.note(node, reason),
            }
        }
        if silent.has(self.shift.me)
            || self.is_blind(&silent) && matches!(self.errand, Errand::Fill)
        {
            let (what, reached) = ("listing a partition".to_owned(), nodes.len() - silent.len());
            return Err(Error::NoQuorum { what, needed: reached + 1, reached, failures: silent });
        }
        blocks.retain(|hash, _| cut.is_none_or(|cut| *hash <= cut));
        Ok((blocks, cut.and_then(BlockHash::next)))
    }

    async fn mend_block(&self, all: Holdings) -> Result<Findings, ChoreError> {
        let (block, me, mut findings) = (all[0].1.block, self.shift.me, Findings::default());
        let has = |part| all.iter().any(|(node, it)| (*node, it.part) == (me, part));
        let has_copies = all.iter().any(|(_, it)| it.part == Part::Copy);
        let layout = self.volume.layout(block)?;
        let fragment = (self.seat < layout.rows()).then_some(Part::Fragment(self.seat as u8));
        // While there are copies, they are what the block's safety rests on, and recoding does the rest.
        let due = match (self.errand, has_copies) {
            (Errand::Fill, true) => Some(Part::Copy),
            (Errand::Scrub(_), true) => None,
            (_, false) => fragment,
        };
        for part in fragment.into_iter().chain([Part::Copy]) {
            let piece = PieceId { volume: self.row.volume, hash: block.hash, part };
            let len =
                if part == Part::Copy { block.len.into() } else { layout.fragment_len as u64 };
            let is_damaged = match self.errand {
                _ if !has(part) && due == Some(part) => false,
                Errand::Scrub(weight) if has(part) => {
                    self.shift.spend(len.max(PIECE_BYTES) * weight).await;
                    findings.checked_bytes += len;
                    match self.shift.on_disk(move |it| it.blocks.pieces.verify(piece)).await? {
                        Some(false) => true,
                        _ => continue,
                    }
                }
                _ => continue,
            };
            self.shift.spend(len.max(PIECE_BYTES)).await;
            match (self.obtain(&all, part).await, self.errand) {
                (Ok(Some(data)), _) => {
                    let sums = checksum::sums(piece, 0, &data).into();
                    let put = Put { piece, block_len: block.len, mends: true, sums, data };
                    self.shift.stores.blocks.put(put).await?;
                    self.shift.stores.board.filled_bytes.fetch_add(len, Ordering::Relaxed);
                    findings.mended += 1;
                }
                (Err(error), Errand::Fill) => return Err(error.into()),
                _ => findings.unmended += u64::from(is_damaged),
            }
        }
        Ok(findings)
    }

    /// `None` if it can never be made: it is what a failed put or a sweep has left, or it is lost.
    async fn obtain(&self, all: &Holdings, part: Part) -> Result<Option<bytes::Bytes>, Error> {
        let block = all[0].1.block;
        for (node, _) in all.iter().filter(|(node, it)| *node != self.shift.me && it.part == part) {
            if let Some(data) = self.volume.fetch_piece(*node, block, part).await {
                return Ok(Some(data));
            }
        }
        let parts: BTreeSet<_> = all.iter().map(|(_, it)| it.part).collect();
        let needed = self.volume.layout(block)?.data;
        if parts.len() < needed && !parts.contains(&Part::Copy) {
            return Ok(None);
        }
        match self.volume.make_piece(block, part).await {
            Err(Error::BlockLost { .. }) => Ok(None),
            made => made.map(Some),
        }
    }
}
