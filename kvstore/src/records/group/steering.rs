//! A replica's part in changing the nodes of its group.

use raft::StateRole;
use raft::eraftpb::ConfChange;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Group;
use crate::NodeError;
use crate::encoding::encode;
use crate::records::log::{Log, Position};
use crate::records::roster::{Roster, Step};

const EXPLAIN_AFTER_TICKS: usize = 600;

impl Group {
    /// A node may have been in the group before, and have forgotten what it acknowledged then. So
    /// a new one takes no part in elections until its log reaches a roster of the move that lets it in.
    /// Any will do: if the move changes course later, the group may already need its vote.
    pub(super) fn abstains(&self) -> bool {
        self.seating.joining.is_some_and(|began| self.raft.store().newest_map_version() < began)
    }

    /// Seats change hands, so two replicas may wait equally long and split the vote in every term. A
    /// candidate lets one tick in four pass, and no two candidates the same ones.
    pub(super) fn hesitates(&self) -> bool {
        let (raft, tick) = (&self.raft.raft, self.leaderless_ticks.to_le_bytes());
        raft.state == StateRole::Candidate && xxh3_64_with_seed(&tick, raft.id).is_multiple_of(4)
    }

    /// Logs, once, all that an election depends on.
    pub(super) fn explain_want_of_leader(&mut self) {
        let raft = &self.raft.raft;
        let is_led = raft.leader_id != raft::INVALID_ID;
        self.leaderless_ticks = if is_led { 0 } else { self.leaderless_ticks.saturating_add(1) };
        if self.leaderless_ticks == EXPLAIN_AFTER_TICKS {
            let (log, roster) = (&raft.raft_log, &raft.store().roster);
            tracing::warn!(
                term = raft.term,
                applied = log.applied,
                last = ?(log.last_term(), log.last_index()),
                abstains = self.abstains(),
                "{} has long had no leader that this node knows of; {roster:?}",
                self.id
            );
        }
    }

    /// The version that names the group's move, if this replica leads and has completed it.
    pub(in crate::records) fn moved(&self) -> Option<u64> {
        let is_complete = self.seating.is_met_by(&self.raft.store().roster);
        self.seating.since.filter(|_| self.leads() && is_complete)
    }

    /// What is left of a replica that the group no longer has.
    pub(in crate::records) fn into_log(mut self) -> Log {
        std::mem::take(self.raft.mut_store())
    }

    /// Takes the group one step toward the nodes that the map gives it.
    pub(super) fn steer(&mut self) {
        let raft = &self.raft.raft;
        if !self.leads() || raft.has_pending_conf() || !raft.commit_to_current_term() {
            return;
        }
        let matched = |id| raft.prs().get(id).map_or(0, |progress| progress.matched);
        let has_caught_up =
            |id| matched(id) >= self.thrift.sent_index().max(raft.pending_conf_index);
        match self.seating.next_step(&raft.store().roster, raft.id, has_caught_up) {
            // The change itself follows from the roster, when that is applied.
            Some(Step::Propose(roster)) => {
                let _ = self.raft.propose_conf_change(encode(&roster), ConfChange::default());
            }
            Some(Step::HandOver(to)) => self.raft.transfer_leader(to),
            None => {}
        }
    }

    pub(super) fn apply_roster(&mut self, at: Position, roster: Roster) -> Result<(), NodeError> {
        self.machine.apply_roster(at, &roster)?;
        for change in self.raft.store().roster.changes_to(&roster) {
            self.raft.apply_conf_change(&change).map_err(|error| {
                NodeError::Damaged(format!("the list of the nodes of {} ({error})", self.id))
            })?;
        }
        // A leader hands over before it is dropped, but a replica may be elected with its own removal
        // still in its log. Raft would have it lead on, take no writes, and panic at the next commit.
        let raft = &mut self.raft.raft;
        if !roster.has_voter(raft.id) && raft.state != StateRole::Follower {
            raft.become_follower(raft.term, raft::INVALID_ID);
        }
        self.take_roster(roster);
        Ok(())
    }

    /// Appends that were held back are sent again, as lost ones are.
    pub(super) fn take_roster(&mut self, roster: Roster) {
        self.thrift = roster.thrift(self.raft.raft.id);
        self.outgoing.retain(|to, _| roster.has(*to));
        self.raft.mut_store().roster = roster;
    }
}
