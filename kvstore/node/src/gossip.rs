//! Failure detection by SWIM gossip, which also spreads each node's engine. Safety never depends on it.
//!
//! `foca` does no I/O: packets go out through the caller, and its timers run on the node's ticks.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::time::Duration;

use bytes::Bytes;
use foca::{AccumulatingRuntime, Config, Foca, NoCustomBroadcast, PostcardCodec, Timer};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};
use weftfs_kv_core::clock::TICK;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::{EngineKind, NodeId};

/// How often this node announces itself to nodes that seem down.
const ANNOUNCE_TICKS: u64 = 10;

/// A SWIM identity. SWIM never readmits one that it declared down, so a node returns with a new generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Member {
    node: NodeId,
    generation: u64,
    engine: EngineKind,
}

impl foca::Identity for Member {
    type Addr = NodeId;

    fn renew(&self) -> Option<Self> {
        Some(Self { generation: self.generation.saturating_add(1), ..*self })
    }

    fn addr(&self) -> NodeId {
        self.node
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.generation > other.generation
    }
}

pub(crate) struct Gossip {
    me: NodeId,
    swim: Foca<Member, PostcardCodec, SmallRng, NoCustomBroadcast>,
    runtime: AccumulatingRuntime<Member>,
    ticks: u64,
    timers: BTreeMap<u64, Vec<Timer<Member>>>,
}

impl Gossip {
    /// `generation` should be higher at each start. The time of day will do.
    pub fn new(me: NodeId, engine: EngineKind, generation: u64, nodes: usize) -> Self {
        let mut config = Config::new_lan(NonZero::new(nodes as u32).unwrap_or(NonZero::<u32>::MIN));
        config.probe_period = Duration::from_millis(600);
        config.probe_rtt = Duration::from_millis(300);
        config.suspect_to_down_after = Duration::from_secs(2);
        config.remove_down_after = Some(Duration::from_secs(60));
        let rng = SmallRng::seed_from_u64(generation ^ u64::from(me.0));
        let swim = Foca::new(Member { node: me, generation, engine }, config, rng, PostcardCodec);
        Self { me, swim, runtime: AccumulatingRuntime::new(), ticks: 0, timers: BTreeMap::new() }
    }

    /// The nodes of `map` that seem down.
    pub fn down(&self, map: &ClusterMap) -> Vec<NodeId> {
        let mut down = map.nodes.clone();
        down.retain(|node, _| *node != self.me && !map.is_removed(*node));
        for member in self.swim.iter_members() {
            down.remove(&member.id().node);
        }
        down.into_keys().collect()
    }

    /// The engine of each node that seems up.
    pub fn engines(&self) -> BTreeMap<NodeId, EngineKind> {
        let members = self.swim.iter_members().map(foca::Member::id).chain([self.swim.identity()]);
        members.map(|member| (member.node, member.engine)).collect()
    }

    // Here and below, an error from `foca` means a stray packet or timer, which is safe to ignore.
    pub fn receive(&mut self, packet: &[u8]) {
        let _ = self.swim.handle_data(packet, &mut self.runtime);
    }

    pub fn tick(&mut self, map: &ClusterMap) {
        if self.ticks.is_multiple_of(ANNOUNCE_TICKS) || self.ticks < ANNOUNCE_TICKS {
            for node in self.down(map) {
                let member = Member { node, generation: 0, engine: map.engine(node) };
                let _ = self.swim.announce(member, &mut self.runtime);
            }
        }
        self.ticks += 1;
        let mut due = self.timers.remove(&self.ticks).unwrap_or_default();
        due.sort();
        for timer in due {
            let _ = self.swim.handle_timer(timer, &mut self.runtime);
        }
    }

    pub fn drain(&mut self) -> Vec<(NodeId, Bytes)> {
        while let Some((after, timer)) = self.runtime.to_schedule() {
            let ticks = after.as_millis().div_ceil(TICK.as_millis()).max(1) as u64;
            self.timers.entry(self.ticks + ticks).or_default().push(timer);
        }
        while let Some(change) = self.runtime.to_notify() {
            match change {
                foca::OwnedNotification::MemberUp(member) => {
                    tracing::info!("{} is up", member.node)
                }
                foca::OwnedNotification::MemberDown(member) => {
                    tracing::warn!("{} seems down", member.node);
                }
                _ => {}
            }
        }
        std::iter::from_fn(|| self.runtime.to_send())
            .map(|(to, packet)| (to.node, packet))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_node_is_noticed_and_taken_back() {
        let map = weftfs_kv_core::map::samples::cluster(4);
        let engines =
            BTreeMap::from_iter((1..=4).map(|id| (NodeId(id), EngineKind::ALL[id as usize % 2])));
        let mut nodes: Vec<_> =
            engines.iter().map(|(id, it)| Gossip::new(*id, *it, 1, 4)).collect();
        let mut run = |isolated: Option<NodeId>| {
            for _ in 0..150 {
                for from in 0..nodes.len() {
                    nodes[from].tick(&map);
                    for (to, packet) in nodes[from].drain() {
                        if isolated != Some(to) && isolated != Some(nodes[from].me) {
                            nodes[to.0 as usize - 1].receive(&packet);
                        }
                    }
                }
            }
            nodes.iter().map(|node| node.down(&map).len()).collect::<Vec<_>>()
        };
        assert_eq!(run(None), [0, 0, 0, 0]);
        assert_eq!(run(Some(NodeId(2))), [1, 3, 1, 1]);
        assert_eq!(run(None), [0, 0, 0, 0]);
        assert!(nodes.iter().all(|node| node.engines() == engines));
    }
}
