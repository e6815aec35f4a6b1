//! Deciding which seats move: those of nodes that are leaving, and as few more as give each node its
//! share of each table.
//!
//! A share follows the node's weight, but is at most one seat a row. Every step takes a seat from a
//! node that has too many to one that has too few, so no seat moves twice.

use std::collections::{BTreeMap, BTreeSet};

use super::{ClusterMap, Kind, MAP_REPLICAS, Row, Standing, Unit};
use crate::ids::{GroupId, VolumeId};
use crate::wire::NodeReport;
use crate::{Error, NodeId};

/// Bounds the size of the map.
const MAX_MOVES: usize = 1024;
/// A node with less room counts as full.
const FULL_BYTES: u64 = 64 << 20;

/// What the planner has heard of the nodes.
#[derive(Default)]
pub(crate) struct View {
    pub down: BTreeSet<NodeId>,
    /// Those that are given seats only when no other can take them.
    pub full: BTreeSet<NodeId>,
}

impl View {
    pub fn of<'a>(
        map: &ClusterMap,
        reports: impl Iterator<Item = (NodeId, &'a NodeReport)>,
    ) -> Self {
        let mut view = Self { down: map.nodes.keys().copied().collect(), full: BTreeSet::new() };
        for (node, report) in reports {
            view.down.remove(&node);
            view.full.extend((report.disk.free_bytes < FULL_BYTES).then_some(node));
        }
        view
    }
}

/// One table's seats on one kind of node, on disk or in memory.
struct Ledger {
    /// For each node that can take seats, how many more it has than its share.
    surplus: BTreeMap<NodeId, f64>,
}

impl Ledger {
    fn of(map: &ClusterMap, rows: &[Row], is_durable: bool) -> Self {
        let is_alike = |node: &&NodeId| map.engine(**node).is_durable() == is_durable;
        let seats = || rows.iter().flat_map(|row| map.seats(*row)).filter(is_alike);
        let takers = map.nodes.keys().filter(is_alike).filter(|it| map.is_in(**it));
        let mut weights: Vec<_> = takers.map(|node| (map.member(*node).weight, *node)).collect();
        let least = weights.iter().map(|(weight, _)| *weight).filter(|it| *it > 0).min();
        weights.iter_mut().for_each(|(weight, _)| *weight = least.unwrap_or(1).max(*weight));
        weights.sort_unstable();
        let mut weight_left: f64 = weights.iter().map(|(weight, _)| f64::from(*weight)).sum();
        let (mut seats_left, mut surplus) = (seats().count() as f64, BTreeMap::new());
        // The heaviest first, so that what it has no rows for goes to the others.
        for (weight, node) in weights.into_iter().rev() {
            let share = (seats_left * f64::from(weight) / weight_left).min(rows.len() as f64);
            (seats_left, weight_left) = (seats_left - share, weight_left - f64::from(weight));
            surplus.insert(node, -share);
        }
        let mut ledger = Self { surplus };
        seats().for_each(|node| ledger.count(*node, 1.0));
        ledger
    }

    fn count(&mut self, node: NodeId, seats: f64) {
        self.surplus.entry(node).and_modify(|surplus| *surplus += seats);
    }

    /// The neediest first.
    fn ranked(&self) -> Vec<(NodeId, f64)> {
        let mut ranked: Vec<_> = self.surplus.iter().map(|(node, it)| (*node, *it)).collect();
        ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
        ranked
    }
}

impl ClusterMap {
    pub(super) fn is_in(&self, node: NodeId) -> bool {
        self.member(node).standing == Standing::In
    }

    /// How many of a row's other nodes share a site with `node`, a host, and an engine where that matters.
    fn crowding(&self, row: Row, seat: usize, node: NodeId) -> [usize; 3] {
        let seats = || self.seats(row).iter().enumerate();
        let others = || seats().filter(|(at, _)| *at != seat).map(|(_, it)| it);
        let mixes = self.kind(row) == Kind::Eventual && self.protocol(row.volume).is_some();
        [
            self.sharing(Unit::Site, node, others()),
            self.sharing(Unit::Host, node, others()),
            others().filter(|it| mixes && self.engine(**it) == self.engine(node)).count(),
        ]
    }

