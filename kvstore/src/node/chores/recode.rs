//! Turns complete copies, written while nodes were down, into fragments once those are back.
//!
//! The copies in the index are the work list.

use async_trait::async_trait;
use futures_util::{StreamExt, stream};

use super::{Chore, ChoreError, Shift};
use crate::disk::Doom;
use crate::ids::{Part, VolumeId};
use crate::{BlockHash, BlockRef};

const PAGE: usize = 64;
const BLOCKS_AT_ONCE: usize = 4;

pub(super) struct Recode;

#[async_trait(?Send)]
impl Chore for Recode {
    fn name(&self) -> &'static str {
        "recode"
    }

    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError> {
        for (volume, usage) in shift.stores.blocks.pieces.usage() {
            if usage.copies > 0 {
                pass(shift, volume, usage.copies).await?;
            }
        }
        Ok(())
    }
}

async fn pass(shift: &Shift, id: VolumeId, copies: u64) -> Result<(), ChoreError> {
    let volume = shift.client.volume_by_id(id)?;
    let (mut next, mut done, mut failure) = (Some(BlockHash::FIRST), 0, None);
    while let Some(first) = next {
        let page = shift.on_disk(move |it| it.blocks.pieces.copies(id, first, PAGE)).await?;
        next = page.last().and_then(|last| last.hash.next());
        let version = shift.map().version;
        let recode = async |block: BlockRef| {
            let outcome = volume.recode(block, shift.me).await;
            if matches!(outcome, Ok(true)) {
                shift.spend(block.len.into()).await;
            }
            outcome.map(|is_coded| is_coded.then_some((block.hash, Part::Copy)))
        };
        let (mut outcomes, mut coded) =
            (stream::iter(page).map(recode).buffer_unordered(BLOCKS_AT_ONCE), Vec::new());
        while let Some(outcome) = outcomes.next().await {
            coded.extend(outcome.unwrap_or_else(|error| failure.replace(error).and(None)));
        }
        if !coded.is_empty() {
            done += coded.len() as u64;
            shift.report(done, copies.max(done));
            shift
                .stores
                .blocks
                .change(move |it| it.delete(id, &coded, Doom::Recoded(version)))
                .await?;
        }
    }
    failure.map_or(Ok(()), |error| Err(error.into()))
}
