//! What every experiment needs: mounts of each level, round-robin turns, and a network partition.

use std::ops::Deref;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::Plan;
use crate::clients::{Control, SharedDir};
use crate::error::Result;
use crate::{Level, Side, Testbed};

/// The pause before a partition, in which writes under way reach every replica.
const QUIET_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Harness<'a> {
    pub plan: &'a Plan,
    pub testbed: &'a Testbed,
    pub control: Control<'a>,
    /// Called with the share of the experiment that is done, and the next step.
    pub progress: &'a (dyn Fn(f64, &str) + Sync),
}

impl<'a> Deref for Harness<'a> {
    type Target = Control<'a>;

    fn deref(&self) -> &Control<'a> {
        &self.control
    }
}

impl Harness<'_> {
    pub fn announce(&self, done: usize, of: usize, next: &str) -> Result<()> {
        (self.progress)(done as f64 / of as f64, next);
        self.check_interrupt()
    }

    /// Calls `turn` for each of `count` contestants in every round, so that a slow period falls on
    /// them all. It runs one round, and up to `most` as long as another fits in `budget`.
    pub fn take_turns(
        &self,
        count: usize,
        most: usize,
        budget: Duration,
        mut turn: impl FnMut(usize, usize) -> Result<()>,
    ) -> Result<()> {
        let start = Instant::now();
        for round in 0..most {
            if round > 0 && start.elapsed().mul_f64(1.0 + 1.0 / round as f64) > budget {
                break;
            }
            for position in 0..count {
                self.check_interrupt()?;
                turn((position + round) % count, round)?;
            }
        }
        Ok(())
    }

    /// Runs `work` on the top directories of new mounts of each level, one on each side.
    pub fn mounted<T>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&[SharedDir]) -> Result<T>,
    ) -> Result<T> {
        let pair = |&level: &Level| {
            self.check_interrupt()?;
            let mount =
                |side| self.testbed.mount(level.model.name(), side, level.close_to_open, timeout);
            Ok(SharedDir { level, paths: [mount(Side::A)?, mount(Side::B)?] })
        };
        let tops = self.plan.levels.iter().map(pair).collect::<Result<Vec<_>>>()?;
        let outcome = work(&tops)?;
        self.unmount(tops.iter().flat_map(|top| &top.paths)).map(|()| outcome)
    }

    pub fn unmount<'a>(&self, mountpoints: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
        self.testbed.check()?;
        // Unmounting reports the writes that failed in a partition, but still ends the mount.
        mountpoints.for_each(|path| drop(self.testbed.unmount(path)));
        Ok(())
    }

    /// Cuts off side B with m nodes, so that side A keeps every majority. Returns when it did so.
    pub fn cut(&self) -> Result<Instant> {
        self.testbed.wait_healthy()?;
        self.sleep_until(Instant::now() + QUIET_PAUSE + 4 * self.plan.hop())?;
        self.testbed.cut(self.plan.code.m());
        Ok(Instant::now())
    }

    /// Heals the cut that was made at `cut` once it has lasted its time, or at an interrupt.
    pub fn heal(&self, cut: Instant) -> Instant {
        let (_, healed) = (self.sleep_until(cut + self.plan.partition_length()), Instant::now());
        self.testbed.heal();
        healed
    }
}
