//! Which nodes a Raft group has, and the steps from those to the ones that the map gives it.
//!
//! A new node learns first, and votes once it has caught up. Only then is an old one dropped, so the
//! group never tolerates fewer failures for being moved. One that is gone for good is dropped first: with
//! it a new voter would raise the quorum, and be a node that the group can't lose. Each step adds or
//! drops one voter at most.

use std::collections::BTreeSet;

use raft::eraftpb::{ConfChange, ConfChangeType, ConfState, Snapshot};
use serde::{Deserialize, Serialize};

use super::log::Position;
use super::thrift::Thrift;
use crate::NodeId;
use crate::ids::GroupId;
use crate::map::ClusterMap;

/// An entry of the log. It is whole, not a difference, so it says what it means wherever it is read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Roster {
    voters: BTreeSet<u64>,
    learners: BTreeSet<u64>,
    /// Of the map that the leader was following.
    pub map_version: u64,
    /// It repeats the one before. A replica that has it in its log knows that one to be committed,
    /// and after a restart doesn't wait for the votes of nodes that have left and forgotten all.
    is_repeat: bool,
}

fn ids(nodes: &[NodeId]) -> BTreeSet<u64> {
    nodes.iter().map(|node| node.0.into()).collect()
}

impl Roster {
    pub fn is_sound(&self) -> bool {
        let is_node = |id: &u64| (1..=u32::MAX.into()).contains(id);
        !self.voters.is_empty()
            && self.voters.is_disjoint(&self.learners)
            && self.voters.union(&self.learners).all(is_node)
    }

    pub fn has(&self, id: u64) -> bool {
        self.voters.contains(&id) || self.learners.contains(&id)
    }

    pub fn has_voter(&self, id: u64) -> bool {
        self.voters.contains(&id)
    }

    pub fn thrift(&self, me: u64) -> Thrift {
        Thrift::new(self.voters.iter().copied().filter(|voter| *voter != me))
    }

    pub fn conf_state(&self) -> ConfState {
        let [voters, learners] =
            [&self.voters, &self.learners].map(|it| Vec::from_iter(it.clone()));
        ConfState { voters, learners, ..ConfState::default() }
    }

    /// A snapshot as Raft sees it: a position and the nodes. The state travels apart.
    pub fn snapshot_at(&self, at: Position) -> Snapshot {
        let mut snapshot = Snapshot::default();
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (at.index, at.term);
        metadata.set_conf_state(self.conf_state());
        snapshot
    }

    pub fn changes_to(&self, next: &Self) -> Vec<ConfChange> {
        let change = |change_type| {
            move |id: &u64| ConfChange { change_type, node_id: *id, ..ConfChange::default() }
        };
        let voters = next.voters.difference(&self.voters).map(change(ConfChangeType::AddNode));
        let learners = next.learners.difference(&self.learners);
        let gone = self.voters.union(&self.learners).filter(|id| !next.has(**id));
        voters
            .chain(learners.map(change(ConfChangeType::AddLearnerNode)))
            .chain(gone.map(change(ConfChangeType::RemoveNode)))
            .collect()
    }
}

pub(super) enum Step {
    Propose(Roster),
    /// The leader is itself to go.
    HandOver(u64),
}

/// What the map says of a group.
pub(super) struct Seating {
    pub founding: Roster,
    wanted: BTreeSet<u64>,
    pub involved: BTreeSet<u64>,
    removed: BTreeSet<u64>,
    map_version: u64,
    /// Names the move that is under way.
    pub since: Option<u64>,
    /// The version at which that move began, if this node was not in the group before it.
    pub joining: Option<u64>,
}

impl Seating {
    pub fn of(map: &ClusterMap, group: GroupId, me: NodeId) -> Self {
        let row = group.into();
        let (involved, current) = (ids(&map.involved(row)), map.moves.get(&row));
        let removed = map.occupants(row).map(|(_, node)| node).filter(|it| map.is_removed(*it));
        Self {
            founding: Roster { voters: ids(map.founders(group)), ..Roster::default() },
            wanted: ids(map.seats(row)),
            removed: removed.map(|node| node.0.into()).collect(),
            involved,
            map_version: map.version,
            since: current.map(|it| it.since),
            joining: current.filter(|it| !it.before.contains(&me)).map(|it| it.began),
        }
    }

