//! The adapter around the `raft` crate. No other code names that library, and each workaround for it is
//! in this folder, with its reason.
//!
//! [`Consensus`] is one replica's Raft state machine. `inbound` filters what the library receives, and
//! `outbound` what it sends and stores. `elections` has the timers. Before an upgrade of the library,
//! check each comment that starts with "Workaround" against the new version.

pub(super) mod convert;
mod deferred;
mod elections;
mod inbound;
mod logger;
mod outbound;
mod storage;

use std::collections::VecDeque;

use raft_rs::eraftpb::{self, ConfChange, Message, MessageType};
use raft_rs::{Progress, ProgressState, RawNode, SnapshotStatus, StateRole};
use weftfs_kv_core::encoding::encode;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::{NodeError, NodeId};

use self::deferred::Deferred;
use self::elections::{ELECTION_TICKS, Timers};
pub(super) use self::inbound::Heard;
use self::outbound::Unsynced;
pub(super) use self::outbound::{Outbound, Ready};
use super::log::Log;
use super::membership::Membership;

pub(super) struct Consensus {
    group: GroupId,
    node: RawNode<Log>,
    deferred: Deferred,
    unsynced: VecDeque<Unsynced>,
    timers: Timers,
    /// Whether followers answer reads, and so must be kept up to date.
    followers_serve: bool,
    /// Whether an append from a leader has matched this log since the replica started.
    is_checked: bool,
}

impl Consensus {
    /// `rank` is this node's position among the group's replicas. Rank zero is the preferred leader.
    pub fn open(
        group: GroupId,
        me: NodeId,
        rank: usize,
        log: Log,
        followers_serve: bool,
    ) -> Result<Self, NodeError> {
        let config = raft_rs::Config {
            id: me.0.into(),
            election_tick: ELECTION_TICKS,
            // Each rank has a different timeout, which avoids most split votes.
            min_election_tick: ELECTION_TICKS + 1 + 2 * rank,
            max_election_tick: ELECTION_TICKS + 2 + 2 * rank,
            heartbeat_tick: 1,
            applied: log.applied.index,
            max_size_per_msg: 512 << 10,
            max_inflight_msgs: 128,
            check_quorum: true,
            pre_vote: true,
            // Unless they serve reads, followers learn of a commit with the next append or heartbeat.
            skip_bcast_commit: !followers_serve,
            ..raft_rs::Config::default()
        };
        let deferred = Deferred::of(&log.membership, config.id);
        let node = RawNode::new(&config, log, &logger::logger(group))
            .map_err(|error| NodeError::Damaged(format!("the Raft state of {group} ({error})")))?;
        let (unsynced, timers) = (VecDeque::new(), Timers::new(rank == 0));
        Ok(Self { group, node, deferred, unsynced, timers, followers_serve, is_checked: false })
    }

    pub fn id(&self) -> u64 {
        self.node.raft.id
    }

    pub fn term(&self) -> u64 {
        self.node.raft.term
    }

    pub fn log(&self) -> &Log {
        self.node.store()
    }

    pub fn log_mut(&mut self) -> &mut Log {
        self.node.mut_store()
    }

    /// The index of the last entry, stored or not.
    pub fn last_index(&self) -> u64 {
        self.node.raft.raft_log.last_index()
    }

    pub fn leads(&self) -> bool {
        self.node.raft.state == StateRole::Leader
    }

    /// Whether this replica leads and has committed an entry of its own term.
    pub fn is_established(&self) -> bool {
        self.leads() && self.node.raft.commit_to_current_term()
    }

    pub fn leader(&self) -> Option<NodeId> {
        u32::try_from(self.node.raft.leader_id).ok().filter(|id| *id != 0).map(NodeId)
    }

    /// Whether this replica leads, or follows a leader whose log matches its own.
    pub fn is_led(&self) -> bool {
        self.leader().is_some() && (self.leads() || self.is_checked)
    }

    /// How many followers have yet to catch up.
    pub fn lagging(&self) -> usize {
        let log = &self.node.raft.raft_log;
        let is_behind = |progress: &&Progress| match progress.state {
            // Under load a healthy replica is always a few entries behind.
            ProgressState::Replicate => progress.matched + 256 < log.committed,
            // A follower that took a snapshot stays in probe state until the next append, which may never come.
            _ => progress.matched < log.last_index(),
        };
        self.followers().filter(is_behind).count()
    }

    fn followers(&self) -> impl Iterator<Item = &Progress> {
        let others = self.node.raft.prs().iter().filter(|(id, _)| **id != self.id());
        others.map(|(_, progress)| progress)
    }

    /// Appends commands to the log. Returns false if the leader accepts no proposals now.
    pub fn propose(&mut self, commands: Vec<Vec<u8>>) -> bool {
        // Workaround: `RawNode::propose` takes one entry, and would send an append for each.
        let entry = |data: Vec<u8>| eraftpb::Entry { data: data.into(), ..Default::default() };
        let (msg_type, entries) =
            (MessageType::MsgPropose, commands.into_iter().map(entry).collect());
        self.node.step(Message { msg_type, from: self.id(), entries, ..Default::default() }).is_ok()
    }

    /// Asks for a read index for the round of reads whose context `start_round` returns, if there is one.
    pub fn confirm_reads(&mut self, start_round: impl FnOnce() -> Option<Vec<u8>>) {
        // Workaround: the library drops a read index that is asked for before the leader's first commit.
        if self.is_established()
            && let Some(context) = start_round()
        {
            self.node.read_index(context);
        }
    }

    pub fn end_transfer(&mut self, to: u64, has_arrived: bool) {
        let status = if has_arrived { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
        self.node.report_snapshot(to, status);
    }

    /// Whether this replica may propose a change of members now.
    pub fn can_reconfigure(&self) -> bool {
        self.is_established() && !self.node.raft.has_pending_conf()
    }

    /// Whether replica `id` has every entry that was sent a tick ago, and the last membership change.
    pub fn has_caught_up(&self, id: u64) -> bool {
        let raft = &self.node.raft;
        matched(raft, id) >= self.deferred.sent_index().max(raft.pending_conf_index)
    }

    /// Proposes `members` with an empty `ConfChange`. The real changes are derived when the entry is applied.
    pub fn propose_members(&mut self, members: &Membership) {
        let _ = self.node.propose_conf_change(encode(members), ConfChange::default());
    }

    pub fn hand_over(&mut self, to: u64) {
        self.node.transfer_leader(to);
    }

    /// Tells the library of a committed change of members.
    pub fn apply_members(&mut self, members: &Membership) -> Result<(), NodeError> {
        for change in convert::changes_between(&self.log().membership, members) {
            self.node.apply_conf_change(&change).map_err(|error| {
                NodeError::Damaged(format!("the list of the nodes of {} ({error})", self.group))
            })?;
        }
        // Workaround: a leader hands over before it is dropped, but a replica may be elected with its own
        // removal still in its log. The library would have it lead on, take no writes, and panic at the
        // next commit.
        let raft = &mut self.node.raft;
        if !members.has_voter(raft.id) && raft.state != StateRole::Follower {
            raft.become_follower(raft.term, raft_rs::INVALID_ID);
        }
        Ok(())
    }

    /// Installs a membership. Deferred appends are dropped, and Raft resends them like lost ones.
    pub fn set_members(&mut self, members: Membership) {
        self.deferred = Deferred::of(&members, self.id());
        self.log_mut().membership = members;
    }
}

/// How far a replica's log is known to reach.
fn matched(raft: &raft_rs::Raft<Log>, id: u64) -> u64 {
    raft.prs().get(id).map_or(0, |progress| progress.matched)
}
