//! Records and checks two histories of each level: one under network delay, and one through a
//! partition and its heal.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::Harness;
use crate::Level;
use crate::clients::recorder::{Recorder, Timetable};
use crate::clients::{SharedDir, WAIT_TIMEOUT, in_parallel};
use crate::error::Result;
use crate::history::{Access, Count, History};

/// How long the clients go on after the heal.
const AFTER_HEAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Condition {
    Delay,
    Partition,
}

impl Condition {
    pub const BOTH: [Self; 2] = [Self::Delay, Self::Partition];

    pub fn describe(self) -> &'static str {
        if self == Self::Delay { "under delay" } else { "in a partition" }
    }
}

/// What one history showed.
#[derive(Debug, Serialize)]
pub(crate) struct Trial {
    pub level: Level,
    pub condition: Condition,
    pub counts: Vec<Count>,
    /// The shortest part of the history that is not linearizable, or nothing if all of it is.
    pub offending_stretch: Vec<Access>,
    /// The whole history, which is kept only if it breaks a promise.
    pub history: Option<History>,
}

impl Trial {
    pub fn of(level: Level, condition: Condition, history: History) -> Self {
        let (counts, offending_stretch) = history.check(level);
        let history = counts.iter().any(Count::is_violation).then_some(history);
        Self { level, condition, counts, offending_stretch, history }
    }
}

/// Adds to `trials` as it goes, so that a later failure hides none.
pub(crate) fn run(harness: &Harness, trials: &mut Vec<Trial>) -> Result<()> {
    let steps = 2 * harness.plan.levels.len();
    trials.extend(harness.mounted(WAIT_TIMEOUT, |tops| {
        let recorders = in_parallel(tops, |top| Recorder::new(harness, top, "delay"))?;
        let length = harness.plan.budget(2.0).max(150 * harness.plan.hop());
        for (at, (recorder, top)) in recorders.iter().zip(tops).enumerate() {
            harness.announce(at, steps, &format!("anomalies under delay at {}", top.level))?;
            let (access_pause, pause) = (Duration::ZERO, Duration::from_millis(40));
            let (start, timeout) = (Instant::now(), harness.plan.outage_timeout());
            recorder.record(&Timetable { start, length, access_pause, pause, timeout })?;
        }
        judge(harness, tops, recorders, Condition::Delay)
    })?);

    harness.announce(steps / 2, steps, "anomalies in a partition")?;
    trials.extend(harness.mounted(harness.plan.outage_timeout(), |tops| {
        let recorders = in_parallel(tops, |top| Recorder::new(harness, top, "partition"))?;
        // All levels live through the same partition, at a pace that leaves the processors room.
        let (access_pause, pause) = (Duration::from_millis(150), Duration::from_millis(750));
        let (start, length) = (harness.cut()?, harness.plan.partition_length() + AFTER_HEAL);
        let timeout = harness.plan.outage_timeout();
        let times = Timetable { start, length, access_pause, pause, timeout };
        std::thread::scope(|scope| {
            scope.spawn(|| harness.heal(start));
            in_parallel(&recorders, |recorder| recorder.record(&times))
        })?;
        harness.announce(steps - 1, steps, "checking the histories")?;
        judge(harness, tops, recorders, Condition::Partition)
    })?);
    Ok(())
}

fn judge(
    harness: &Harness,
    tops: &[SharedDir],
    recorders: Vec<Recorder>,
    condition: Condition,
) -> Result<Vec<Trial>> {
    in_parallel(tops.iter().zip(recorders), |(top, recorder)| {
        Ok(Trial::of(top.level, condition, recorder.finish().converge(harness)?.0))
    })
}
