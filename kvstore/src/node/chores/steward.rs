//! Keeping the map in step with the nodes. The leader of the map's group does it, by compare-and-swap
//! as any client would, so a second that thinks it leads does no harm.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use rand::seq::IteratorRandom;
use tokio::time::Instant;

use super::{Chore, ChoreError, PAUSE, Shift};
use crate::map::{ClusterMap, View};
use crate::node::driver::Event;
use crate::wire::NodeReport;
use crate::{NodeId, Standing};

const BUSY_PAUSE: Duration = Duration::from_millis(200);
/// Nodes are often added several at once, and shares planned for the first would move again.
const WAIT_FOR_NEW: Duration = Duration::from_mins(1);
/// Nobody speaks to a node that was removed while it was away, so each asks now and then.
const ASK_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Steward {
    down_since: BTreeMap<NodeId, Instant>,
    is_busy: bool,
    asked: Option<Instant>,
}

impl Steward {
    fn tend(&self, map: &mut ClusterMap, reports: &BTreeMap<NodeId, NodeReport>) {
        let mut awaits_new = false;
        let repair_after = map.settings.repair_after;
        for node in map.nodes.keys().copied().collect::<Vec<_>>() {
            let down_for = self.down_since.get(&node).map_or(Duration::ZERO, Instant::elapsed);
            let mut member = map.member(node);
            match reports.get(&node) {
                Some(report) => {
                    if member.incarnation == 0 {
                        member.incarnation = report.incarnation;
                    }
                    if member.weight == 0 {
                        member.weight =
                            (report.disk.size_bytes >> 30).clamp(1, u32::MAX.into()) as u32;
                    }
                    if member.standing == Standing::Out {
                        member.standing = Standing::In;
                    }
                }
                None => {
                    let is_in = member.standing == Standing::In;
                    awaits_new |= is_in && member.incarnation == 0 && down_for < WAIT_FOR_NEW;
                    if is_in && down_for > repair_after {
                        member.standing = Standing::Out;
                    }
                }
            }
            if member != map.member(node)
                && let Ok(listed) = map.member_mut(node)
            {
                *listed = member;
            }
        }
        map.finish_moves(|node, row, since| {
            reports.get(&node).is_some_and(|report| report.moved.get(&row) == Some(&since))
        });
        if !awaits_new {
            map.plan(&View::of(map, reports.iter().map(|(node, report)| (*node, report))));
        }
        map.forget_removed();
        map.raise_feature_level(|node| Some(reports.get(&node)?.release.level));
    }
}

#[async_trait(?Send)]
impl Chore for Steward {
    fn name(&self) -> &'static str {
        "plan"
    }

    fn pause(&self) -> Duration {
        if self.is_busy || self.asked.is_none() { BUSY_PAUSE } else { PAUSE / 2 }
    }

    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError> {
        let (map, client) = (shift.map(), &shift.client);
        if self.asked.is_none_or(|at| at.elapsed() > ASK_EVERY) {
            self.asked = Some(Instant::now());
            let others = map.nodes.keys().filter(|node| **node != shift.me);
            for node in others.sample(&mut rand::rng(), 3) {
                client.refresh_map(*node).await;
            }
            let _ = shift.events.send(Event::Map(client.map()));
        }
        self.is_busy = map.nodes.keys().any(|node| map.member(*node).weight == 0);
        if !shift.leads() {
            self.down_since.clear();
            return Ok(());
        }
        let (reports, map) = (client.answered_reports().await, client.map());
        self.down_since
            .retain(|node, _| map.nodes.contains_key(node) && !reports.contains_key(node));
        for node in map.nodes.keys().filter(|node| !reports.contains_key(node)) {
            self.down_since.entry(*node).or_insert_with(Instant::now);
        }
        let mut next = ClusterMap::clone(&map);
        self.tend(&mut next, &reports);
        self.is_busy |= !next.moves.is_empty();
        if next != *map {
            client
                .change_map(|map| {
                    self.tend(map, &reports);
                    Ok(())
                })
                .await?;
        }
        Ok(())
    }
}
