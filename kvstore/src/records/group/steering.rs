//! A replica's part in changing the nodes of its group.

use raft::eraftpb::ConfChange;

use super::Group;
use crate::NodeError;
use crate::encoding::encode;
use crate::records::log::{Log, Position};
use crate::records::roster::{Roster, Step};

impl Group {
    /// A node may have been in the group before, and have forgotten what it acknowledged then. So
    /// a new one takes no part in elections until its log reaches the roster that lets it in.
    pub(super) fn abstains(&self) -> bool {
        self.seating.joining.is_some_and(|since| self.raft.store().newest_map_version() < since)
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
