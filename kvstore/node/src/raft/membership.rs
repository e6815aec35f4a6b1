//! The members of a Raft group, and the steps that take them to the nodes that the map assigns.
//!
//! A new node joins as a learner, and votes once it has caught up. Only then is an old voter dropped, so a
//! move never lowers the group's fault tolerance. A node that was removed from the cluster is dropped first:
//! otherwise a new voter would raise the quorum, and become a node that the group can't lose. Each step adds
//! or drops one voter at most.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use weftfs_kv_core::NodeId;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::ClusterMap;

use super::log::Log;

/// A membership entry of the log. It is complete and not a delta, so it can be read on its own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Membership {
    pub voters: BTreeSet<u64>,
    pub learners: BTreeSet<u64>,
    /// The version of the map that the leader was following.
    pub map_version: u64,
    /// Whether this entry repeats the previous one. A replica that has it knows that the previous one is
    /// committed, and after a restart doesn't wait for votes of nodes that have left and dropped their state.
    is_repeat: bool,
}

fn ids(nodes: &[NodeId]) -> BTreeSet<u64> {
    nodes.iter().map(|node| node.0.into()).collect()
}

impl Membership {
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
}

pub(super) enum Step {
    Propose(Membership),
    /// The leader itself is leaving, and transfers leadership to this node.
    HandOver(u64),
}

/// The membership that the map assigns to a group.
pub(super) struct TargetMembership {
    pub founding: Membership,
    wanted: BTreeSet<u64>,
    pub involved: BTreeSet<u64>,
    removed: BTreeSet<u64>,
    map_version: u64,
    /// The map version that identifies the move in progress.
    pub since: Option<u64>,
    /// The version at which that move began, if this node was not in the group before it.
    pub joining: Option<u64>,
}

impl TargetMembership {
    /// Whether a replica with this log is still joining. It searches the log, so it is not for every message.
    pub fn abstains(&self, log: &Log) -> bool {
        self.joining.is_some_and(|began| log.newest_map_version() < began)
    }

    pub fn of(map: &ClusterMap, group: GroupId, me: NodeId) -> Self {
        let pg = group.into();
        let (involved, current) = (ids(&map.involved(pg)), map.moves.get(&pg));
        let removed = map.occupants(pg).map(|(_, node)| node).filter(|it| map.is_removed(*it));
        Self {
            founding: Membership { voters: ids(map.founders(group)), ..Membership::default() },
            wanted: ids(map.slots(pg)),
            removed: removed.map(|node| node.0.into()).collect(),
            involved,
            map_version: map.version,
            since: current.map(|it| it.since),
            joining: current.filter(|it| !it.before.contains(&me)).map(|it| it.began),
        }
    }

    pub fn is_met_by(&self, membership: &Membership) -> bool {
        membership.is_repeat
            && membership.voters == self.wanted
            && membership.learners.is_empty()
            && self.since <= Some(membership.map_version)
    }

    /// The next step toward the target, for the leader `me`. Its last membership entry must be applied.
    pub fn next_step(
        &self,
        membership: &Membership,
        me: u64,
        has_caught_up: impl Fn(u64) -> bool,
    ) -> Option<Step> {
        if self.since.is_none()
            || self.map_version < membership.map_version
            || self.is_met_by(membership)
        {
            return None;
        }
        let (learners, map_version) = (&self.wanted - &membership.voters, self.map_version);
        let mut next = Membership {
            voters: membership.voters.clone(),
            learners,
            map_version,
            is_repeat: false,
        };
        if next.learners != membership.learners || self.since > Some(membership.map_version) {
            return Some(Step::Propose(next));
        }
        if next.voters == self.wanted {
            return Some(Step::Propose(Membership { is_repeat: true, ..next }));
        }
        let leaving = || membership.voters.difference(&self.wanted).copied().filter(|id| *id != me);
        // Dropping a voter must not shrink the quorum below that of the target membership.
        let keeps_quorum = (membership.voters.len() - 1) / 2 >= self.wanted.len() / 2;
        let is_dead = |id: &u64| self.removed.contains(id) || !self.involved.contains(id);
        let ready = next.learners.iter().copied().find(|id| !is_dead(id) && has_caught_up(*id));
        // A dead voter that still has its replica slot stays, unless a learner is ready to be promoted.
        let can_go = |id: &u64| *id != me && (ready.is_some() || !self.wanted.contains(id));
        let dead =
            membership.voters.iter().copied().find(|id| keeps_quorum && is_dead(id) && can_go(id));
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
        let target = TargetMembership {
            involved: &(&voters | &wanted) - &removed,
            founding: Membership { voters, ..Membership::default() },
            wanted,
            removed,
            map_version: 7,
            since: Some(7),
            joining: None,
        };
        let (mut membership, mut voters) = (target.founding.clone(), Vec::new());
        while let Some(Step::Propose(next)) = target.next_step(&membership, 1, |_| true) {
            assert!(!target.is_met_by(&membership));
            voters.push(Vec::from_iter(next.voters.clone()));
            membership = next;
        }
        assert_eq!(target.is_met_by(&membership), target.wanted.is_disjoint(&target.removed));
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