    pub fn is_met_by(&self, roster: &Roster) -> bool {
        roster.is_repeat
            && roster.voters == self.wanted
            && roster.learners.is_empty()
            && self.since <= Some(roster.map_version)
    }

    /// For the leader `me`, whose last roster is applied.
    pub fn next_step(
        &self,
        roster: &Roster,
        me: u64,
        has_caught_up: impl Fn(u64) -> bool,
    ) -> Option<Step> {
        if self.since.is_none() || self.map_version < roster.map_version || self.is_met_by(roster) {
            return None;
        }
        let (learners, map_version) = (&self.wanted - &roster.voters, self.map_version);
        let mut next =
            Roster { voters: roster.voters.clone(), learners, map_version, is_repeat: false };
        if next.learners != roster.learners || self.since > Some(roster.map_version) {
            return Some(Step::Propose(next));
        }
        if next.voters == self.wanted {
            return Some(Step::Propose(Roster { is_repeat: true, ..next }));
        }
        let leaving = || roster.voters.difference(&self.wanted).copied().filter(|id| *id != me);
        // What is acknowledged must be on as many nodes as ever.
        let keeps_quorum = (roster.voters.len() - 1) / 2 >= self.wanted.len() / 2;
        let is_dead = |id: &u64| self.removed.contains(id) || !self.involved.contains(id);
        let ready = next.learners.iter().copied().find(|id| !is_dead(id) && has_caught_up(*id));
        // One that still has its seat stays, unless it is in the way.
        let can_go = |id: &u64| *id != me && (ready.is_some() || !self.wanted.contains(id));
        let dead =
            roster.voters.iter().copied().find(|id| keeps_quorum && is_dead(id) && can_go(id));
        match (ready, dead) {
            (_, Some(dead)) => next.voters.remove(&dead),
            (None, _) if !next.learners.is_empty() => return None,
            (Some(ready), _) => next.learners.remove(&ready) && next.voters.insert(ready),
            (None, _) => match leaving().min_by_key(|id| has_caught_up(*id)) {
                Some(old) => next.voters.remove(&old),
                None => {
                    let heir = self.wanted.iter().copied().find(|id| has_caught_up(*id));
                    return heir.map(Step::HandOver);
                }
            },
        };
        Some(Step::Propose(next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The voters after each step.
    fn steps(from: &[u64], to: &[u64], removed: &[u64]) -> Vec<Vec<u64>> {
        let [voters, wanted, removed] =
            [from, to, removed].map(|it| BTreeSet::from_iter(it.iter().copied()));
        let seating = Seating {
            involved: &(&voters | &wanted) - &removed,
            founding: Roster { voters, ..Roster::default() },
            wanted,
            removed,
            map_version: 7,
            since: Some(7),
            joining: None,
        };
        let (mut roster, mut voters) = (seating.founding.clone(), Vec::new());
        while let Some(Step::Propose(next)) = seating.next_step(&roster, 1, |_| true) {
            assert!(!seating.is_met_by(&roster));
            voters.push(Vec::from_iter(next.voters.clone()));
            roster = next;
        }
        assert_eq!(seating.is_met_by(&roster), seating.wanted.is_disjoint(&seating.removed));
        voters
    }

    #[test]
    fn a_move_adds_a_voter_before_it_drops_one_and_ends_with_a_repeat() {
        let voters = steps(&[1, 2, 3], &[1, 2, 4], &[]);
        assert_eq!(voters, [&[1, 2, 3][..], &[1, 2, 3, 4], &[1, 2, 4], &[1, 2, 4]]);
    }

    #[test]
    fn replacing_lost_voters_neither_raises_the_quorum_nor_lowers_it() {
        let voters = steps(&[1, 2, 3], &[1, 2, 4], &[3]);
        assert_eq!(voters, [&[1, 2, 3][..], &[1, 2], &[1, 2, 4], &[1, 2, 4]]);
        let voters = steps(&[1, 2, 3, 4, 5], &[1, 2, 3, 6, 7], &[4, 5]);
        assert_eq!(voters.iter().map(Vec::len).collect::<Vec<_>>(), [5, 4, 5, 4, 5, 5]);
        let voters = steps(&[1, 2, 3, 4, 5], &[1, 2, 3, 5, 6], &[5]);
        assert_eq!(voters.iter().map(Vec::len).collect::<Vec<_>>(), [5, 4, 4, 5]);
    }
}
