//! The time to write a file through one mount, and to read it through the other, by its size.
//!
//! Contents are random, so that deduplication saves nothing, and each read is compared with them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use rand::Rng;
use rand::rngs::SmallRng;
use serde::Serialize;

use super::Harness;
use crate::clients::{CALL_BYTES, OnMount, SharedDir, WAIT_TIMEOUT, store};
use crate::error::Result;
use crate::history::Tally;
use crate::quantiles::{Quantiles, millis};
use crate::{Level, Side, format};

/// The size from which a file is large: its data, not its iblock, is most of the work.
pub(crate) const LARGE_BYTES: usize = 4 << 20;
/// Each file size with its maximum rounds, which bound the disk space, and its budget in seconds.
const SIZES: [(usize, usize, f64); 7] = [
    (1 << 10, 100, 4.0),
    (8 << 10, 100, 3.0),
    (64 << 10, 100, 3.0),
    (512 << 10, 40, 3.0),
    (LARGE_BYTES, 10, 5.0),
    (16 << 20, 5, 8.0),
    (64 << 20, 3, 24.0),
];
/// A level skips a size whose write and read would take it longer than this.
const LONGEST_TURN: Duration = Duration::from_secs(12);

#[derive(Debug, Serialize)]
pub(crate) struct FileCost {
    pub level: Level,
    pub size_bytes: usize,
    /// The time to create, write and close.
    pub write: Quantiles,
    /// The time to open, read and close.
    pub read: Quantiles,
    pub wrong_reads: Tally,
}

/// Fills `content` with new random bytes, and then times storing it.
pub(super) fn write(path: &Path, content: &mut [u8], rng: &mut SmallRng) -> Result<Duration> {
    rng.fill_bytes(content);
    let start = Instant::now();
    store(path, content).on_mount(path).map(|()| start.elapsed())
}

/// Reads a file into `buffer`, and returns its length.
fn read(path: &Path, buffer: &mut [u8]) -> io::Result<usize> {
    let (mut file, mut len) = (File::open(path)?, 0);
    loop {
        let end = buffer.len().min(len + CALL_BYTES);
        match file.read(&mut buffer[len..end])? {
            0 => return Ok(len),
            more => len += more,
        }
    }
}

/// Extrapolates linearly from the level's last two sizes.
fn would_be_slow(costs: &[FileCost], level: Level, size_bytes: usize) -> bool {
    let point = |it: &FileCost| (it.size_bytes as f64, it.write.median_ms + it.read.median_ms);
    let mut known = costs.iter().rev().filter(|cost| cost.level == level).map(point);
    let (Some(last), Some(before)) = (known.next(), known.next()) else { return false };
    let slope = (last.1 - before.1) / (last.0 - before.0);
    let expected_ms = last.1 + slope * (size_bytes as f64 - last.0);
    size_bytes > LARGE_BYTES && expected_ms > millis(LONGEST_TURN)
}

pub(crate) fn run(harness: &Harness) -> Result<Vec<FileCost>> {
    let sizes = SIZES.into_iter().filter(|(size, ..)| !harness.plan.quick || *size <= LARGE_BYTES);
    let total_seconds = sizes.clone().map(|(.., seconds)| seconds as usize).sum();
    harness.mounted(WAIT_TIMEOUT, |tops| {
        let directories = tops.iter().map(|top| harness.directory(top, "files", &[]));
        let mut directories = directories.collect::<Result<Vec<_>>>()?;
        let (mut costs, mut rng, mut done) = (Vec::new(), harness.rng(1), 0);
        for (size_bytes, rounds, seconds) in sizes {
            harness.announce(
                done,
                total_seconds,
                &format!("files of {}", format::size(size_bytes)),
            )?;
            directories.retain(|it| !would_be_slow(&costs, it.level, size_bytes));
            let budget = harness.plan.budget(seconds);
            costs.extend(measure(harness, &directories, size_bytes, rounds, budget, &mut rng)?);
            done += seconds as usize;
        }
        Ok(costs)
    })
}

fn measure(
    harness: &Harness,
    directories: &[SharedDir],
    size_bytes: usize,
    rounds: usize,
    budget: Duration,
    rng: &mut SmallRng,
) -> Result<Vec<FileCost>> {
    // The buffer has one byte more, to detect a file that is too long.
    let (mut content, mut buffer) = (vec![0; size_bytes], vec![1; size_bytes + 1]);
    let mut samples = vec![(Vec::new(), Vec::new(), Tally::default()); directories.len()];
    harness.take_turns(directories.len(), rounds, budget, |at, round| {
        let (writes, reads, wrong) = &mut samples[at];
        let name = format!("{size_bytes}-{round}");
        let [here, there] = Side::BOTH.map(|side| directories[at].at(side).join(&name));
        writes.push(write(&here, &mut content, rng)?);
        harness.wait_for(&there, size_bytes)?;
        let start = Instant::now();
        let len = read(&there, &mut buffer).on_mount(&there)?;
        reads.push(start.elapsed());
        wrong.note(buffer[..len] != content);
        Ok(())
    })?;
    let cost = |(directory, (writes, reads, wrong_reads)): (&SharedDir, (Vec<_>, Vec<_>, _))| {
        let (write, read) = (Quantiles::of(&writes)?, Quantiles::of(&reads)?);
        Some(FileCost { level: directory.level, size_bytes, write, read, wrong_reads })
    };
    Ok(directories.iter().zip(samples).filter_map(cost).collect())
}
