//! Taking over the blocks and registers of the seats that this node has been given, those of the
//! partitions with the fewest nodes left first. Records come by their own protocols.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};

use super::blocks::Errand;
use super::{Chore, ChoreError, Shift, blocks, elements};
use crate::NodeId;
use crate::map::{ClusterMap, Kind, Row};

const ROWS_AT_ONCE: usize = 4;

pub(super) struct Fill;

/// The moves that are left to do, the most urgent first.
fn waiting(shift: &Shift, map: &ClusterMap) -> Vec<(Row, u64)> {
    let is_filled =
        |row, since| shift.stores.logbook.read(|it| it.filled.get(&row) == Some(&since));
    let mut moves: Vec<_> = map
        .moves
        .keys()
        .filter(|row| matches!(map.kind(**row), Kind::Blocks | Kind::Registers))
        .filter_map(|row| Some((*row, map.joining(*row, shift.me)?)))
        .filter(|(row, since)| !is_filled(*row, *since))
        .collect();
    let is_gone = |node: NodeId| map.is_removed(node) || !shift.client.seems_up(node);
    moves.sort_by_cached_key(|(row, _)| {
        let gone = map.before(*row).iter().filter(|node| is_gone(**node)).count();
        (map.tolerance(*row).saturating_sub(gone), Reverse(gone))
    });
    moves
}

#[async_trait(?Send)]
impl Chore for Fill {
    fn name(&self) -> &'static str {
        "fill"
    }

    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError> {
        let map = shift.map();
        let moves = waiting(shift, &map);
        let (total, mut done, mut obstacle) = (moves.len() as u64, 0, None);
        let mut finish = |row: Row| {
            done += 1;
            shift.report(done, total);
            shift.stores.logbook.write(|entries| {
                entries.filled.retain(|row, _| map.moves.contains_key(row));
                entries.filled.extend(map.joining(row, shift.me).map(|since| (row, since)));
            })
        };
        if total > 0 {
            shift.report(0, total);
        }
        let (of_blocks, of_registers): (Vec<_>, _) =
            moves.into_iter().partition(|(row, _)| map.kind(*row) == Kind::Blocks);
        // Another node's loss changes what is urgent, and which version a move must be reported by.
        let has_worsened = || {
            let newest = shift.map();
            let differs =
                |node: &NodeId| newest.member(*node).standing != map.member(*node).standing;
            map.nodes.keys().any(differs)
        };
        let fill =
            async |(row, _): (Row, u64)| blocks::mend(shift, row, Errand::Fill).await.map(|_| row);
        let due = of_blocks.into_iter().take_while(|_| !has_worsened());
        let mut fills = stream::iter(due).map(fill).buffer_unordered(ROWS_AT_ONCE);
        while let Some(filled) = fills.next().await {
            match filled {
                Ok(row) => finish(row)?,
                Err(error) => obstacle = Some(error),
            }
        }
        let mut keyspaces = BTreeMap::<_, Vec<Row>>::new();
        for (row, _) in of_registers {
            keyspaces.entry(row.volume).or_default().push(row);
        }
        for (volume, rows) in keyspaces {
            let (filled, _, error) = elements::mend(shift, volume, &rows, Errand::Fill).await?;
            filled.into_iter().try_for_each(&mut finish)?;
            obstacle = obstacle.or(error);
        }
        obstacle.map_or(Ok(()), Err)
    }
}
