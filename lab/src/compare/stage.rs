//! What every experiment needs: mounts of each level, taking turns, and a cut.

use std::ops::Deref;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::Plan;
use crate::clients::{Pace, Shared};
use crate::error::Result;
use crate::{Level, Side, Testbed};

/// Before a partition, for what is under way to reach every replica.
const CALM: Duration = Duration::from_millis(500);

pub(super) struct Stage<'a> {
    pub plan: &'a Plan,
    pub testbed: &'a Testbed,
    pub pace: Pace<'a>,
    /// Is told the share of the experiment that is done, and what comes next.
    pub progress: &'a (dyn Fn(f64, &str) + Sync),
}

impl<'a> Deref for Stage<'a> {
    type Target = Pace<'a>;

    fn deref(&self) -> &Pace<'a> {
        &self.pace
    }
}

impl Stage<'_> {
    pub fn announce(&self, done: usize, of: usize, next: &str) -> Result<()> {
        (self.progress)(done as f64 / of as f64, next);
        self.go_on()
    }

    /// Gives each of `count` a turn in every round, so that a slow spell falls on them all. There is
    /// one round, and up to `most` as long as another fits in `budget`.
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
                self.go_on()?;
                turn((position + round) % count, round)?;
            }
        }
        Ok(())
    }

    /// Runs `work` on the top directories of new mounts of each level, one on each side.
    pub fn mounted<T>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&[Shared]) -> Result<T>,
    ) -> Result<T> {
        let pair = |&level: &Level| {
            self.go_on()?;
            let mount =
                |side| self.testbed.mount(level.model.name(), side, level.close_to_open, timeout);
            Ok(Shared { level, paths: [mount(Side::A)?, mount(Side::B)?] })
        };
        let tops = self.plan.levels.iter().map(pair).collect::<Result<Vec<_>>>()?;
        let outcome = work(&tops)?;
        self.unmount(tops.iter().flat_map(|top| &top.paths)).map(|()| outcome)
    }

    pub fn unmount<'a>(&self, mountpoints: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
        self.testbed.check()?;
        // It complains of the writes that failed in a partition, and ends the mount all the same.
        mountpoints.for_each(|path| drop(self.testbed.unmount(path)));
        Ok(())
    }

    /// Cuts off side B with m nodes, so that side A keeps every majority. Returns when it did so.
    pub fn cut(&self) -> Result<Instant> {
        self.testbed.wait_healthy()?;
        self.sleep_until(Instant::now() + CALM + 4 * self.plan.hop())?;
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
