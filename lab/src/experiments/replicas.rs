//! What more replicas cost: volumes that differ only in m, whose records have 2m+1 replicas.

use serde::Serialize;
use weftfs_kvstore::Code;

use super::Harness;
use super::files::{self, LARGE_BYTES};
use super::iblocks::Swapper;
use crate::clients::{WAIT_TIMEOUT, in_parallel};
use crate::error::Result;
use crate::quantiles::Quantiles;
use crate::{Level, Model, Side};

const MAX_PARITY: usize = 3;

#[derive(Debug, Serialize)]
pub(crate) struct ReplicaCost {
    pub level: Level,
    pub code: String,
    pub replicas: usize,
    /// The time to swap an iblock, which is the same for both levels of a model.
    pub iblock_write: Quantiles,
    /// The time to write a file of [`LARGE_BYTES`].
    pub file_write: Quantiles,
}

pub(crate) fn run(harness: &Harness) -> Result<Vec<ReplicaCost>> {
    let (plan, testbed) = (harness.plan, harness.testbed);
    let most = ((plan.nodes - 1) / 2).min(MAX_PARITY);
    let k = plan.code.k().min(plan.nodes - most);
    let mut volumes: Vec<(Model, Code, String)> = Vec::new();
    for m in 0..=most {
        let code = Code::try_from((k as u8, m as u8))?;
        volumes
            .extend(plan.models().into_iter().map(|it| (it, code, format!("{}-{m}", it.name()))));
    }

    harness.announce(0, 3, "replica counts: iblocks")?;
    for (model, code, name) in &volumes {
        harness.check_interrupt()?;
        testbed.create_volume(name, *code, model.consistency(*code))?;
    }
    let mut swappers = in_parallel(&volumes, |(.., name)| Swapper::new(harness, name))?;
    harness.take_turns(volumes.len(), 30, plan.budget(3.0), |at, _| swappers[at].turn(harness))?;

    harness.announce(1, 3, "replica counts: files")?;
    let mut mounts = Vec::new();
    for (at, (model, _, name)) in volumes.iter().enumerate() {
        for &level in plan.levels.iter().filter(|level| level.model == *model) {
            harness.check_interrupt()?;
            mounts.push((
                at,
                level,
                testbed.mount(name, Side::A, level.close_to_open, WAIT_TIMEOUT)?,
            ));
        }
    }
    let (mut content, mut rng) = (vec![0; LARGE_BYTES], harness.rng(2));
    let mut times = vec![Vec::new(); mounts.len()];
    harness.take_turns(mounts.len(), 5, plan.budget(9.0), |at, round| {
        let (_, level, top) = &mounts[at];
        let path = top.join(format!("{level}-{round}"));
        files::write(&path, &mut content, &mut rng).map(|time| times[at].push(time))
    })?;
    harness.unmount(mounts.iter().map(|(.., top)| top))?;
    volumes.iter().try_for_each(|(.., name)| testbed.delete_volume(name))?;

    let costs = mounts.into_iter().zip(times).filter_map(|((at, level, _), times)| {
        let (iblock_write, file_write) =
            (Quantiles::of(&swappers[at].times)?, Quantiles::of(&times)?);
        let (code, replicas) = (volumes[at].1.to_string(), 2 * volumes[at].1.m() + 1);
        Some(ReplicaCost { level, code, replicas, iblock_write, file_write })
    });
    Ok(costs.collect())
}
