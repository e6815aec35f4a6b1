//! The planner, which decides which replica slots move: those of nodes that are leaving, and as few others as
//! give each node its share of each table.
//!
//! A node's **share** is proportional to its weight, but at most one slot in each placement group. Every step
//! takes a slot from a node that has too many to one that has too few, so no slot moves twice.

use std::collections::{BTreeMap, BTreeSet};

use super::{ClusterMap, Kind, MAP_REPLICAS, NodeState, PlacementGroup, Unit};
use crate::ids::{GroupId, VolumeId};
use crate::{Error, NodeId};

/// The limit on concurrent moves, which bounds the size of the map.
const MAX_MOVES: usize = 1024;
/// A node with less free disk space than this counts as full.
const FULL_BYTES: u64 = 64 << 20;

/// Which nodes are down or full, as far as the planner knows.
#[derive(Default)]
pub struct View {
    pub down: BTreeSet<NodeId>,
    /// Full nodes are given slots only when no other node can take them.
    pub full: BTreeSet<NodeId>,
}

impl View {
    /// `free_bytes` has the free disk space of each node that is up.
    pub fn of(map: &ClusterMap, free_bytes: impl Iterator<Item = (NodeId, u64)>) -> Self {
        let mut view = Self { down: map.nodes.keys().copied().collect(), full: BTreeSet::new() };
        for (node, free) in free_bytes {
            view.down.remove(&node);
            view.full.extend((free < FULL_BYTES).then_some(node));
        }
        view
    }
}

/// The balance of one table's slots over one kind of node: on disk, or in memory.
struct Balance {
    /// For each node that can take slots, how many more it has than its share.
    surplus: BTreeMap<NodeId, f64>,
}

impl Balance {
    fn of(map: &ClusterMap, pgs: &[PlacementGroup], is_durable: bool) -> Self {
        let is_alike = |node: &&NodeId| map.engine(**node).is_durable() == is_durable;
        let slots = || pgs.iter().flat_map(|pg| map.slots(*pg)).filter(is_alike);
        let takers = map.nodes.keys().filter(is_alike).filter(|it| map.is_in(**it));
        let mut weights: Vec<_> = takers.map(|node| (map.member(*node).weight, *node)).collect();
        let least = weights.iter().map(|(weight, _)| *weight).filter(|it| *it > 0).min();
        weights.iter_mut().for_each(|(weight, _)| *weight = least.unwrap_or(1).max(*weight));
        weights.sort_unstable();
        let mut weight_left: f64 = weights.iter().map(|(weight, _)| f64::from(*weight)).sum();
        let (mut slots_left, mut surplus) = (slots().count() as f64, BTreeMap::new());
        // Heaviest first, so that a share above one slot in each placement group spills to the others.
        for (weight, node) in weights.into_iter().rev() {
            let share = (slots_left * f64::from(weight) / weight_left).min(pgs.len() as f64);
            (slots_left, weight_left) = (slots_left - share, weight_left - f64::from(weight));
            surplus.insert(node, -share);
        }
        let mut balance = Self { surplus };
        slots().for_each(|node| balance.count(*node, 1.0));
        balance
    }

    fn count(&mut self, node: NodeId, slots: f64) {
        self.surplus.entry(node).and_modify(|surplus| *surplus += slots);
    }

    /// The nodes with their surplus, the furthest below its share first.
    fn ranked(&self) -> Vec<(NodeId, f64)> {
        let mut ranked: Vec<_> = self.surplus.iter().map(|(node, it)| (*node, *it)).collect();
        ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
        ranked
    }
}

impl ClusterMap {
    pub(super) fn is_in(&self, node: NodeId) -> bool {
        self.member(node).standing == NodeState::In
    }

    /// How many other nodes of `pg` share a site, a host and (in an eventual keyspace) an engine with `node`.
    fn overlap(&self, pg: PlacementGroup, slot: usize, node: NodeId) -> [usize; 3] {
        let slots = || self.slots(pg).iter().enumerate();
        let others = || slots().filter(|(at, _)| *at != slot).map(|(_, it)| it);
        let mixes = self.kind(pg) == Kind::Eventual && self.protocol(pg.volume).is_some();
        [
            self.sharing(Unit::Site, node, others()),
            self.sharing(Unit::Host, node, others()),
            others().filter(|it| mixes && self.engine(**it) == self.engine(node)).count(),
        ]
    }

    /// A leaving node may only get its own slot back, as its pieces belong to that slot. Raft replicas are
    /// interchangeable, and a leaving eventual replica may be the only node that can replace a removed one.
    fn can_take(&self, pg: PlacementGroup, slot: usize, node: NodeId, view: &View) -> bool {
        let fits_any = match self.kind(pg) {
            Kind::Raft => true,
            Kind::Eventual => self.is_removed(self.slots(pg)[slot]),
            Kind::Blocks | Kind::Registers => false,
        };
        let is_elsewhere = |(at, it)| it == node && at != slot && !fits_any;
        let is_in_pg = self.slots(pg).contains(&node) || self.occupants(pg).any(is_elsewhere);
        !is_in_pg && !view.down.contains(&node) && self.may_place(pg, slot, node)
    }

