//! A replica's part in changing the nodes of its group.

use weftfs_kv_core::NodeError;
use weftfs_kv_core::wire::replication::Position;

use super::Group;
use crate::raft::log::Log;
use crate::raft::membership::{Membership, Step};

impl Group {
    /// Whether this replica stays out of elections. A joining node may have been in the group before, and
    /// have forgotten what it acknowledged then. So it abstains until its log has a membership entry from the
    /// move that admits it. Any such entry will do: if the move changes later, the group may need its vote.
    pub(super) fn abstains(&self) -> bool {
        self.target.abstains(self.raft.log())
    }

    /// The map version that identifies the group's move, if this replica leads and has completed it.
    pub(crate) fn moved(&self) -> Option<u64> {
        let is_complete = self.target.is_met_by(&self.raft.log().membership);
        self.target.since.filter(|_| self.raft.leads() && is_complete)
    }

    /// Closes a replica that has left its group, and returns its log, which holds its last vote.
    pub(crate) fn into_log(mut self) -> Log {
        std::mem::take(self.raft.log_mut())
    }

    /// Takes the group one step toward the nodes that the map gives it.
    pub(super) fn reconfigure(&mut self) {
        let raft = &mut self.raft;
        if !raft.can_reconfigure() {
            return;
        }
        match self.target.next_step(&raft.log().membership, raft.id(), |id| raft.has_caught_up(id))
        {
            Some(Step::Propose(membership)) => raft.propose_members(&membership),
            Some(Step::HandOver(to)) => raft.hand_over(to),
            None => {}
        }
    }

    pub(super) fn apply_membership(
        &mut self,
        at: Position,
        membership: Membership,
    ) -> Result<(), NodeError> {
        self.machine.apply_membership(at, &membership)?;
        self.raft.apply_members(&membership)?;
        self.take_membership(membership);
        Ok(())
    }

    pub(super) fn take_membership(&mut self, membership: Membership) {
        self.outgoing.retain(|to, _| membership.has(*to));
        self.raft.set_members(membership);
    }
}
