//! The worker that updates the map: node states, moves and the feature level. It runs on the leader of the
//! map's group, and uses compare-and-swap like any client, so a stale leader does no harm.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use rand::seq::IteratorRandom;
use tokio::time::Instant;
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::map::{ClusterMap, View};
use weftfs_kv_core::wire::NodeReport;
use weftfs_kv_core::{NodeId, NodeState};

use super::{NodeContext, NodeWorker, PAUSE};
use crate::stores::Event;

const BUSY_PAUSE: Duration = Duration::from_millis(200);
/// How long planning waits for a new node to report. Nodes are often added together, and slots planned for
/// the first would have to move again.
const WAIT_FOR_NEW: Duration = Duration::from_mins(1);
/// How often a node asks others for the map, since nobody contacts one that was removed while it was down.
const ASK_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Rebalancer {
    down_since: BTreeMap<NodeId, Instant>,
    is_busy: bool,
    asked: Option<Instant>,
}

impl Rebalancer {
    fn update_map(&self, map: &mut ClusterMap, reports: &BTreeMap<NodeId, NodeReport>) {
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
                    if member.standing == NodeState::Out {
                        member.standing = NodeState::In;
                    }
                }
                None => {
                    let is_in = member.standing == NodeState::In;
                    awaits_new |= is_in && member.incarnation == 0 && down_for < WAIT_FOR_NEW;
                    if is_in && down_for > repair_after {
                        member.standing = NodeState::Out;
                    }
                }
            }
            if member != map.member(node)
                && let Ok(listed) = map.member_mut(node)
            {
                *listed = member;
            }
        }
        map.finish_moves(|node, pg, since| {
            reports.get(&node).is_some_and(|report| report.moved.get(&pg) == Some(&since))
        });
        if !awaits_new {
            map.plan(&View::of(
                map,
                reports.iter().map(|(node, report)| (*node, report.disk.free_bytes)),
            ));
        }
        map.forget_removed();
        map.raise_feature_level(|node| Some(reports.get(&node)?.release.level));
    }
}

#[async_trait(?Send)]
impl NodeWorker for Rebalancer {
    fn name(&self) -> &'static str {
        "plan"
    }

    fn pause(&self) -> Duration {
        if self.is_busy || self.asked.is_none() { BUSY_PAUSE } else { PAUSE / 2 }
    }

    async fn run(&mut self, context: &NodeContext) -> Result<(), WorkerError> {
        let (map, client) = (context.map(), context.client());
        if self.asked.is_none_or(|at| at.elapsed() > ASK_EVERY) {
            self.asked = Some(Instant::now());
            let others = map.nodes.keys().filter(|node| **node != context.me);
            for node in others.sample(&mut rand::rng(), 3) {
                client.router().refresh_map(*node).await;
            }
            let _ = context.events.send(Event::Map(client.router().map()));
        }
        self.is_busy = map.nodes.keys().any(|node| map.member(*node).weight == 0);
        if !context.leads() {
            self.down_since.clear();
            return Ok(());
        }
        let (reports, map) = (client.router().answered_reports().await, client.router().map());
        self.down_since
            .retain(|node, _| map.nodes.contains_key(node) && !reports.contains_key(node));
        for node in map.nodes.keys().filter(|node| !reports.contains_key(node)) {
            self.down_since.entry(*node).or_insert_with(Instant::now);
        }
        let mut next = ClusterMap::clone(&map);
        self.update_map(&mut next, &reports);
        self.is_busy |= !next.moves.is_empty();
        if next != *map {
            client
                .connection()
                .change_map(|map| {
                    self.update_map(map, &reports);
                    Ok(())
                })
                .await?;
        }
        Ok(())
    }
}