    /// One that is leaving the row can only have its own seat back, as its pieces are of that. Replicas
    /// of records are all alike, and an eventual one may be all that can replace a removed one.
    fn can_take(&self, row: Row, seat: usize, node: NodeId, view: &View) -> bool {
        let fits_any = match self.kind(row) {
            Kind::Raft => true,
            Kind::Eventual => self.is_removed(self.seats(row)[seat]),
            Kind::Blocks | Kind::Registers => false,
        };
        let is_elsewhere = |(at, it)| it == node && at != seat && !fits_any;
        let is_in_row = self.seats(row).contains(&node) || self.occupants(row).any(is_elsewhere);
        !is_in_row && !view.down.contains(&node) && self.may_seat(row, seat, node)
    }

    /// `is_empty` is for a volume that has just been placed, and has nothing to move.
    fn hand_over(&mut self, row: Row, seat: usize, to: NodeId, it: &mut Ledger, is_empty: bool) {
        let mut seats = self.seats(row).to_vec();
        it.count(std::mem::replace(&mut seats[seat], to), -1.0);
        it.count(to, 1.0);
        match self.seats_mut(row).filter(|_| is_empty) {
            Some(old) => *old = seats,
            None => self.reseat(row, seats),
        }
    }

    /// Whether the node in `seat` is to be replaced now.
    fn is_due(&self, row: Row, seat: usize, view: &View) -> bool {
        let node = self.seats(row)[seat];
        let (is_moving, is_joining) = (self.moves.contains_key(&row), self.joining(row, node));
        let has_room = is_moving || self.moves.len() < MAX_MOVES;
        let is_filling = is_joining.is_some() && self.kind(row) == Kind::Blocks;
        has_room
            && match self.member(node).standing {
                Standing::In if !self.may_seat(row, seat, node) => !is_moving || is_filling,
                Standing::In => is_filling && view.full.contains(&node),
                Standing::Draining => !is_moving || is_filling,
                // It may have taken writes that no other replica has.
                Standing::Out => is_joining.is_none() || self.kind(row) != Kind::Eventual,
                Standing::Removed => true,
            }
    }

    fn vacate(&mut self, rows: &[Row], is_durable: bool, view: &View, is_empty: bool) {
        let mut ledger = Ledger::of(self, rows, is_durable);
        for &row in rows {
            // Spare nodes go first to the seats whose nodes can never come back.
            let mut seats: Vec<_> = (0..self.seats(row).len()).collect();
            seats.sort_by_key(|seat| !self.is_removed(self.seats(row)[*seat]));
            for seat in seats {
                if self.engine(self.seats(row)[seat]).is_durable() != is_durable
                    || !(self.is_due(row, seat, view)
                        || (is_empty && !self.may_seat(row, seat, self.seats(row)[seat])))
                {
                    continue;
                }
                let ranked = ledger.ranked().into_iter().map(|(node, _)| node);
                let best = ranked
                    .filter(|node| self.can_take(row, seat, *node, view))
                    .filter(|node| !view.full.contains(node) || !self.is_in(self.seats(row)[seat]))
                    .min_by_key(|node| (view.full.contains(node), self.crowding(row, seat, *node)));
                if let Some(to) = best {
                    self.hand_over(row, seat, to, &mut ledger, is_empty);
                }
            }
        }
    }

    /// The seat whose move to a needier node does the most good.
    fn best_step(&self, rows: &[Row], it: &Ledger, view: &View) -> Option<(Row, usize, NodeId)> {
        let is_sound = |node: &NodeId| !view.down.contains(node) && self.is_in(*node);
        let is_free =
            |row: &&Row| !self.moves.contains_key(row) && self.seats(**row).iter().all(is_sound);
        let ranked = it.ranked();
        for &(to, low) in ranked.iter().filter(|(node, _)| !view.full.contains(node)) {
            // Past one seat, the move leaves both nearer their shares.
            for &(from, _) in ranked.iter().rev().take_while(|(_, high)| high - low > 1.001) {
                let found = rows.iter().filter(is_free).find_map(|&row| {
                    let seat = self
                        .seat_of(row, from)
                        .filter(|seat| self.can_take(row, *seat, to, view))?;
                    let [old, new] = [from, to].map(|node| self.crowding(row, seat, node));
                    new.iter().zip(old).all(|(new, old)| *new <= old).then_some((row, seat, to))
                });
                if found.is_some() {
                    return found;
                }
            }
        }
        None
    }

    fn level(&mut self, rows: &[Row], is_durable: bool, view: &View, is_empty: bool) {
        let mut ledger = Ledger::of(self, rows, is_durable);
        while (is_empty || self.moves.len() < MAX_MOVES)
            && let Some((row, seat, to)) = self.best_step(rows, &ledger, view)
        {
            self.hand_over(row, seat, to, &mut ledger, is_empty);
        }
    }

