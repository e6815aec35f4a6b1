//! The worker that copies blocks and registers into the replica slots that this node has been given. The
//! partitions with the fewest surviving nodes go first. Records are moved by their own protocols.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::NodeId;
use weftfs_kv_core::map::{ClusterMap, Kind, PlacementGroup};

use super::blocks::Purpose;
use super::{NodeContext, NodeWorker, blocks, elements};

const GROUPS_AT_ONCE: usize = 4;

pub(super) struct Fill;

/// The moves that are left to do, the most urgent first.
fn waiting(context: &NodeContext, map: &ClusterMap) -> Vec<(PlacementGroup, u64)> {
    let is_filled =
        |pg, since| context.stores.checkpoint.read(|it| it.filled.get(&pg) == Some(&since));
    let mut moves: Vec<_> = map
        .moves
        .keys()
        .filter(|pg| matches!(map.kind(**pg), Kind::Blocks | Kind::Registers))
        .filter_map(|pg| Some((*pg, map.joining(*pg, context.me)?)))
        .filter(|(pg, since)| !is_filled(*pg, *since))
        .collect();
    let is_gone = |node: NodeId| map.is_removed(node) || !context.client().router().seems_up(node);
    moves.sort_by_cached_key(|(pg, _)| {
        let gone = map.before(*pg).iter().filter(|node| is_gone(**node)).count();
        (map.tolerance(*pg).saturating_sub(gone), Reverse(gone))
    });
    moves
}

#[async_trait(?Send)]
impl NodeWorker for Fill {
    fn name(&self) -> &'static str {
        "fill"
    }

    async fn run(&mut self, context: &NodeContext) -> Result<(), WorkerError> {
        let map = context.map();
        let moves = waiting(context, &map);
        let (total, mut done, mut obstacle) = (moves.len() as u64, 0, None);
        let mut finish = |pg: PlacementGroup| {
            done += 1;
            context.report(done, total);
            context.stores.checkpoint.write(|entries| {
                entries.filled.retain(|pg, _| map.moves.contains_key(pg));
                entries.filled.extend(map.joining(pg, context.me).map(|since| (pg, since)));
            })
        };
        if total > 0 {
            context.report(0, total);
        }
        let (of_blocks, of_registers): (Vec<_>, _) =
            moves.into_iter().partition(|(pg, _)| map.kind(*pg) == Kind::Blocks);
        // Another node's loss changes what is urgent, and which version a move must be reported by.
        let has_worsened = || {
            let newest = context.map();
            let differs =
                |node: &NodeId| newest.member(*node).standing != map.member(*node).standing;
            map.nodes.keys().any(differs)
        };
        let fill = async |(pg, _): (PlacementGroup, u64)| {
            blocks::repair(context, pg, Purpose::Fill).await.map(|_| pg)
        };
        let due = of_blocks.into_iter().take_while(|_| !has_worsened());
        let mut fills = stream::iter(due).map(fill).buffer_unordered(GROUPS_AT_ONCE);
        while let Some(filled) = fills.next().await {
            match filled {
                Ok(pg) => finish(pg)?,
                Err(error) => obstacle = Some(error),
            }
        }
        let mut keyspaces = BTreeMap::<_, Vec<PlacementGroup>>::new();
        for (pg, _) in of_registers {
            keyspaces.entry(pg.volume).or_default().push(pg);
        }
        for (volume, pgs) in keyspaces {
            let (filled, _, error) = elements::repair(context, volume, &pgs, Purpose::Fill).await?;
            filled.into_iter().try_for_each(&mut finish)?;
            obstacle = obstacle.or(error);
        }
        obstacle.map_or(Ok(()), Err)
    }
}
