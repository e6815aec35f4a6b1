//! Turns complete copies, written while nodes were down, into fragments once those are back.
//!
//! The copies in the index are the work list.

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::ids::{Part, VolumeId};
use weftfs_kv_core::{BlockHash, BlockRef};

use super::{NodeContext, NodeWorker};
use crate::block::DeleteRule;

const PAGE: usize = 64;
const BLOCKS_AT_ONCE: usize = 4;

pub(super) struct Recode;

#[async_trait(?Send)]
impl NodeWorker for Recode {
    fn name(&self) -> &'static str {
        "recode"
    }

    async fn run(&mut self, context: &NodeContext) -> Result<(), WorkerError> {
        for (volume, usage) in context.stores.blocks.pieces.usage() {
            if usage.copies > 0 {
                pass(context, volume, usage.copies).await?;
            }
        }
        Ok(())
    }
}

async fn pass(context: &NodeContext, id: VolumeId, copies: u64) -> Result<(), WorkerError> {
    let volume = context.client().volume_by_id(id)?;
    let (mut next, mut done, mut failure) = (Some(BlockHash::FIRST), 0, None);
    while let Some(first) = next {
        let page = context.on_disk(move |it| it.blocks.pieces.copies(id, first, PAGE)).await?;
        next = page.last().and_then(|last| last.hash.next());
        let version = context.map().version;
        let recode = async |block: BlockRef| {
            let outcome = volume.blocks().recode(block, context.me).await;
            if matches!(outcome, Ok(true)) {
                context.spend(block.len.into()).await;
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
            context.report(done, copies.max(done));
            context
                .stores
                .blocks
                .change(move |it| it.delete(id, &coded, DeleteRule::Recoded(version)))
                .await?;
        }
    }
    failure.map_or(Ok(()), |error| Err(error.into()))
}
