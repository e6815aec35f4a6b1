//! What the store takes to swap and to read an iblock, beside a round trip that does nothing.
//!
//! These go to the store directly from side A, so close-to-open plays no part.

use std::time::{Duration, Instant};

use serde::Serialize;
use weftfs_kvstore::{Batch, Key, Outcome, RecordStore, Version, Volume};

use super::stage::Stage;
use crate::error::{Error, Result};
use crate::spread::Spread;
use crate::{Model, Side};

/// About that of a file's attributes and the root of its index.
pub(crate) const IBLOCK_BYTES: usize = 256;
/// One in each partition. A turn goes through them all.
pub(super) const KEYS: u16 = 16;
/// A client of a sequential volume reads from a replica of its own, near or far.
const READERS: usize = 5;
const MOST_ROUNDS: usize = 100;

#[derive(Debug, Serialize)]
pub(crate) struct Iblocks {
    /// To a node on another machine.
    pub noop: Spread,
    /// To the node on the client's machine.
    pub noop_local: Spread,
    pub models: Vec<IblockCost>,
}

#[derive(Debug, Serialize)]
pub(crate) struct IblockCost {
    pub model: Model,
    pub write: Spread,
    pub read: Spread,
}

/// No key of the filesystem, which shares the volume, starts like this.
fn key(partition: u16) -> Key {
    Key::new(partition, format!("~compare-{partition}"))
}

async fn timed<T>(times: &mut Vec<Duration>, work: impl Future<Output = T>) -> T {
    let start = Instant::now();
    let outcome = work.await;
    times.push(start.elapsed());
    outcome
}

/// The only writer of its keys, so each swap succeeds.
pub(super) struct Swapper {
    volume: Volume,
    versions: [Option<Version>; KEYS as usize],
    pub times: Vec<Duration>,
}

impl Swapper {
    /// The first turn, which makes the connections, is off the clock.
    pub fn new(stage: &Stage, volume: &str) -> Result<Self> {
        let volume = stage.testbed.volume(Side::A, volume)?;
        let mut swapper = Self { volume, versions: Default::default(), times: Vec::new() };
        swapper.turn(stage)?;
        swapper.times.clear();
        Ok(swapper)
    }

    pub fn turn(&mut self, stage: &Stage) -> Result<()> {
        for (key, version) in (0..).map(key).zip(&mut self.versions) {
            let mut batch = Batch::default();
            batch.expect(key.clone(), *version).put(key, vec![1; IBLOCK_BYTES]);
            match stage.testbed.block_on(timed(&mut self.times, self.volume.commit(batch)))? {
                Outcome::Applied(new) => *version = Some(new),
                Outcome::Conflict => return Err(Error::LoneConflict),
            }
        }
        Ok(())
    }
}

pub(super) fn run(stage: &Stage) -> Result<Option<Iblocks>> {
    let (models, testbed) = (stage.plan.models(), stage.testbed);
    let budget = stage.plan.budget(2.5);
    stage.announce(0, 2, "writing iblocks")?;
    let swappers = models.iter().map(|model| Swapper::new(stage, model.name()));
    let mut swappers = swappers.collect::<Result<Vec<_>>>()?;
    stage.take_turns(models.len(), MOST_ROUNDS, budget, |at, _| swappers[at].turn(stage))?;

    stage.announce(1, 2, "reading iblocks")?;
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
    stage.take_turns(models.len(), MOST_ROUNDS, budget, |at, _| {
        for (key, volume) in keys.chunks(1).zip(readers[at * READERS..][..READERS].iter().cycle()) {
            testbed.block_on(timed(&mut reads[at], volume.get(key)))?;
        }
        for node in nodes() {
            testbed.block_on(timed(&mut pings[usize::from(node == local)], client.ping(node)))?;
        }
        Ok(())
    })?;

    let cost = |(at, &model): (usize, &Model)| {
        let (write, read) = (Spread::of(&swappers[at].times)?, Spread::of(&reads[at])?);
        Some(IblockCost { model, write, read })
    };
    let models = models.iter().enumerate().filter_map(cost).collect();
    let noops = Spread::of(&pings[0]).zip(Spread::of(&pings[1]));
    Ok(noops.map(|(noop, noop_local)| Iblocks { noop, noop_local, models }))
}
