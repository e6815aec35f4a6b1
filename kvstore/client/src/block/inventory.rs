//! Locating and repairing a block's pieces: asking nodes what they hold, and fetching or rebuilding a piece.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;
use weftfs_kv_core::code::Layout;
use weftfs_kv_core::ids::{Part, PieceId};
use weftfs_kv_core::wire::{Listed, Maintenance, PieceOperation, Request, Response};
use weftfs_kv_core::{Block, BlockHash, BlockRef, Error, Failures, NodeId, checksum};

use super::Blocks;
use crate::router::Miss;

const BLOCKS_A_SEARCH: usize = 1024;
/// Blocks per verifying request. It is small because the node reads each piece whole.
const BLOCKS_A_CHECK: usize = 16;

/// One piece of a block, and the node that has it or should.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PieceStatus {
    /// The node that has the piece, or should.
    pub node: NodeId,
    /// The fragment's index in the code, or `None` for a complete copy.
    pub row: Option<u8>,
    /// Whether the node has the piece. `None` if it did not answer.
    pub is_there: Option<bool>,
}

/// Where a block's pieces are, and how much redundancy it has left.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockStatus {
    /// Its fragments in order, and then any complete copies.
    pub pieces: Vec<PieceStatus>,
    /// How many more nodes the block can lose. `None` if it can't be read now.
    pub spare: Option<usize>,
}

