//! A history of each level under the network's delay, and one through a partition and its heal.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::stage::Stage;
use crate::Level;
use crate::clients::recorder::{Recorder, Timetable};
use crate::clients::{PATIENCE, Shared, in_parallel};
use crate::error::Result;
use crate::history::{Access, Count, History};

/// How long the clients go on after the heal.
const AFTERMATH: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Condition {
    Delay,
    Partition,
}

impl Condition {
    pub const BOTH: [Self; 2] = [Self::Delay, Self::Partition];

    pub fn words(self) -> &'static str {
        if self == Self::Delay { "under delay" } else { "in a partition" }
    }
}

/// What one history showed.
#[derive(Debug, Serialize)]
pub(crate) struct Trial {
    pub level: Level,
    pub condition: Condition,
    pub counts: Vec<Count>,
    /// Empty if it is linearizable.
    pub offending_stretch: Vec<Access>,
    /// Kept only if it breaks a promise.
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
pub(super) fn run(stage: &Stage, trials: &mut Vec<Trial>) -> Result<()> {
    let steps = 2 * stage.plan.levels.len();
    trials.extend(stage.mounted(PATIENCE, |tops| {
        let recorders = in_parallel(tops, |top| Recorder::new(stage, top, "delay"))?;
        let length = stage.plan.budget(2.0).max(150 * stage.plan.hop());
        for (at, (recorder, top)) in recorders.iter().zip(tops).enumerate() {
            stage.announce(at, steps, &format!("anomalies under delay at {}", top.level))?;
            let (access_pause, pause) = (Duration::ZERO, Duration::from_millis(40));
            let (start, timeout) = (Instant::now(), stage.plan.outage_timeout());
            recorder.record(&Timetable { start, length, access_pause, pause, timeout })?;
        }
        judge(stage, tops, recorders, Condition::Delay)
    })?);

    stage.announce(steps / 2, steps, "anomalies in a partition")?;
    trials.extend(stage.mounted(stage.plan.outage_timeout(), |tops| {
        let recorders = in_parallel(tops, |top| Recorder::new(stage, top, "partition"))?;
        // All levels live through the same partition, at a pace that leaves the processors room.
        let (access_pause, pause) = (Duration::from_millis(150), Duration::from_millis(750));
        let (start, length) = (stage.cut()?, stage.plan.partition_length() + AFTERMATH);
        let timeout = stage.plan.outage_timeout();
        let times = Timetable { start, length, access_pause, pause, timeout };
        std::thread::scope(|scope| {
            scope.spawn(|| stage.heal(start));
            in_parallel(&recorders, |recorder| recorder.record(&times))
        })?;
        stage.announce(steps - 1, steps, "checking the histories")?;
        judge(stage, tops, recorders, Condition::Partition)
    })?);
    Ok(())
}

fn judge(
    stage: &Stage,
    tops: &[Shared],
    recorders: Vec<Recorder>,
    condition: Condition,
) -> Result<Vec<Trial>> {
    in_parallel(tops.iter().zip(recorders), |(top, recorder)| {
        Ok(Trial::of(top.level, condition, recorder.finish().settle(stage)?.0))
    })
}
