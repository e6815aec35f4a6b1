//! Dropping the pieces of seats that this node has left.
//!
//! A move ends without a node that is silent, and its successor makes what it can from the other
//! holders. If one of those was damaged, the piece here is needed after all. So a piece is dropped
//! only once the block's holders are seen to do without it, and is otherwise handed to them.

use super::{ChoreError, Shift};
use crate::disk::Doom;
use crate::ids::{Part, PieceId};
use crate::map::{ClusterMap, Row};
use crate::wire::Listed;
use crate::{BlockHash, BlockStatus, Volume};

pub(super) async fn drop_pieces(
    shift: &Shift,
    map: &ClusterMap,
    rows: &[Row],
) -> Result<(), ChoreError> {
    let volume = rows[0].volume;
    let Some(layout) = map.volumes.get(&volume) else { return Ok(()) };
    let is_due = |byte: &u8| rows.contains(&Row::blocks(volume, layout.block_partition(*byte)));
    let mut outcome = Ok(());
    for (first, last) in (0..=u8::MAX).filter(is_due).map(BlockHash::starting_with) {
        let mut next = Some(first);
        while let Some(first) = next {
            let (mut page, more) =
                shift.on_disk(move |it| it.blocks.pieces.list(volume, (first, last))).await?;
            next = page.last().filter(|_| more).and_then(|it| it.block.hash.next());
            let id = |it: &Listed| PieceId { volume, hash: it.block.hash, part: it.part };
            page.retain(|it| map.is_stray(shift.me, id(it)));
            if !page.is_empty() {
                shift.report(0, 0);
                let holders = shift.client.volume_by_id(volume)?;
                let strays = page.iter().map(|it| (id(it), it)).collect();
                outcome = outcome.and(release(shift, &holders, strays).await);
            }
        }
    }
    outcome
}

/// Drops those that it can, and fails if any must stay for now.
async fn release(
    shift: &Shift,
    holders: &Volume,
    strays: Vec<(PieceId, &Listed)>,
) -> Result<(), ChoreError> {
    let blocks: Vec<_> = strays.iter().map(|(_, it)| it.block).collect();
    let (mut done, mut outcome) = (Vec::new(), Ok(()));
    for ((piece, listed), status) in strays.iter().zip(holders.locate(&blocks, false).await?) {
        if is_needless(piece.part, &status, holders.info().code.m()) {
            done.push((piece.hash, piece.part));
        } else if let Some(silent) = status.pieces.iter().find(|it| it.is_there.is_none()) {
            outcome = Err(format!("{} has not said which pieces it has", silent.node).into());
        } else {
            match hand_over(shift, holders, *piece, listed).await {
                Ok(()) => done.push((piece.hash, piece.part)),
                failed => outcome = failed,
            }
        }
    }
    let volume = strays[0].0.volume;
    shift.stores.blocks.change(move |it| it.delete(volume, &done, Doom::Strays)).await?;
    outcome
}

fn is_needless(part: Part, status: &BlockStatus, tolerance: usize) -> bool {
    let has_successor =
        |row: usize| status.pieces.get(row).is_some_and(|it| it.is_there == Some(true));
    status.spare >= Some(tolerance)
        || matches!(part, Part::Fragment(row) if has_successor(usize::from(row)))
}

/// What was garbage goes again in the next collection.
async fn hand_over(
    shift: &Shift,
    holders: &Volume,
    piece: PieceId,
    listed: &Listed,
) -> Result<(), ChoreError> {
    if let Some(data) = shift.on_disk(move |it| it.blocks.pieces.read_whole(piece)).await?.flatten()
    {
        shift.spend(2 * data.len() as u64).await;
        holders.restore_piece(listed.block, piece.part, data).await?;
    }
    Ok(())
}
