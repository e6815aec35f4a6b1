//! What a comparison is asked to do, and the times that follow from that.

use std::path::PathBuf;
use std::time::Duration;

use weftfs_kvstore::Code;

use crate::error::{Error, Result};
use crate::{Delay, Level, Model};

/// What is left of each time budget in a quick run.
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
    /// In the order in which they run. Timings come first, so that no repair disturbs them.
    pub const ALL: [Self; 7] = [
        Self::Iblocks,
        Self::Files,
        Self::Replicas,
        Self::Staleness,
        Self::Command,
        Self::Anomalies,
        Self::Availability,
    ];

    /// As in `--only`.
    pub fn name(self) -> &'static str {
        ["iblocks", "files", "replicas", "staleness", "command", "anomalies", "availability"]
            [self as usize]
    }

    /// Its share of the progress bar: roughly its seconds.
    pub(super) fn weight(self) -> f64 {
        [5.0, 45.0, 12.0, 18.0, 10.0, 35.0, 15.0][self as usize]
    }
}

/// The user's own workload.
#[derive(Clone, Debug)]
pub struct UserCommand {
    /// For `sh -c`.
    pub line: String,
    /// At each level.
    pub runs: usize,
    /// A run that takes longer is ended, and has failed.
    pub timeout: Duration,
}

/// The settings of a comparison.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The `weftfs` that runs the nodes and the mounts.
    pub executable: PathBuf,
    /// Where the nodes' folder is made.
    pub data: PathBuf,
    /// The strongest first, and each once.
    pub levels: Vec<Level>,
    /// Those that are wanted, as far as they apply.
    pub experiments: Vec<Experiment>,
    /// How many.
    pub nodes: usize,
    /// Of every volume but those that vary the replica count.
    pub code: Code,
    /// Between any two machines.
    pub delay: Delay,
    /// Decides the jitter, the files' contents and the order of reads and writes.
    pub seed: u64,
    /// With few samples, and no file over 4 MiB.
    pub quick: bool,
    /// What [`Experiment::Command`] runs.
    pub command: Option<UserCommand>,
}

impl Plan {
    /// Fails for what would make the run fail.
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
        let unusable = |source| Error::Folder { path: self.data.clone(), source };
        let disk = rustix::fs::statvfs(&self.data).map_err(|errno| unusable(errno.into()))?;
        let is_large = !self.quick && self.experiments.contains(&Experiment::Files);
        let data_mib = self.levels.len() * if is_large { 384 } else { 64 };
        let stored_mib = (data_mib * (code.k() + code.m()) / code.k()) as u64;
        let needed_gib = RESERVE_GIB + stored_mib.div_ceil(1024);
        if disk.f_bavail.saturating_mul(disk.f_frsize) >> 30 < needed_gib {
            return Err(Error::NoRoom { path: self.data.clone(), needed_gib });
        }
        Ok(())
    }

    /// The experiments that will run.
    pub(super) fn steps(&self) -> impl Iterator<Item = Experiment> {
        let applies = |experiment: &Experiment| match experiment {
            Experiment::Command => self.command.is_some(),
            Experiment::Staleness if !self.models().contains(&Model::Eventual) => false,
            _ => self.experiments.contains(experiment),
        };
        Experiment::ALL.into_iter().filter(applies)
    }

    pub(super) fn models(&self) -> Vec<Model> {
        let mut models: Vec<_> = self.levels.iter().map(|level| level.model).collect();
        models.dedup();
        models
    }

    /// A time budget, given in the seconds of a full run.
    pub(super) fn budget(&self, seconds: f64) -> Duration {
        Duration::from_secs_f64(if self.quick { seconds * QUICK_SHARE } else { seconds })
    }

    /// The mean time from one machine to another.
    pub(super) fn hop(&self) -> Duration {
        self.delay.base + self.delay.jitter
    }

    /// The mounts' `--timeout` in a partition. It leaves time to notice silence and elect a leader.
    pub(super) fn outage_timeout(&self) -> Duration {
        Duration::from_secs(3) + 20 * self.hop()
    }

    pub(super) fn partition_length(&self) -> Duration {
        3 * self.outage_timeout()
    }
}