impl Blocks<'_> {
    /// How the volume's code splits this block.
    pub fn layout(self, block: BlockRef) -> Result<Layout, Error> {
        Ok(self.place(block, Instant::now())?.layout)
    }

    /// The first page of a node's pieces with hashes in a range, and whether there are more.
    pub async fn list_on(
        self,
        node: NodeId,
        first: BlockHash,
        last: BlockHash,
    ) -> Result<(Vec<Listed>, bool), String> {
        match self.router.maintenance(node, self.id, Maintenance::List { first, last }).await {
            Ok((Response::Listed { pieces, more }, _))
                if pieces.iter().all(|it| (first..=last).contains(&it.block.hash)) =>
            {
                Ok((pieces, more))
            }
            missed => Err(missed.err().unwrap_or(Miss::Unexpected).to_string()),
        }
    }

    /// One node's piece, if it is intact.
    pub async fn fetch_piece(self, node: NodeId, block: BlockRef, part: Part) -> Option<Bytes> {
        let piece = PieceId { volume: self.id, hash: block.hash, part };
        let len = if part == Part::Copy {
            block.len
        } else {
            self.layout(block).ok()?.fragment_len as u32
        };
        let (map_version, operation) = (self.router.map().version, PieceOperation::Read(0..len));
        let request = Request::Piece { map_version, piece, operation };
        match self.router.call(node, request, Bytes::new(), self.router.deadline()).await.ok()? {
            (Response::Piece { sums }, data) if data.len() == len as usize => {
                (sums == checksum::sums(piece, 0, &data)).then_some(data)
            }
            _ => None,
        }
    }

    /// Reads the whole block, and verifies its hash.
    pub(super) async fn read_whole(self, block: BlockRef) -> Result<Block, Error> {
        let read = Block::new(self.read(block, 0..block.len).await?)?;
        match read.reference() == block {
            true => Ok(read),
            false => Err(Error::BlockLost { hash: block.hash, failures: Failures::default() }),
        }
    }

    /// Reads and verifies the whole block, and encodes one of its pieces.
    pub async fn make_piece(self, block: BlockRef, part: Part) -> Result<Bytes, Error> {
        let (layout, whole) = (self.layout(block)?, self.read_whole(block).await?);
        let Part::Fragment(slot) = part else { return Ok(whole.bytes().clone()) };
        // A data fragment is a slice of the block, so skip computing the parity.
        let layout =
            if usize::from(slot) < layout.data { Layout { parity: 0, ..layout } } else { layout };
        let fragment = layout.encode(whole.bytes()).into_iter().nth(slot.into());
        fragment.ok_or_else(|| Error::BadAnswer(format!("the holders of block {}", block.hash)))
    }

    /// Reads the block, and stores again whichever pieces its holders lack.
    pub async fn repair(self, block: BlockRef) -> Result<(), Error> {
        self.put(&self.read_whole(block).await?, true).await
    }

    /// Hands a stray piece to the block's holders, and then repairs the block if it has become readable.
    pub async fn restore_piece(
        self,
        block: BlockRef,
        part: Part,
        data: Bytes,
    ) -> Result<(), Error> {
        let Part::Fragment(slot) = part else {
            return self.put(&Block::new(data)?, true).await;
        };
        let (placement, slot) = (self.place(block, self.router.deadline())?, usize::from(slot));
        let Some(&holder) = placement.holders.get(slot) else { return Ok(()) };
        let sums = checksum::sums(placement.piece(part), 0, &data).into();
        let put = PieceOperation::Put { sums, block_len: block.len, is_repair: true };
        match placement.call(slot, part, put, data).await {
            Ok((Response::Done, _)) => {}
            missed => {
                let (what, mut failures) = ("handing a piece over".to_owned(), Failures::default());
                failures.note(holder, missed.err().unwrap_or(Miss::Unexpected));
                return Err(Error::NoQuorum { what, needed: 1, reached: 0, failures });
            }
        }
        if self.locate_some(&[block], false).await?[0].spare.is_none() {
            return Ok(());
        }
        match self.repair(block).await {
            Err(Error::BlockLost { .. }) => Ok(()),
            repaired => repaired,
        }
    }

    /// Finds the pieces of each block. With `verify`, only pieces that pass their checksums count.
    pub async fn locate(
        self,
        blocks: &[BlockRef],
        verify: bool,
    ) -> Result<Vec<BlockStatus>, Error> {
        let mut statuses = Vec::with_capacity(blocks.len());
        for some in blocks.chunks(if verify { BLOCKS_A_CHECK } else { BLOCKS_A_SEARCH }) {
            statuses.extend(self.locate_some(some, verify).await?);
        }
        Ok(statuses)
    }

    async fn locate_some(
        self,
        blocks: &[BlockRef],
        verify: bool,
    ) -> Result<Vec<BlockStatus>, Error> {
        let (placements, found) = loop {
            let placements = blocks.iter().map(|block| self.place(*block, Instant::now()));
            let placements = placements.collect::<Result<Vec<_>, _>>()?;
            let mut asked = BTreeMap::<NodeId, Vec<BlockHash>>::new();
            for (block, it) in blocks.iter().zip(&placements) {
                for node in it.holders.iter().chain(it.former.iter().flatten()) {
                    asked.entry(*node).or_default().push(block.hash);
                }
            }
            let ask = async |(node, blocks)| match self
                .router
                .maintenance(node, self.id, Maintenance::Find { blocks, verify })
                .await
                .ok()?
            {
                (Response::Listed { pieces, .. }, _) => {
                    let pieces = pieces.into_iter().map(|it| (it.block.hash, it.part));
                    Some((node, pieces.collect::<std::collections::BTreeSet<_>>()))
                }
                _ => None,
            };
            let found: BTreeMap<_, _> =
                join_all(asked.into_iter().map(ask)).await.into_iter().flatten().collect();
            if !placements.iter().any(|it| it.is_outdated()) {
                break (placements, found);
            }
        };
        let status = |(block, placement): (&BlockRef, &super::placement::Placement<'_>)| {
            let at = |node: NodeId, part: Part| PieceStatus {
                node,
                row: if let Part::Fragment(slot) = part { Some(slot) } else { None },
                is_there: found.get(&node).map(|held| held.contains(&(block.hash, part))),
            };
            let is_there = |piece: &PieceStatus| piece.is_there == Some(true);
            let piece_in = |position: usize, part| {
                let former = placement.former[position].map(|node| at(node, part)).filter(is_there);
                let own = at(placement.holders[position], part);
                former.filter(|_| !is_there(&own)).unwrap_or(own)
            };
            let slots = 0..placement.layout.rows();
            let mut pieces: Vec<_> =
                slots.map(|slot| piece_in(slot, Part::Fragment(slot as u8))).collect();
            let fragments = pieces.iter().filter(|it| is_there(it)).count();
            pieces.extend(
                (0..placement.holders.len()).map(|it| piece_in(it, Part::Copy)).filter(is_there),
            );
            let copies = pieces.len() - placement.layout.rows();
            let spare = fragments.checked_sub(placement.layout.data).max(copies.checked_sub(1));
            BlockStatus { pieces, spare }
        };
        Ok(blocks.iter().zip(&placements).map(status).collect())
    }
}
