//! Detects that a node's whole data folder has been rolled back, as by a restore. There is no I/O here.
//!
//! A **run** is the time from one start of a node to its stop, and a node's **progress** is its run
//! with a count that rises twice a second while it writes. It saves its progress, and then tells the
//! other nodes, which save it too. At its next start it asks each what it remembers. If the folder
//! has no record of having got that far, the folder has lost writes. Otherwise that peer has
//! **confirmed** the node, and only then do the two exchange Raft messages or eventual records.
//!
//! This trades safety for availability: a node that waited for every peer could not restart while another was
//! down. So it serves once each peer has answered or is unreachable. A rollback goes unnoticed only while
//! every node that heard of the lost writes is unreachable.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::progress::{Message, Progress};
use weftfs_kv_core::{NodeError, NodeId};

const SAVE_TICKS: u64 = 5;
/// Unchanged progress is sent again this often, in case a message was lost.
const REPEAT_TICKS: u64 = 20;
/// How long a node that has started waits for peers that neither answer nor refuse.
const CHECK_TICKS: u64 = 20;
const MAX_RUNS: usize = 256;

/// What a data folder records of its own progress and of the other nodes'.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProgressLog {
    /// How far each of the latest runs got, the current one last.
    runs: Vec<Progress>,
    /// Runs below this are forgotten, and what a peer remembers of them is not checked.
    horizon: u64,
    peers: BTreeMap<NodeId, Progress>,
}

impl ProgressLog {
    fn current(&self) -> Progress {
        self.runs.last().copied().unwrap_or_default()
    }

    pub fn begin_run(&mut self, now_micros: u64) {
        // With a clock that has gone back, a restored folder must not repeat a lost run's number.
        let least = now_micros.max(self.current().run).max(self.horizon);
        let run = least.saturating_add(rand::random_range(1..1 << 16));
        self.runs.push(Progress { run, count: 0 });
        if self.runs.len() > MAX_RUNS {
            self.horizon = self.horizon.max(self.runs.remove(0).run.saturating_add(1));
        }
    }

    /// Forgets all runs so far, so that nothing a peer remembers of them counts as a loss.
    pub fn forget_runs(&mut self, now_micros: u64) {
        self.horizon = now_micros.max(self.current().run).saturating_add(1 << 16);
        self.runs.clear();
    }

    fn has_reached(&self, known: Progress) -> bool {
        known.run < self.horizon
            || self.runs.iter().any(|own| own.run == known.run && own.count >= known.count)
    }
}

/// What the transport knows of a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Contact {
    /// The peer is being dialled, or is connected and can answer.
    #[default]
    Expected,
    Unreachable,
    /// The peer's release doesn't track progress.
    TooOld,
}

/// How far a node may trust its data folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    /// The node is waiting for its peers' answers, and serves nothing.
    Checking,
    /// The node has reached no peer. It serves only requests that may be stale.
    Unconfirmed,
    Confirmed,
}

pub(crate) struct Tracker {
    me: NodeId,
    log: ProgressLog,
    /// The latest own progress that is on disk.
    saved: Progress,
    /// The value of `writes` at the tick when the progress count last rose.
    writes: u64,
    /// The tick at which `log` is to be saved, if it has changed.
    save_at: Option<u64>,
    is_saving: bool,
    confirmed_by: BTreeSet<NodeId>,
    trust: Trust,
    ticks: u64,
    outbox: Vec<(NodeId, Message)>,
}

impl Tracker {
    /// `log` must already be on disk, and include the current run.
    pub fn new(me: NodeId, log: ProgressLog) -> Self {
        let (writes, save_at, is_saving, confirmed_by, ticks, outbox) = Default::default();
        let (saved, trust) = (log.current(), Trust::Checking);
        Self { me, log, saved, writes, save_at, is_saving, confirmed_by, trust, ticks, outbox }
    }

    pub fn trust(&self) -> Trust {
        self.trust
    }

    /// Whether this node may exchange Raft messages and eventual records with `peer`.
    pub fn may_replicate_with(&self, peer: NodeId) -> bool {
        self.trust != Trust::Checking && self.confirmed_by.contains(&peer)
    }

