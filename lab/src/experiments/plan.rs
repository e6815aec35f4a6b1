//! What a comparison is asked to do, and the times that follow from that.

use std::path::PathBuf;
use std::time::Duration;

use weftfs_kvstore::Code;

use crate::error::{Error, Result};
use crate::testbed::free_bytes;
use crate::{Delay, Level, Model};

/// The share of each time budget that a quick run gets.
const QUICK_SHARE: f64 = 0.15;
/// The nodes keep this much of a disk for records.
const RESERVE_GIB: u64 = 1;

/// A part of the comparison that can be asked for by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each has a module that says what it does")]
pub enum Experiment {
    Iblocks,
    Files,
    Replicas,
    Staleness,
    Command,
    Anomalies,
    Availability,
}

impl Experiment {
    /// All experiments, in running order. Timings come first, so that no repair disturbs them.
    pub const ALL: [Self; 7] = [
        Self::Iblocks,
        Self::Files,
        Self::Replicas,
        Self::Staleness,
        Self::Command,
        Self::Anomalies,
        Self::Availability,
    ];

    /// Returns the name that `--only` takes.
    pub fn name(self) -> &'static str {
        ["iblocks", "files", "replicas", "staleness", "command", "anomalies", "availability"]
            [self as usize]
    }

    /// Returns the experiment's share of the progress bar, which is roughly its seconds.
    pub(crate) fn weight(self) -> f64 {
        [5.0, 45.0, 12.0, 18.0, 10.0, 35.0, 15.0][self as usize]
    }
}

/// The user's own workload.
#[derive(Clone, Debug)]
pub struct UserCommand {
    /// The command line, for `sh -c`.
    pub line: String,
    /// The number of runs at each level.
    pub runs: usize,
    /// A run that takes longer than this is killed, and counts as failed.
    pub timeout: Duration,
}

/// The settings of a comparison.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The `weftfs` that runs the nodes and the mounts.
    pub executable: PathBuf,
    /// Where the nodes' folder is made.
    pub data: PathBuf,
    /// The levels to compare, the strongest first and each once.
    pub levels: Vec<Level>,
    /// The experiments that were asked for. Those that don't apply are skipped.
    pub experiments: Vec<Experiment>,
    /// The number of nodes.
    pub nodes: usize,
    /// The code of every volume but those that vary the replica count.
    pub code: Code,
    /// The delay between any two machines.
    pub delay: Delay,
    /// Decides the jitter, the files' contents and the order of reads and writes.
    pub seed: u64,
    /// Whether to take few samples, and write no file over 4 MiB.
    pub quick: bool,
    /// What [`Experiment::Command`] runs.
    pub command: Option<UserCommand>,
}

impl Plan {
    /// Fails at once if the run could not finish.
    pub fn check(&self) -> Result<()> {
        let (code, nodes) = (self.code, self.nodes);
        if code.nodes_needed() > nodes {
            return Err(weftfs_kvstore::Error::CodeDoesNotFit { code, nodes }.into());
        }
        if code.m() == 0 {
            return Err(Error::NoReplicas(code));
        }
        if self.steps().next().is_none() {
            return Err(Error::NothingToRun);
        }
        let is_large = !self.quick && self.experiments.contains(&Experiment::Files);
        let data_mib = self.levels.len() * if is_large { 384 } else { 64 };
        let stored_mib = (data_mib * (code.k() + code.m()) / code.k()) as u64;
        let needed_gib = RESERVE_GIB + stored_mib.div_ceil(1024);
        if free_bytes(&self.data)? >> 30 < needed_gib {
            return Err(Error::NoRoom { path: self.data.clone(), needed_gib });
        }
        Ok(())
    }

    /// The experiments that will run.
    pub(crate) fn steps(&self) -> impl Iterator<Item = Experiment> {
        let applies = |experiment: &Experiment| match experiment {
            Experiment::Command => self.command.is_some(),
            Experiment::Staleness if !self.models().contains(&Model::Eventual) => false,
            _ => self.experiments.contains(experiment),
        };
        Experiment::ALL.into_iter().filter(applies)
    }

    pub(crate) fn models(&self) -> Vec<Model> {
        let mut models: Vec<_> = self.levels.iter().map(|level| level.model).collect();
        models.dedup();
        models
    }

    /// Returns the time budget of a step that takes `seconds` in a full run.
    pub(crate) fn budget(&self, seconds: f64) -> Duration {
        Duration::from_secs_f64(if self.quick { seconds * QUICK_SHARE } else { seconds })
    }

    /// The mean time from one machine to another.
    pub(crate) fn hop(&self) -> Duration {
        self.delay.base + self.delay.jitter
    }

    /// The mounts' `--timeout` in a partition. It leaves time to notice silence and elect a leader.
    pub(crate) fn outage_timeout(&self) -> Duration {
        Duration::from_secs(3) + 20 * self.hop()
    }

    pub(crate) fn partition_length(&self) -> Duration {
        3 * self.outage_timeout()
    }
}
