//! What a tick does: heartbeats and election timeouts.

use raft_rs::{INVALID_ID, Progress, StateRole};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::outbound::{Outbound, post};
use super::{Consensus, matched};

pub(super) const ELECTION_TICKS: usize = 10;
const EXPLAIN_AFTER_TICKS: usize = 600;

pub(super) struct Timers {
    /// Whether the library has had a tick since its output was last taken.
    pub has_ticked: bool,
    /// Whether this tick's heartbeats are left out, as the group is idle.
    pub rests: bool,
    /// Ticks left in which the preferred leader campaigns without waiting for a timeout.
    eager_ticks: usize,
    leaderless_ticks: usize,
}

impl Timers {
    pub fn new(is_preferred: bool) -> Self {
        let eager_ticks = if is_preferred { ELECTION_TICKS } else { 0 };
        Self { has_ticked: false, rests: false, eager_ticks, leaderless_ticks: 0 }
    }
}

impl Consensus {
    /// Returns the appends that were deferred to this tick. Unless `must_beat`, an idle group then sends
    /// no heartbeats.
    pub fn tick_replication(&mut self, must_beat: bool) -> Vec<Outbound> {
        let (raft, last) = (&self.node.raft, self.last_index());
        // Idle means that each active follower has the whole log, and has had a tick to learn of its commit.
        let is_done = |it: &Progress| it.committed_index == last || !it.recent_active;
        self.timers.rests = !must_beat
            && raft.raft_log.committed == last
            && self.deferred.sent_index() == last
            && self.followers().all(is_done);
        post(self.deferred.tick(last, |id| matched(raft, id))).collect()
    }

    /// Advances the library's clock. Returns false if this replica must not campaign now.
    pub fn tick_elections(&mut self, abstains: bool) -> bool {
        self.explain_lack_of_leader(abstains);
        if abstains || self.is_adopting_snapshot() {
            return false;
        }
        if !self.hesitates() {
            self.node.tick();
        }
        self.timers.has_ticked = true;
        if self.timers.eager_ticks > 0 {
            self.timers.eager_ticks -= 1;
            let raft = &self.node.raft;
            let is_idle = raft.leader_id == INVALID_ID && raft.state != StateRole::Candidate;
            if is_idle && raft.promotable() {
                let _ = self.node.campaign();
            }
        }
        true
    }

    /// Workaround: the library must not campaign between accepting a snapshot and having applied it.
    pub(super) fn is_adopting_snapshot(&self) -> bool {
        self.node.raft.raft_log.applied < self.log().applied.index
    }

    /// Workaround: timeouts are fixed by rank, and ranks change during moves, so two replicas may wait
    /// equally long and split the vote in every term. A candidate therefore skips one tick in four, chosen by
    /// a hash of its id.
    fn hesitates(&self) -> bool {
        let (raft, tick) = (&self.node.raft, self.timers.leaderless_ticks.to_le_bytes());
        raft.state == StateRole::Candidate && xxh3_64_with_seed(&tick, raft.id).is_multiple_of(4)
    }

    /// Logs the state that an election depends on, once, when the group has long had no leader.
    fn explain_lack_of_leader(&mut self, abstains: bool) {
        let (raft, ticks) = (&self.node.raft, &mut self.timers.leaderless_ticks);
        *ticks = if raft.leader_id == INVALID_ID { ticks.saturating_add(1) } else { 0 };
        if *ticks == EXPLAIN_AFTER_TICKS {
            let (log, members) = (&raft.raft_log, &raft.store().membership);
            tracing::warn!(
                term = raft.term,
                applied = log.applied,
                last = ?(log.last_term(), log.last_index()),
                abstains,
                "{} has long had no leader that this node knows of; {members:?}",
                self.group
            );
        }
    }
}