    fn peers<'a>(&self, map: &'a ClusterMap) -> impl Iterator<Item = NodeId> + use<'a> {
        let me = self.me;
        map.nodes.keys().copied().filter(move |node| *node != me && !map.is_removed(*node))
    }

    /// `writes` is any number that changes whenever the node has written to its disk.
    pub fn tick(&mut self, map: &ClusterMap, writes: u64) {
        self.ticks += 1;
        if self.ticks.is_multiple_of(SAVE_TICKS)
            && std::mem::replace(&mut self.writes, writes) != writes
        {
            self.log.runs.last_mut().into_iter().for_each(|current| current.count += 1);
            self.save_at = Some(self.ticks);
        }
        self.log.peers.retain(|node, _| !map.is_removed(*node));
        for peer in self.peers(map) {
            if !self.confirmed_by.contains(&peer) {
                self.outbox.push((peer, Message::Ask { run: self.saved.run }));
            } else if self.ticks.is_multiple_of(REPEAT_TICKS) {
                self.tell(peer);
            }
        }
    }

    fn tell(&mut self, peer: NodeId) {
        self.outbox.push((peer, Message::Tell(self.saved)));
    }

    /// Fails if the message shows that this node has lost writes.
    pub fn receive(&mut self, from: NodeId, message: Message) -> Result<(), NodeError> {
        let known = self.log.peers.get(&from).copied();
        match message {
            Message::Ask { run } => self.outbox.push((from, Message::Answer { run, known })),
            Message::Answer { run, .. } if run != self.saved.run => {}
            Message::Answer { known: Some(known), .. } if !self.log.has_reached(known) => {
                return Err(NodeError::LostWrites(format!(
                    "its data folder is older than {from} has known it"
                )));
            }
            Message::Answer { .. } if self.confirmed_by.insert(from) => self.tell(from),
            Message::Answer { .. } => {}
            // The message is late, or its sender was restored from a snapshot of a running machine.
            Message::Tell(told) if Some(told) < known => {
                self.outbox.push((from, Message::Answer { run: told.run, known }));
            }
            Message::Tell(told) if Some(told) == known => {}
            Message::Tell(told) => {
                self.log.peers.insert(from, told);
                let is_new_run = known.is_none_or(|known| known.run != told.run);
                let due = self.ticks.next_multiple_of(if is_new_run { 1 } else { SAVE_TICKS });
                self.save_at = Some(self.save_at.map_or(due, |at| at.min(due)));
            }
        }
        Ok(())
    }

    /// Recomputes the node's [`Trust`].
    pub fn review(&mut self, map: &ClusterMap, contact: impl Fn(NodeId) -> Contact) {
        let mut is_waiting = false;
        for peer in self.peers(map) {
            if !self.confirmed_by.contains(&peer) {
                match contact(peer) {
                    Contact::Expected => is_waiting = true,
                    Contact::Unreachable => {}
                    Contact::TooOld => _ = self.confirmed_by.insert(peer),
                }
            }
        }
        if self.trust != Trust::Checking || !is_waiting || self.ticks > CHECK_TICKS {
            let is_alone = self.confirmed_by.is_empty() && self.peers(map).next().is_some();
            self.trust = if is_alone { Trust::Unconfirmed } else { Trust::Confirmed };
        }
    }

    /// The log, if it is to be saved now. [`Self::note_saved`] must follow.
    pub fn due_to_save(&mut self) -> Option<ProgressLog> {
        self.save_at.take_if(|at| *at <= self.ticks && !self.is_saving)?;
        self.is_saving = true;
        Some(self.log.clone())
    }

    pub fn note_saved(&mut self, log: &ProgressLog) {
        self.is_saving = false;
        if std::mem::replace(&mut self.saved, log.current()) != log.current() {
            self.confirmed_by.clone().into_iter().for_each(|peer| self.tell(peer));
        }
    }

    pub fn drain(&mut self) -> Vec<(NodeId, Message)> {
        std::mem::take(&mut self.outbox)
    }

    /// The log, for a last save when the node stops.
    pub fn into_log(self) -> ProgressLog {
        self.log
    }
}

#[cfg(test)]
mod tests {
    use hex::encode as hex;
    use weftfs_kv_core::encoding::encode;
    use weftfs_kv_core::map::samples::cluster;

    use super::*;

    /// Three nodes, each with what it has on disk.
    struct Rig {
        nodes: Vec<Tracker>,
        disks: Vec<ProgressLog>,
        writes: u64,
    }