    /// Gives each node its share of a volume that has just been placed.
    pub(super) fn level_new(&mut self, volume: VolumeId) {
        for rows in self.tables().into_iter().filter(|rows| rows[0].volume == volume) {
            for is_durable in [true, false] {
                self.level(&rows, is_durable, &View::default(), true);
            }
        }
    }

    /// Seats a volume that has just been placed by the rule that it has just been given.
    pub fn site_new(&mut self, volume: VolumeId) -> Result<(), Error> {
        if !self.extras.sitings.contains_key(&volume) {
            return Ok(());
        }
        for rows in self.tables().into_iter().filter(|rows| rows[0].volume == volume) {
            self.vacate(&rows, true, &View::default(), true);
            let keeps_rule = |row: &Row| {
                (0..).zip(self.seats(*row)).all(|(seat, it)| self.may_seat(*row, seat, *it))
            };
            if !rows.iter().all(keeps_rule) {
                let name = self.name_of(rows[0]);
                return Err(Error::Siting(format!(
                    "{name} needs nodes that have long been down; bring them back, or add others"
                )));
            }
        }
        self.level_new(volume);
        Ok(())
    }

    /// Moves one of the map's replicas, if labels show a site or host that has fewer.
    fn spread_keepers(&mut self, view: &View) {
        let row = GroupId::MAP.into();
        let is_sound = |node: &NodeId| self.is_in(*node) && !view.down.contains(node);
        if self.extras.labels.is_empty()
            || self.moves.contains_key(&row)
            || !self.keepers.iter().all(is_sound)
        {
            return;
        }
        let takers = self.nodes.keys().filter(|it| is_sound(it) && self.engine(**it).is_durable());
        let steps = takers.flat_map(|to| (0..self.keepers.len()).map(move |seat| (seat, *to)));
        let is_better = |(seat, to): &(usize, NodeId)| {
            self.can_take(row, *seat, *to, view)
                && self.crowding(row, *seat, *to) < self.crowding(row, *seat, self.keepers[*seat])
        };
        if let Some((seat, to)) =
            steps.filter(is_better).min_by_key(|it| self.crowding(row, it.0, it.1))
        {
            let mut keepers = self.keepers.clone();
            keepers[seat] = to;
            self.reseat(row, keepers);
        }
    }

    /// The map's group has the largest odd number of nodes that the cluster allows, up to five, on as
    /// many hosts as it can.
    fn resize_keepers(&mut self, view: &View) {
        let row = GroupId::MAP.into();
        let stays = |node: &NodeId| {
            let stays = matches!(self.member(*node).standing, Standing::In | Standing::Out);
            stays && self.engine(*node).is_durable()
        };
        let wanted =
            (self.nodes.keys().copied().filter(stays).count().clamp(1, MAP_REPLICAS) - 1) | 1;
        let mut keepers = self.keepers.clone();
        let can_end = !keepers.iter().any(|node| self.is_removed(*node));
        if (self.moves.contains_key(&row) && can_end) || wanted == keepers.len() {
            return;
        }
        keepers.sort_by_key(|node| (!stays(node), view.down.contains(node)));
        keepers.truncate(wanted);
        let mut others: Vec<_> = self.nodes.keys().copied().filter(stays).collect();
        others.retain(|node| self.is_in(*node) && self.can_take(row, 0, *node, view));
        others.sort_by_key(|node| self.crowding(row, usize::MAX, *node));
        keepers.extend(others.into_iter().take(wanted - keepers.len()));
        if keepers.len() == wanted {
            self.reseat(row, keepers);
        }
    }

    /// Moves the seats that are due to `node`, as far as it can take them. It has the pieces of the
    /// node that it succeeds, which are of use in that one's seats only.
    pub(super) fn give_vacancies_to(&mut self, node: NodeId) {
        let down = self.nodes.keys().copied().filter(|other| *other != node).collect();
        let (view, is_durable) = (View { down, ..View::default() }, self.engine(node).is_durable());
        self.tables().iter().for_each(|rows| self.vacate(rows, is_durable, &view, false));
    }

    /// Begins the moves that can be made now. Those that restore redundancy come first.
    pub fn plan(&mut self, view: &View) {
        let tables = self.tables();
        self.resize_keepers(view);
        self.spread_keepers(view);
        for is_durable in [true, false] {
            tables.iter().for_each(|rows| self.vacate(rows, is_durable, view, false));
        }
        for is_durable in [true, false] {
            tables[1..].iter().for_each(|rows| self.level(rows, is_durable, view, false));
        }
    }
}

#[cfg(test)]
mod tests;