    /// Gives `slot` to the node `to`. With `is_empty`, the volume has no data yet, so no move is started.
    fn hand_over(
        &mut self,
        pg: PlacementGroup,
        slot: usize,
        to: NodeId,
        it: &mut Balance,
        is_empty: bool,
    ) {
        let mut slots = self.slots(pg).to_vec();
        it.count(std::mem::replace(&mut slots[slot], to), -1.0);
        it.count(to, 1.0);
        match self.slots_mut(pg).filter(|_| is_empty) {
            Some(old) => *old = slots,
            None => self.reassign(pg, slots),
        }
    }

    /// Whether the node in `slot` is to be replaced now.
    fn is_due(&self, pg: PlacementGroup, slot: usize, view: &View) -> bool {
        let node = self.slots(pg)[slot];
        let (is_moving, is_joining) = (self.moves.contains_key(&pg), self.joining(pg, node));
        let has_room = is_moving || self.moves.len() < MAX_MOVES;
        let is_filling = is_joining.is_some() && self.kind(pg) == Kind::Blocks;
        has_room
            && match self.member(node).standing {
                NodeState::In if !self.may_place(pg, slot, node) => !is_moving || is_filling,
                NodeState::In => is_filling && view.full.contains(&node),
                NodeState::Draining => !is_moving || is_filling,
                // A joining eventual replica stays, as it may have taken writes that no other has.
                NodeState::Out => is_joining.is_none() || self.kind(pg) != Kind::Eventual,
                NodeState::Removed => true,
            }
    }

    fn vacate(&mut self, pgs: &[PlacementGroup], is_durable: bool, view: &View, is_empty: bool) {
        let mut balance = Balance::of(self, pgs, is_durable);
        for &pg in pgs {
            // Spare nodes go first to the slots of removed nodes, which can never come back.
            let mut slots: Vec<_> = (0..self.slots(pg).len()).collect();
            slots.sort_by_key(|slot| !self.is_removed(self.slots(pg)[*slot]));
            for slot in slots {
                if self.engine(self.slots(pg)[slot]).is_durable() != is_durable
                    || !(self.is_due(pg, slot, view)
                        || (is_empty && !self.may_place(pg, slot, self.slots(pg)[slot])))
                {
                    continue;
                }
                let ranked = balance.ranked().into_iter().map(|(node, _)| node);
                let best = ranked
                    .filter(|node| self.can_take(pg, slot, *node, view))
                    .filter(|node| !view.full.contains(node) || !self.is_in(self.slots(pg)[slot]))
                    .min_by_key(|node| (view.full.contains(node), self.overlap(pg, slot, *node)));
                if let Some(to) = best {
                    self.hand_over(pg, slot, to, &mut balance, is_empty);
                }
            }
        }
    }

    /// The slot, and its new node, whose move does most to even out the shares.
    fn best_step(
        &self,
        pgs: &[PlacementGroup],
        it: &Balance,
        view: &View,
    ) -> Option<(PlacementGroup, usize, NodeId)> {
        let is_sound = |node: &NodeId| !view.down.contains(node) && self.is_in(*node);
        let is_free = |pg: &&PlacementGroup| {
            !self.moves.contains_key(pg) && self.slots(**pg).iter().all(is_sound)
        };
        let ranked = it.ranked();
        for &(to, low) in ranked.iter().filter(|(node, _)| !view.full.contains(node)) {
            // Only with a gap of more than one slot does a move improve the balance.
            for &(from, _) in ranked.iter().rev().take_while(|(_, high)| high - low > 1.001) {
                let found = pgs.iter().filter(is_free).find_map(|&pg| {
                    let slot =
                        self.slot_of(pg, from).filter(|slot| self.can_take(pg, *slot, to, view))?;
                    let [old, new] = [from, to].map(|node| self.overlap(pg, slot, node));
                    new.iter().zip(old).all(|(new, old)| *new <= old).then_some((pg, slot, to))
                });
                if found.is_some() {
                    return found;
                }
            }
        }
        None
    }

    fn level(&mut self, pgs: &[PlacementGroup], is_durable: bool, view: &View, is_empty: bool) {
        let mut balance = Balance::of(self, pgs, is_durable);
        while (is_empty || self.moves.len() < MAX_MOVES)
            && let Some((pg, slot, to)) = self.best_step(pgs, &balance, view)
        {
            self.hand_over(pg, slot, to, &mut balance, is_empty);
        }
    }