    impl Rig {
        fn new() -> Self {
            let nodes = (1..=3).map(|id| Tracker::new(NodeId(id), ProgressLog::default()));
            let mut rig =
                Self { nodes: nodes.collect(), disks: vec![<_>::default(); 3], writes: 0 };
            (0..3).for_each(|at| rig.restart(at));
            rig.run(12, &[]).unwrap();
            rig
        }

        /// The clock stands still, so only the log can make run numbers rise.
        fn restart(&mut self, at: usize) {
            self.disks[at].begin_run(1 << 30);
            self.nodes[at] = Tracker::new(NodeId(at as u32 + 1), self.disks[at].clone());
        }

        /// Every node writes all the time. Those in `apart` hear nothing and are not heard.
        fn run(&mut self, ticks: u32, apart: &[usize]) -> Result<(), NodeError> {
            let map = cluster(3);
            for _ in 0..ticks {
                self.writes += 1;
                for at in 0..3 {
                    self.nodes[at].tick(&map, self.writes);
                    self.nodes[at].review(&map, |_| Contact::Expected);
                    if let Some(log) = self.nodes[at].due_to_save() {
                        self.nodes[at].note_saved(&log);
                        self.disks[at] = log;
                    }
                    for (to, message) in self.nodes[at].drain() {
                        let to = to.0 as usize - 1;
                        if !apart.contains(&at) && !apart.contains(&to) {
                            self.nodes[to].receive(NodeId(at as u32 + 1), message)?;
                        }
                    }
                }
            }
            Ok(())
        }
    }

    #[test]
    fn a_restart_is_confirmed_and_a_silent_peer_only_delays_it() {
        let mut rig = Rig::new();
        rig.restart(0);
        rig.run(5, &[2]).unwrap();
        assert_eq!(rig.nodes[0].trust(), Trust::Checking);
        assert!(!rig.nodes[0].may_replicate_with(NodeId(2)));
        rig.run(20, &[2]).unwrap();
        assert_eq!(rig.nodes[0].trust(), Trust::Confirmed);
        assert_eq!([2, 3].map(|it| rig.nodes[0].may_replicate_with(NodeId(it))), [true, false]);
    }

    #[test]
    fn an_old_folder_is_found_out_however_long_it_has_run_alone() {
        let mut rig = Rig::new();
        let copy = rig.disks[0].clone();
        rig.run(12, &[]).unwrap();
        rig.disks[0] = copy;
        for _ in 0..3 {
            (0..3).for_each(|at| rig.restart(at));
            rig.run(200, &[0]).unwrap();
            assert_eq!(rig.nodes[0].trust(), Trust::Unconfirmed);
        }
        assert!(matches!(rig.run(3, &[]), Err(NodeError::LostWrites(_))));

        rig.disks[0].forget_runs(1 << 31);
        rig.restart(0);
        rig.run(30, &[]).unwrap();
        rig.restart(0);
        rig.run(3, &[]).unwrap();
        assert_eq!(rig.nodes[0].trust(), Trust::Confirmed);
    }

    #[test]
    fn a_running_machine_that_is_restored_is_found_out() {
        let mut rig = Rig::new();
        let log = rig.nodes[0].log.clone();
        rig.run(100, &[]).unwrap();
        (rig.nodes[0].saved, rig.nodes[0].log) = (log.current(), log);
        assert!(matches!(rig.run(7, &[]), Err(NodeError::LostWrites(_))));
    }

    #[test]
    fn a_peer_that_missed_many_runs_causes_no_false_alarm() {
        let mut rig = Rig::new();
        (0..2 * MAX_RUNS).for_each(|_| rig.restart(0));
        rig.run(3, &[]).unwrap();
        assert_eq!((rig.nodes[0].trust(), rig.disks[0].runs.len()), (Trust::Confirmed, MAX_RUNS));
    }

    #[test]
    fn the_formats_are_pinned() {
        let it = Progress { run: 7, count: 8 };
        let log = ProgressLog { runs: vec![it], horizon: 5, peers: [(NodeId(2), it)].into() };
        let messages = [
            Message::Ask { run: 7 },
            Message::Answer { run: 9, known: Some(it) },
            Message::Tell(it),
        ];
        assert_eq!(
            [encode(&log), encode(&messages)].map(|it| hex(&it)),
            ["0107080501020708", "00070109010708020708"]
        );
    }
}
