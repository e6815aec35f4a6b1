//! Which faults a seed brings, to which hosts, and for how long.
//!
//! The kinds of fault are drawn without replacement, like a shuffled deck, so a few minutes meet
//! them all. No fault loses a disk, so whatever was acknowledged must be there afterwards.

use std::fmt;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

/// How long a fault lasts. The range spans the mounts' timeout.
const HOLD_MS: std::ops::Range<u64> = 1500..8000;
/// A fault this long outlasts a mount's lease, so that others take its locks.
const LONG_HOLD: Duration = Duration::from_secs(22);
/// A killed leader stays down for longer than a failover should take, so its return can't help.
const LEADER_HOLD: Duration = Duration::from_secs(4);

/// A process with a network namespace of its own. Nodes and mounts are each numbered from one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Host {
    Node(u8),
    Mount(u8),
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(number) => write!(f, "node-{number}"),
            Self::Mount(number) => write!(f, "mount-{number}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    KillNodes,
    KillAllNodes,
    KillMount,
    StopNodes,
    StopMount,
    IsolateNode,
    IsolateMount,
    Split,
    DropInbound,
    DropOutbound,
    CutLinks,
}

const DECK: [Kind; 11] = {
    use Kind::*;
    [
        KillNodes,
        KillAllNodes,
        KillMount,
        StopNodes,
        StopMount,
        IsolateNode,
        IsolateMount,
        Split,
        DropInbound,
        DropOutbound,
        CutLinks,
    ]
};

/// What is done at one instant, and undone `hold` later.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Fault {
    pub description: String,
    pub killed: Vec<Host>,
    pub stopped: Vec<Host>,
    /// The links that drop packets, each as its source and its destination.
    pub cut: Vec<(Host, Host)>,
    pub hold: Duration,
}

fn names(hosts: &[Host]) -> String {
    hosts.iter().map(Host::to_string).collect::<Vec<_>>().join(" ")
}

impl Fault {
    /// Returns the fault that kills `node`. The `role` says why it was picked.
    pub fn kill(node: Host, role: &str) -> Self {
        let description = format!("kill {node}, {role}");
        Self { description, killed: vec![node], hold: LEADER_HOLD, ..Self::default() }
    }

    fn add(&mut self, other: Self) {
        self.description = format!("{}, and {}", self.description, other.description);
        self.killed.extend(other.killed);
        self.killed.sort();
        self.killed.dedup();
        self.stopped.extend(other.stopped);
        self.stopped.retain(|host| !self.killed.contains(host));
        self.cut.extend(other.cut);
    }
}

pub(super) struct Schedule {
    rng: SmallRng,
    nodes: Vec<Host>,
    mounts: Vec<Host>,
    /// The volume's m.
    tolerance: usize,
    deck: Vec<Kind>,
}

impl Schedule {
    pub fn new(seed: u64, hosts: impl Iterator<Item = Host>, tolerance: usize) -> Self {
        let (nodes, mounts) = hosts.partition(|host| matches!(host, Host::Node(_)));
        Self { rng: SmallRng::seed_from_u64(seed), nodes, mounts, tolerance, deck: Vec::new() }
    }

    /// Draws the next fault. One in four is two faults at once.
    pub fn draw(&mut self) -> Fault {
        let mut fault = self.deal();
        if self.rng.random_ratio(1, 4) {
            fault.add(self.deal());
        }
        fault
    }

    fn deal(&mut self) -> Fault {
        if self.deck.is_empty() {
            self.deck = DECK.into();
            self.deck.shuffle(&mut self.rng);
        }
        let kind = self.deck.swap_remove(self.deck.len() - 1);
        let (rng, all) = (&mut self.rng, [&self.nodes[..], &self.mounts].concat());
        let (few, half) = (rng.random_range(1..=self.tolerance), self.nodes.len() / 2);
        let mut pick = |from: &[Host], count| from.sample(rng, count).copied().collect::<Vec<_>>();
        let mut hit = match kind {
            Kind::KillNodes | Kind::StopNodes => pick(&self.nodes, few),
            Kind::KillAllNodes => self.nodes.clone(),
            Kind::KillMount | Kind::StopMount | Kind::IsolateMount => pick(&self.mounts, 1),
            Kind::IsolateNode => pick(&self.nodes, 1),
            Kind::Split => [pick(&self.nodes, half), pick(&self.mounts, 1)].concat(),
            Kind::DropInbound | Kind::DropOutbound => pick(&all, few),
            Kind::CutLinks => Vec::new(),
        };
        hit.sort();
        let links = all.iter().flat_map(|from| all.iter().map(|to| (*from, *to)));
        let links = links.filter(|(from, to)| from != to);
        let is_cut = |(from, to): &(Host, Host)| match (kind, hit.contains(from), hit.contains(to))
        {
            (Kind::IsolateNode | Kind::IsolateMount | Kind::Split, from, to) => from != to,
            (Kind::DropInbound, from, to) => !from && to,
            (Kind::DropOutbound, from, to) => from && !to,
            (Kind::CutLinks, ..) => rng.random_ratio(1, 5),
            _ => false,
        };
        let mut fault = Fault { cut: links.filter(is_cut).collect(), ..Fault::default() };
        let outlasts_lease = matches!(kind, Kind::StopMount | Kind::IsolateMount) && rng.random();
        let hold = Duration::from_millis(rng.random_range(HOLD_MS));
        fault.hold = if outlasts_lease { LONG_HOLD } else { hold };
        let who = names(&hit);
        fault.description = match kind {
            Kind::KillNodes | Kind::KillAllNodes | Kind::KillMount => {
                fault.killed = hit;
                format!("kill {who}")
            }
            Kind::StopNodes | Kind::StopMount => {
                fault.stopped = hit;
                format!("stop {who}")
            }
            Kind::IsolateNode | Kind::IsolateMount | Kind::Split => format!("cut off {who}"),
            Kind::DropInbound => format!("drop all that goes to {who}"),
            Kind::DropOutbound => format!("drop all that comes from {who}"),
            Kind::CutLinks => format!("cut {} links one way", fault.cut.len()),
        };
        fault
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults(seed: u64) -> Vec<Fault> {
        let hosts = (1..=6).map(Host::Node).chain((1..=3).map(Host::Mount));
        let mut schedule = Schedule::new(seed, hosts, 2);
        DECK.iter().map(|_| schedule.draw()).collect()
    }

    #[test]
    fn a_seed_fixes_the_faults_and_one_deck_has_every_sort() {
        assert_eq!(faults(1), faults(1));
        assert_ne!(faults(1), faults(2));
        for faults in (0..50).map(faults) {
            let has = |holds: fn(&Fault) -> bool| faults.iter().any(holds);
            assert!(has(|it| it.killed.len() >= 6));
            assert!(has(|it| it.killed.iter().any(|host| matches!(host, Host::Mount(_)))));
            assert!(has(|it| it.cut.iter().any(|(from, to)| !it.cut.contains(&(*to, *from)))));
            assert!(has(|it| it.cut.iter().any(|(from, to)| it.cut.contains(&(*to, *from)))));
            assert!(!has(|it| it.stopped.iter().any(|host| it.killed.contains(host))));
        }
    }
}
