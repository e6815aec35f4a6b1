//! A fault run: real nodes and mounts are killed, stopped and cut off from each other, while clients
//! on every mount record what they do. What they saw is held against what the level promises.
//!
//! One thread conducts, from within the run's own network. The clients are on others, which it never
//! waits for without a limit.

mod conductor;
mod crew;
mod namespaces;
mod report;
mod schedule;
mod site;
mod workloads;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use weftfs_kvstore::{Code, check_cpu};

use self::conductor::Conductor;
use self::crew::Crew;
pub use self::report::FaultReport;
use self::schedule::Host;
use self::site::Site;
use crate::Level;
use crate::clients::Pace;
use crate::error::{Error, Result};

/// The nodes keep 1 GiB of a disk for records.
const RESERVE_MIB: u64 = 1024 + 256;
/// An upper bound of what a mount writes, with copies and logs.
const MIB_A_MINUTE: u64 = 16;

/// The settings of a fault run.
#[derive(Clone, Debug)]
pub struct FaultRun {
    /// The `weftfs` that runs the nodes and the mounts.
    pub executable: PathBuf,
    /// Where the nodes' folder is made.
    pub data: PathBuf,
    /// Where the report, the logs and any evidence go.
    pub out: PathBuf,
    /// Of the volume and of every mount.
    pub level: Level,
    /// How many.
    pub nodes: u8,
    /// How many, and at least two.
    pub mounts: u8,
    /// The volume's.
    pub code: Code,
    /// How long faults go on. Starting and the last checks come on top.
    pub duration: Duration,
    /// Decides the faults and what the clients try. Timing decides the rest.
    pub seed: u64,
}

impl FaultRun {
    fn mounts(&self) -> impl Iterator<Item = Host> + use<> {
        (1..=self.mounts).map(Host::Mount)
    }

    fn hosts(&self) -> impl Iterator<Item = Host> + use<> {
        (1..=self.nodes).map(Host::Node).chain(self.mounts())
    }

    fn check(&self) -> Result<()> {
        let (code, nodes) = (self.code, self.nodes.into());
        if code.nodes_needed() > nodes {
            return Err(weftfs_kvstore::Error::CodeDoesNotFit { code, nodes }.into());
        }
        if code.m() == 0 {
            return Err(Error::NoTolerance(code));
        }
        check_cpu()?;
        namespaces::check()?;
        let unusable = |source| Error::Folder { path: self.data.clone(), source };
        let disk = rustix::fs::statvfs(&self.data).map_err(|errno| unusable(errno.into()))?;
        let minutes = self.duration.as_secs().div_ceil(60);
        let needed_mib = RESERVE_MIB + MIB_A_MINUTE * minutes * u64::from(self.mounts);
        if disk.f_bavail.saturating_mul(disk.f_frsize) >> 20 < needed_mib {
            return Err(Error::NoRoomForFaults { path: self.data.clone(), needed_mib });
        }
        report::prepare(&self.out)
    }

    /// `progress` is told what is being done. Once the cluster has been set up, whatever goes wrong
    /// is in the report, which is saved in [`Self::out`] with the logs.
    pub fn run(
        &self,
        interrupted: &AtomicBool,
        progress: impl Fn(&str) + Sync,
    ) -> Result<FaultReport> {
        self.check()?;
        let has_ended = AtomicBool::new(false);
        let pace = Pace { interrupted, seed: self.seed };
        let crew_pace = Pace { interrupted: &has_ended, ..pace };
        std::thread::scope(|scope| {
            // Before anything is opened that must close when this process dies.
            let crew = Crew::new(scope)?;
            let progress = &progress;
            // A thread of its own, as it leaves the caller's network.
            let conducting = scope.spawn(move || {
                let (plan, site, mut report) =
                    (self, Site::new(self, pace)?, FaultReport::new(self));
                let (site, crew) = (&site, &crew);
                let outcome =
                    Conductor { plan, site, crew, pace, crew_pace, progress, report: &mut report }
                        .run();
                crew_pace.interrupted.store(true, Ordering::Relaxed);
                // A process that has died is the cause of whatever else went wrong.
                let failure = site.processes.check().and(outcome).err();
                report.failure = failure.as_ref().map(Error::to_string);
                report.dropped_packets = site.network.dropped_packets().ok();
                report.save(&self.out, &site.processes.folder).map(|()| report)
            });
            conducting.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
