//! Dropping **strays**: the pieces of replica slots that this node has left.
//!
//! A move can finish while the old holder is down, and the new holder then rebuilds what it can from the
//! others. If one of their pieces was damaged, the stray is needed after all. So a stray is dropped only once
//! the block's holders are seen to do without it, and is otherwise handed to them.

use weftfs_kv_client::{BlockStatus, Volume, WorkerError};
use weftfs_kv_core::BlockHash;
use weftfs_kv_core::ids::{Part, PieceId};
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::wire::Listed;

use super::NodeContext;
use crate::block::DeleteRule;

pub(super) async fn drop_pieces(
    context: &NodeContext,
    map: &ClusterMap,
    pgs: &[PlacementGroup],
) -> Result<(), WorkerError> {
    let volume = pgs[0].volume;
    let Some(layout) = map.volumes.get(&volume) else { return Ok(()) };
    let is_due =
        |byte: &u8| pgs.contains(&PlacementGroup::blocks(volume, layout.block_partition(*byte)));
    let mut outcome = Ok(());
    for (first, last) in (0..=u8::MAX).filter(is_due).map(BlockHash::starting_with) {
        let mut next = Some(first);
        while let Some(first) = next {
            let (mut page, more) =
                context.on_disk(move |it| it.blocks.pieces.list(volume, (first, last))).await?;
            next = page.last().filter(|_| more).and_then(|it| it.block.hash.next());
            let id = |it: &Listed| PieceId { volume, hash: it.block.hash, part: it.part };
            page.retain(|it| map.is_stray(context.me, id(it)));
            if !page.is_empty() {
                context.report(0, 0);
                let holders = context.client().volume_by_id(volume)?;
                let strays = page.iter().map(|it| (id(it), it)).collect();
                outcome = outcome.and(release(context, &holders, strays).await);
            }
        }
    }
    outcome
}

/// Drops the strays that are not needed or can be handed over. Fails if any must stay for now.
async fn release(
    context: &NodeContext,
    holders: &Volume,
    strays: Vec<(PieceId, &Listed)>,
) -> Result<(), WorkerError> {
    let blocks: Vec<_> = strays.iter().map(|(_, it)| it.block).collect();
    let (mut done, mut outcome) = (Vec::new(), Ok(()));
    for ((piece, listed), status) in strays.iter().zip(holders.locate(&blocks, false).await?) {
        if is_needless(piece.part, &status, holders.info().code.m()) {
            done.push((piece.hash, piece.part));
        } else if let Some(silent) = status.pieces.iter().find(|it| it.is_there.is_none()) {
            outcome = Err(format!("{} has not said which pieces it has", silent.node).into());
        } else {
            match hand_over(context, holders, *piece, listed).await {
                Ok(()) => done.push((piece.hash, piece.part)),
                failed => outcome = failed,
            }
        }
    }
    let volume = strays[0].0.volume;
    context.stores.blocks.change(move |it| it.delete(volume, &done, DeleteRule::Strays)).await?;
    outcome
}

fn is_needless(part: Part, status: &BlockStatus, tolerance: usize) -> bool {
    let has_successor =
        |index: usize| status.pieces.get(index).is_some_and(|it| it.is_there == Some(true));
    status.spare >= Some(tolerance)
        || matches!(part, Part::Fragment(index) if has_successor(usize::from(index)))
}

/// Sends a stray to the block's holders. If the block was garbage, the next collection deletes it again.
async fn hand_over(
    context: &NodeContext,
    holders: &Volume,
    piece: PieceId,
    listed: &Listed,
) -> Result<(), WorkerError> {
    if let Some(data) =
        context.on_disk(move |it| it.blocks.pieces.read_whole(piece)).await?.flatten()
    {
        context.spend(2 * data.len() as u64).await;
        holders.blocks().restore_piece(listed.block, piece.part, data).await?;
    }
    Ok(())
}
