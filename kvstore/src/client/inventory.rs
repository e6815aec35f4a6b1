//! Asking nodes which pieces they have, and getting or making one piece of a block.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::{Client, Miss, RETRY_PAUSE, Volume};
use crate::code::Layout;
use crate::ids::{Part, PieceId, VolumeId};
use crate::wire::{Listed, PieceOperation, Request, Response, Upkeep};
use crate::{Block, BlockHash, BlockRef, BlockStore, Error, Failures, NodeId, checksum};

/// A node that is up has a new map well within this.
const MAP_PATIENCE: Duration = Duration::from_secs(3);
const BLOCKS_A_SEARCH: usize = 1024;
/// Each is read whole.
const BLOCKS_A_CHECK: usize = 16;

/// One piece of a block, and the node that has it or should.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PieceStatus {
    /// Which node.
    pub node: NodeId,
    /// Its row in the code, or `None` for a complete copy.
    pub row: Option<u8>,
    /// `None` if the node did not answer.
    pub is_there: Option<bool>,
}

/// Where a block is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockStatus {
    /// Its fragments in order, and then any complete copies.
    pub pieces: Vec<PieceStatus>,
    /// How many more nodes it can lose. `None` if it can't be read now.
    pub spare: Option<usize>,
}

impl Client {
    /// A request that the node carries out under the same map as this client has.
    pub(super) async fn upkeep(
        &self,
        node: NodeId,
        volume: VolumeId,
        operation: Upkeep,
    ) -> Result<(Response, Bytes), Miss> {
        let (start, deadline) = (Instant::now(), Instant::now() + self.patience());
        loop {
            let map_version = self.map().version;
            let request = Request::Upkeep { map_version, volume, operation: operation.clone() };
            match self.call(node, request, Bytes::new(), deadline).await {
                Err(Miss::NewMap) if self.map().version > map_version => {}
                Err(Miss::NotYet) if start.elapsed() < MAP_PATIENCE => {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                answer => return answer,
            }
        }
    }
}

impl Volume {
    pub(crate) fn layout(&self, block: BlockRef) -> Result<Layout, Error> {
        Ok(self.place(block, Instant::now())?.layout)
    }

    /// The first of a node's pieces with hashes in a range, and whether there are more.
    pub(crate) async fn list_on(
        &self,
        node: NodeId,
        first: BlockHash,
        last: BlockHash,
    ) -> Result<(Vec<Listed>, bool), String> {
        match self.client.upkeep(node, self.id, Upkeep::List { first, last }).await {
            Ok((Response::Listed { pieces, more }, _))
                if pieces.iter().all(|it| (first..=last).contains(&it.block.hash)) =>
            {
                Ok((pieces, more))
            }
            missed => Err(missed.err().unwrap_or(Miss::Unexpected).to_string()),
        }
    }

    /// One node's piece, if it is intact.
    pub(crate) async fn fetch_piece(
        &self,
        node: NodeId,
        block: BlockRef,
        part: Part,
    ) -> Option<Bytes> {
        let piece = PieceId { volume: self.id, hash: block.hash, part };
        let len = if part == Part::Copy {
            block.len
        } else {
            self.layout(block).ok()?.fragment_len as u32
        };
        let (map_version, operation) = (self.client.map().version, PieceOperation::Read(0..len));
        let request = Request::Piece { map_version, piece, operation };
        match self.client.call(node, request, Bytes::new(), self.client.deadline()).await.ok()? {
            (Response::Piece { sums }, data) if data.len() == len as usize => {
                (sums == checksum::sums(piece, 0, &data)).then_some(data)
            }
            _ => None,
        }
    }

    /// The whole block, checked against its name.
    pub(super) async fn read_whole(&self, block: BlockRef) -> Result<Block, Error> {
        let read = Block::new(self.read(block, 0..block.len).await?)?;
        match read.reference() == block {
            true => Ok(read),
            false => Err(Error::BlockLost { hash: block.hash, failures: Failures::default() }),
        }
    }

    pub(crate) async fn make_piece(&self, block: BlockRef, part: Part) -> Result<Bytes, Error> {
        let (layout, whole) = (self.layout(block)?, self.read_whole(block).await?);
        let Part::Fragment(row) = part else { return Ok(whole.bytes().clone()) };
        // Data rows need no parity to be worked out.
        let layout =
            if usize::from(row) < layout.data { Layout { parity: 0, ..layout } } else { layout };
        let fragment = layout.encode(whole.bytes()).into_iter().nth(row.into());
        fragment.ok_or_else(|| Error::BadAnswer(format!("the holders of block {}", block.hash)))
    }

    /// Reads a block and stores it again, so that it survives m more lost nodes and any collection
    /// that has begun. Only the pieces that are missing or damaged are sent.
    pub async fn mend(&self, block: BlockRef) -> Result<(), Error> {
        self.put_block(&self.read_whole(block).await?, true).await
    }

    /// Gives the holders a piece that they lack, and then what else can be made with it.
    pub(crate) async fn restore_piece(
        &self,
        block: BlockRef,
        part: Part,
        data: Bytes,
    ) -> Result<(), Error> {
        let Part::Fragment(row) = part else {
            return self.put_block(&Block::new(data)?, true).await;
        };
        let (placement, row) = (self.place(block, self.client.deadline())?, usize::from(row));
        let Some(&holder) = placement.holders.get(row) else { return Ok(()) };
        let sums = checksum::sums(placement.piece(part), 0, &data).into();
        let put = PieceOperation::Put { sums, block_len: block.len, mends: true };
        match placement.call(row, part, put, data).await {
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
        match self.mend(block).await {
            Err(Error::BlockLost { .. }) => Ok(()),
            mended => mended,
        }
    }

    /// Where each block is. With `verify`, the nodes read their pieces, and a damaged one counts
    /// as missing.
    pub async fn locate(
        &self,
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
        &self,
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
                .client
                .upkeep(node, self.id, Upkeep::Find { blocks, verify })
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
        let status = |(block, placement): (&BlockRef, &super::volume::Placement<'_>)| {
            let at = |node: NodeId, part: Part| PieceStatus {
                node,
                row: if let Part::Fragment(row) = part { Some(row) } else { None },
                is_there: found.get(&node).map(|held| held.contains(&(block.hash, part))),
            };
            let is_there = |piece: &PieceStatus| piece.is_there == Some(true);
            let seat = |position: usize, part| {
                let former = placement.former[position].map(|node| at(node, part)).filter(is_there);
                let own = at(placement.holders[position], part);
                former.filter(|_| !is_there(&own)).unwrap_or(own)
            };
            let rows = 0..placement.layout.rows();
            let mut pieces: Vec<_> = rows.map(|row| seat(row, Part::Fragment(row as u8))).collect();
            let fragments = pieces.iter().filter(|it| is_there(it)).count();
            pieces.extend(
                (0..placement.holders.len()).map(|it| seat(it, Part::Copy)).filter(is_there),
            );
            let copies = pieces.len() - placement.layout.rows();
            let spare = fragments.checked_sub(placement.layout.data).max(copies.checked_sub(1));
            BlockStatus { pieces, spare }
        };
        Ok(blocks.iter().zip(&placements).map(status).collect())
    }
}
