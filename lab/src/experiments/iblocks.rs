//! What the store takes to swap and to read an iblock, beside a round trip that does nothing.
//!
//! These go to the store directly from side A, so close-to-open plays no part.

use std::time::{Duration, Instant};

use serde::Serialize;
use weftfs_kvstore::{Batch, Key, Outcome, RecordStore, Version, Volume};

use super::Harness;
use crate::error::{Error, Result};
use crate::quantiles::Quantiles;
use crate::{Model, Side};

/// Roughly the size of a file's attributes and the root of its index.
pub(crate) const IBLOCK_BYTES: usize = 256;
/// The number of keys, one in each partition. A turn goes through them all.
pub(super) const KEYS: u16 = 16;
/// Several clients read, as each client of a sequential volume sticks to one replica, near or far.
const READERS: usize = 5;
const MAX_ROUNDS: usize = 100;

#[derive(Debug, Serialize)]
pub(crate) struct Iblocks {
    /// The round trip to a node on another machine.
    pub noop: Quantiles,
    /// The round trip to the node on the client's machine.
    pub noop_local: Quantiles,
    pub models: Vec<IblockCost>,
}

#[derive(Debug, Serialize)]
pub(crate) struct IblockCost {
    pub model: Model,
    pub write: Quantiles,
    pub read: Quantiles,
}

/// Returns a key with a prefix that the filesystem, which shares the volume, never uses.
fn key(partition: u16) -> Key {
    Key::new(partition, format!("~compare-{partition}"))
}

async fn timed<T>(times: &mut Vec<Duration>, work: impl Future<Output = T>) -> T {
    let start = Instant::now();
    let outcome = work.await;
    times.push(start.elapsed());
    outcome
}

/// Times compare-and-swaps. It is the only writer of its keys, so each one succeeds.
pub(super) struct Swapper {
    volume: Volume,
    versions: [Option<Version>; KEYS as usize],
    pub times: Vec<Duration>,
}

impl Swapper {
    /// Takes a first turn without timing it, to open the connections.
    pub fn new(harness: &Harness, volume: &str) -> Result<Self> {
        let volume = harness.testbed.volume(Side::A, volume)?;
        let mut swapper = Self { volume, versions: Default::default(), times: Vec::new() };
        swapper.turn(harness)?;
        swapper.times.clear();
        Ok(swapper)
    }

    pub fn turn(&mut self, harness: &Harness) -> Result<()> {
        for (key, version) in (0..).map(key).zip(&mut self.versions) {
            let mut batch = Batch::default();
            batch.expect(key.clone(), *version).put(key, vec![1; IBLOCK_BYTES]);
            match harness.testbed.block_on(timed(&mut self.times, self.volume.commit(batch)))? {
                Outcome::Applied(new) => *version = Some(new),
                Outcome::Conflict => return Err(Error::LoneConflict),
            }
        }
        Ok(())
    }
}

pub(crate) fn run(harness: &Harness) -> Result<Option<Iblocks>> {
    let (models, testbed) = (harness.plan.models(), harness.testbed);
    let budget = harness.plan.budget(2.5);
    harness.announce(0, 2, "writing iblocks")?;
    let swappers = models.iter().map(|model| Swapper::new(harness, model.name()));
    let mut swappers = swappers.collect::<Result<Vec<_>>>()?;
    harness.take_turns(models.len(), MAX_ROUNDS, budget, |at, _| swappers[at].turn(harness))?;

    harness.announce(1, 2, "reading iblocks")?;
    let (keys, mut readers): (Vec<_>, Vec<_>) = ((0..KEYS).map(key).collect(), Vec::new());
    for model in models.iter().flat_map(|model| [model; READERS]) {
        let volume = testbed.volume(Side::A, model.name())?;
        testbed.block_on(volume.get(&keys))?;
        readers.push(volume);
    }
    let (client, local) = (testbed.client(Side::A)?, testbed.node(Side::A));
    let nodes = || testbed.cluster_file(Side::A).nodes().keys().copied();
    nodes().try_for_each(|node| testbed.block_on(client.ping(node)))?;
    let (mut reads, mut pings) = (vec![Vec::new(); models.len()], [Vec::new(), Vec::new()]);
    harness.take_turns(models.len(), MAX_ROUNDS, budget, |at, _| {
        for (key, volume) in keys.chunks(1).zip(readers[at * READERS..][..READERS].iter().cycle()) {
            testbed.block_on(timed(&mut reads[at], volume.get(key)))?;
        }
        for node in nodes() {
            testbed.block_on(timed(&mut pings[usize::from(node == local)], client.ping(node)))?;
        }
        Ok(())
    })?;

    let cost = |(at, &model): (usize, &Model)| {
        let (write, read) = (Quantiles::of(&swappers[at].times)?, Quantiles::of(&reads[at])?);
        Some(IblockCost { model, write, read })
    };
    let models = models.iter().enumerate().filter_map(cost).collect();
    let noops = Quantiles::of(&pings[0]).zip(Quantiles::of(&pings[1]));
    Ok(noops.map(|(noop, noop_local)| Iblocks { noop, noop_local, models }))
}
