//! What each side of a partition can still do, and how long the mounts take to agree after it.
//!
//! Operations start on a timetable, each on a thread of its own. A client that waited for each
//! answer would make thousands of quick successes for every slow failure.

use std::fs;
use std::time::{Duration, Instant};

use rand::Rng;
use serde::Serialize;

use super::Harness;
use crate::clients::converge::{converge, lists_alike};
use crate::clients::{SharedDir, in_parallel, store};
use crate::error::Result;
use crate::history::{Count, Ending, Tally};
use crate::quantiles::millis;
use crate::{Level, Side};

/// The operations of each kind on each side. Each has its own directory and record partition.
const TURNS: usize = 16;
/// How many directories of a level are made, or compared, at once.
const LANES: usize = 4;
const SEED: (&str, &[u8]) = ("seed", b"there from the start");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Probe {
    ReadSmall,
    CreateSmall,
    /// Too large for an iblock, so it needs nodes for its block too.
    CreateLarge,
}

impl Probe {
    pub const ALL: [Self; 3] = [Self::ReadSmall, Self::CreateSmall, Self::CreateLarge];

    pub fn describe(self) -> &'static str {
        ["read a small file", "create 1 KiB", "create 64 KiB"][self as usize]
    }

    fn size_bytes(self) -> usize {
        [0, 1 << 10, 64 << 10][self as usize]
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Availability {
    pub level: Level,
    pub served: Vec<Served>,
    /// The time from the heal until both mounts listed the same names, with all that were created.
    pub converged_ms: Option<f64>,
    pub counts: Vec<Count>,
}

/// The operations that succeeded while the partition lasted, of those that were started.
#[derive(Debug, Serialize)]
pub(crate) struct Served {
    pub side: Side,
    pub operation: Probe,
    #[serde(flatten)]
    pub tally: Tally,
}

impl Availability {
    pub fn on(&self, side: Side) -> Tally {
        self.served.iter().filter(|it| it.side == side).map(|it| it.tally).sum()
    }
}

struct Attempt {
    side: Side,
    probe: Probe,
    directory: usize,
    /// The name of the file that the attempt created, if any.
    name: String,
    content: Vec<u8>,
    succeeded_at: Option<Instant>,
}

pub(crate) fn run(harness: &Harness) -> Result<Vec<Availability>> {
    harness.announce(0, 6, "availability: making files")?;
    harness.mounted(harness.plan.outage_timeout(), |tops| {
        let directories = in_parallel(tops, |top| {
            in_lanes(|at| harness.directory(top, &format!("available-{at}"), &[SEED]))
        })?;
        harness.announce(1, 6, "availability: in the partition")?;
        let cut = harness.cut()?;
        let (attempts, healed) = std::thread::scope(|scope| {
            let attempts = scope.spawn(|| in_parallel(&directories, |it| probe(harness, it, cut)));
            let healed = harness.heal(cut);
            (attempts.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), healed)
        });
        harness.announce(5, 6, "availability: converging")?;
        let levels: Vec<_> = directories.iter().zip(attempts?).collect();
        let times = in_parallel(&levels, |(directories, attempts)| {
            let agreed = in_lanes(|at| {
                let names: Vec<_> = created(attempts, at).map(|it| it.name.as_str()).collect();
                harness.wait(|| lists_alike(&directories[at], &names))
            })?;
            Ok((!agreed.contains(&false)).then(|| healed.elapsed()))
        })?;
        // Reading every file takes longer than converging does, so it is not timed.
        in_parallel(levels.iter().zip(times), |((directories, attempts), took)| {
            conclude(harness, directories, attempts, healed, took)
        })
    })
}

/// Calls `work` for each directory on [`LANES`] threads, and returns the results in order.
fn in_lanes<T: Send>(work: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
    let share = TURNS / LANES;
    let lane = |lane: usize| (lane * share..).take(share).map(&work).collect::<Result<Vec<_>>>();
    Ok(in_parallel(0..LANES, lane)?.into_iter().flatten().collect())
}

fn probe(harness: &Harness, directories: &[SharedDir], cut: Instant) -> Result<Vec<Attempt>> {
    // The last operation has a whole timeout left before the heal.
    let window: Duration = harness.plan.partition_length() - harness.plan.outage_timeout();
    let kinds = Side::BOTH.into_iter().flat_map(|side| Probe::ALL.map(|probe| (side, probe)));
    let all = (0..TURNS).flat_map(|turn| kinds.clone().map(move |kind| (turn, kind)));
    let count = all.clone().count();
    in_parallel(all.enumerate(), |(number, (turn, (side, probe)))| {
        // Concurrent operations use different directories, so that none waits for a kernel lock.
        let directory = (turn + probe as usize * TURNS / Probe::ALL.len()) % TURNS;
        let (path, mut content) = (directories[directory].at(side), vec![0; probe.size_bytes()]);
        // Levels must not share blocks, or one would store them for the other.
        let level = directories[directory].level;
        let stream = 2 * level.model as usize + usize::from(level.close_to_open) + 1;
        harness.rng((stream * count + number) as u64).fill_bytes(&mut content);
        harness.sleep_until(cut + window.mul_f64(number as f64 / count as f64))?;
        let name = number.to_string();
        let has_succeeded = match probe {
            Probe::ReadSmall => fs::read(path.join(SEED.0)).is_ok_and(|found| found == SEED.1),
            _ => store(&path.join(&name), &content).is_ok(),
        };
        let succeeded_at = has_succeeded.then(Instant::now);
        Ok(Attempt { side, probe, directory, name, content, succeeded_at })
    })
}

fn created(attempts: &[Attempt], directory: usize) -> impl Iterator<Item = &Attempt> {
    let succeeded = attempts.iter().filter(|it| it.succeeded_at.is_some());
    succeeded.filter(move |it| it.directory == directory && it.probe != Probe::ReadSmall)
}

fn conclude(
    harness: &Harness,
    directories: &[SharedDir],
    attempts: &[Attempt],
    healed: Instant,
    took: Option<Duration>,
) -> Result<Availability> {
    let endings = in_lanes(|at| {
        let contents: Vec<_> = created(attempts, at).map(|it| it.content.clone()).collect();
        Ok(converge(harness, &directories[at], &contents)?.0)
    })?;
    let level = directories[0].level;
    let counts = endings.into_iter().sum::<Ending>().counts(level).to_vec();
    let converged_ms = took.filter(|_| !counts.iter().any(Count::is_violation)).map(millis);
    let served = |side, operation| {
        let started = attempts.iter().filter(|it| (it.side, it.probe) == (side, operation));
        let tally = started.map(|it| it.succeeded_at.is_some_and(|at| at < healed)).collect();
        Served { side, operation, tally }
    };
    let served = Side::BOTH.into_iter().flat_map(|side| Probe::ALL.map(|it| served(side, it)));
    Ok(Availability { level, served: served.collect(), converged_ms, counts })
}