    /// Gives each node its share of a volume that has just been placed.
    pub(super) fn level_new(&mut self, volume: VolumeId) {
        for pgs in self.tables().into_iter().filter(|pgs| pgs[0].volume == volume) {
            for is_durable in [true, false] {
                self.level(&pgs, is_durable, &View::default(), true);
            }
        }
    }

    /// Re-places a new, empty volume so that it meets its placement rule.
    pub fn site_new(&mut self, volume: VolumeId) -> Result<(), Error> {
        if !self.extras.placement_rules.contains_key(&volume) {
            return Ok(());
        }
        for pgs in self.tables().into_iter().filter(|pgs| pgs[0].volume == volume) {
            self.vacate(&pgs, true, &View::default(), true);
            let keeps_rule = |pg: &PlacementGroup| {
                (0..).zip(self.slots(*pg)).all(|(slot, it)| self.may_place(*pg, slot, *it))
            };
            if !pgs.iter().all(keeps_rule) {
                let name = self.name_of(pgs[0]);
                return Err(Error::Siting(format!(
                    "{name} needs nodes that have long been down; bring them back, or add others"
                )));
            }
        }
        self.level_new(volume);
        Ok(())
    }

    /// Moves one of the map's replicas, if labels show a site or host that has fewer of them.
    fn spread_map_replicas(&mut self, view: &View) {
        let pg = GroupId::MAP.into();
        let is_sound = |node: &NodeId| self.is_in(*node) && !view.down.contains(node);
        if self.extras.labels.is_empty()
            || self.moves.contains_key(&pg)
            || !self.map_replicas.iter().all(is_sound)
        {
            return;
        }
        let takers = self.nodes.keys().filter(|it| is_sound(it) && self.engine(**it).is_durable());
        let steps = takers.flat_map(|to| (0..self.map_replicas.len()).map(move |slot| (slot, *to)));
        let is_better = |(slot, to): &(usize, NodeId)| {
            self.can_take(pg, *slot, *to, view)
                && self.overlap(pg, *slot, *to) < self.overlap(pg, *slot, self.map_replicas[*slot])
        };
        if let Some((slot, to)) =
            steps.filter(is_better).min_by_key(|it| self.overlap(pg, it.0, it.1))
        {
            let mut map_replicas = self.map_replicas.clone();
            map_replicas[slot] = to;
            self.reassign(pg, map_replicas);
        }
    }

    /// Resizes the map's group to the largest odd number of nodes that the cluster allows, up to five, spread
    /// over as many hosts as possible.
    fn resize_map_group(&mut self, view: &View) {
        let pg = GroupId::MAP.into();
        let stays = |node: &NodeId| {
            let stays = matches!(self.member(*node).standing, NodeState::In | NodeState::Out);
            stays && self.engine(*node).is_durable()
        };
        let wanted =
            (self.nodes.keys().copied().filter(stays).count().clamp(1, MAP_REPLICAS) - 1) | 1;
        let mut map_replicas = self.map_replicas.clone();
        let can_end = !map_replicas.iter().any(|node| self.is_removed(*node));
        if (self.moves.contains_key(&pg) && can_end) || wanted == map_replicas.len() {
            return;
        }
        map_replicas.sort_by_key(|node| (!stays(node), view.down.contains(node)));
        map_replicas.truncate(wanted);
        let mut others: Vec<_> = self.nodes.keys().copied().filter(stays).collect();
        others.retain(|node| self.is_in(*node) && self.can_take(pg, 0, *node, view));
        others.sort_by_key(|node| self.overlap(pg, usize::MAX, *node));
        map_replicas.extend(others.into_iter().take(wanted - map_replicas.len()));
        if map_replicas.len() == wanted {
            self.reassign(pg, map_replicas);
        }
    }

    /// Gives `node` as many as it can take of the slots that need a new node. It has the pieces of its
    /// predecessor, which are useful only in the predecessor's slots.
    pub(super) fn give_vacancies_to(&mut self, node: NodeId) {
        let down = self.nodes.keys().copied().filter(|other| *other != node).collect();
        let (view, is_durable) = (View { down, ..View::default() }, self.engine(node).is_durable());
        self.tables().iter().for_each(|pgs| self.vacate(pgs, is_durable, &view, false));
    }

    /// Begins the moves that can be made now. Those that restore redundancy come first.
    pub fn plan(&mut self, view: &View) {
        let tables = self.tables();
        self.resize_map_group(view);
        self.spread_map_replicas(view);
        for is_durable in [true, false] {
            tables.iter().for_each(|pgs| self.vacate(pgs, is_durable, view, false));
        }
        for is_durable in [true, false] {
            tables[1..].iter().for_each(|pgs| self.level(pgs, is_durable, view, false));
        }
    }
}

#[cfg(test)]
mod tests;
