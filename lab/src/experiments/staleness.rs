//! How stale an eventual volume's reads are, in time and in versions, for several N, R and W.
//!
//! A client on side A writes counters to the store, and one on side B reads them. Each trial has one
//! read, since a read may repair what the next would have found.

use std::cell::Cell;
use std::time::{Duration, Instant};

use serde::Serialize;
use weftfs_kvstore::{Batch, Consistency, Key, Quorums, RecordStore, Volume};

use super::Harness;
use super::iblocks::KEYS;
use crate::Side;
use crate::clients::in_parallel;
use crate::error::Result;
use crate::history::Tally;
use crate::quantiles::millis;

/// The waits between a write and its read, in mean delays of the network.
const WAITS: [f64; 7] = [0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0];
/// The unit of [`WAITS`] on a network without any delay.
const SHORTEST_HOP: Duration = Duration::from_micros(250);
const VERSIONS: [i64; 7] = [0, 1, 2, 4, 8, 16, 32];
/// On a slow network trials run side by side, as one alone would mostly sleep.
const MAX_LANES: usize = 32;

#[derive(Debug, Serialize)]
pub(crate) struct Staleness {
    #[serde(flatten)]
    pub quorums: Quorums,
    pub by_time: Vec<AfterTime>,
    pub by_versions: Vec<WithinVersions>,
}

/// The reads that returned a write, of those that began this long after it had succeeded.
#[derive(Debug, Serialize)]
pub(crate) struct AfterTime {
    pub after_ms: f64,
    #[serde(flatten)]
    pub fresh: Tally,
}

/// The reads that were at most this many versions behind a writer that never pauses.
#[derive(Debug, Serialize)]
pub(crate) struct WithinVersions {
    pub versions: i64,
    #[serde(flatten)]
    pub within: Tally,
}

/// Returns the default quorums, fewer replicas, a wider read, a wider write, and majorities.
fn settings(n: usize) -> Vec<Quorums> {
    let (fewer, most) = (if n > 3 { 3 } else { 2 }, n / 2 + 1);
    let all = [(n, 1, 1), (fewer, 1, 1), (n, 2, 1), (n, 1, 2), (n, most, most)];
    all.into_iter().filter_map(|(n, r, w)| Quorums::new(n, r, w).ok()).collect()
}

async fn put(volume: &Volume, key: &Key, counter: i64) -> Result<()> {
    let mut batch = Batch::default();
    batch.put(key.clone(), counter.to_le_bytes().to_vec());
    Ok(volume.commit(batch).await.map(drop)?)
}

async fn get(volume: &Volume, key: &Key) -> Result<i64> {
    let found = volume.get(std::slice::from_ref(key)).await?;
    Ok(found.into_iter().flatten().next().map_or(0, |record| record.counter()))
}

pub(crate) fn run(harness: &Harness) -> Result<Vec<Staleness>> {
    let (plan, testbed) = (harness.plan, harness.testbed);
    let settings = settings(Quorums::default_for(plan.code).n());
    let measure = |(at, &quorums): (usize, &Quorums)| {
        harness.announce(at, settings.len(), &format!("staleness at {quorums}"))?;
        let name = format!("staleness-{at}");
        testbed.create_volume(&name, plan.code, Consistency::Eventual(quorums))?;
        let (writer, reader) = (testbed.volume(Side::A, &name)?, testbed.volume(Side::B, &name)?);
        // Each client finds its replicas before any trial.
        in_parallel((0..KEYS).map(|partition| Key::new(partition, "first")), |key| {
            testbed.block_on(put(&writer, &key, 1))?;
            testbed.block_on(get(&reader, &key))
        })?;
        let by_time = by_time(harness, &writer, &reader)?;
        let by_versions = by_versions(harness, &writer, &reader)?;
        testbed.delete_volume(&name)?;
        Ok(Staleness { quorums, by_time, by_versions })
    };
    settings.iter().enumerate().map(measure).collect()
}

fn by_time(harness: &Harness, writer: &Volume, reader: &Volume) -> Result<Vec<AfterTime>> {
    let hop = harness.plan.hop().max(SHORTEST_HOP);
    let waits = WAITS.map(|hops| hop.mul_f64(hops));
    let lanes = (2 * hop.as_millis() as usize).clamp(1, MAX_LANES);
    let lanes = in_parallel(0..lanes, |lane| {
        let (mut fresh, mut counter) = ([Tally::default(); WAITS.len()], 0);
        harness.take_turns(WAITS.len(), 1000, harness.plan.budget(2.4), |at, round| {
            let key = Key::new((lane + round + at) as u16 % KEYS, format!("time-{lane}"));
            counter += 1;
            harness.testbed.block_on(put(writer, &key, counter))?;
            std::thread::sleep(waits[at]);
            harness.testbed.block_on(get(reader, &key)).map(|it| fresh[at].note(it == counter))
        })?;
        Ok(fresh)
    })?;
    let point = |(at, wait): (usize, Duration)| AfterTime {
        after_ms: millis(wait),
        fresh: lanes.iter().map(|lane| lane[at]).sum(),
    };
    Ok(waits.into_iter().enumerate().map(point).collect())
}

fn by_versions(harness: &Harness, writer: &Volume, reader: &Volume) -> Result<Vec<WithinVersions>> {
    let spell = (harness.plan.budget(1.0) / u32::from(KEYS)).max(8 * harness.plan.hop());
    let mut lags = Vec::new();
    for key in (0..KEYS).map(|partition| Key::new(partition, "versions")) {
        harness.check_interrupt()?;
        harness.testbed.block_on(put(writer, &key, 1))?;
        let (latest, is_over, start) = (Cell::new(1), Cell::new(false), Instant::now());
        let write = async {
            while !is_over.get() {
                put(writer, &key, latest.get() + 1).await?;
                latest.update(|it| it + 1);
            }
            Result::Ok(())
        };
        let read = async {
            while !is_over.get() {
                lags.push(latest.get() - get(reader, &key).await?);
                is_over.set(start.elapsed() > spell);
            }
            Ok(())
        };
        harness.testbed.block_on(async { tokio::try_join!(write, read) })?;
    }
    let point = |versions| WithinVersions {
        versions,
        within: lags.iter().map(|lag| *lag <= versions).collect(),
    };
    Ok(VERSIONS.map(point).into())
}
