//! The worker that checks this node's records, pieces and elements, and repairs damaged or missing ones.

use async_trait::async_trait;
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::ScrubStatus;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::map::{Kind, PlacementGroup};

use super::blocks::{Findings, Purpose};
use super::{NodeContext, NodeWorker, blocks, elements, records};

/// A periodic scrub's bytes count this many times against the throttle. A requested scrub's count once.
const UNASKED_WEIGHT: u64 = 16;

pub(super) struct Scrub;

#[async_trait(?Send)]
impl NodeWorker for Scrub {
    fn name(&self) -> &'static str {
        "scrub"
    }

    async fn run(&mut self, context: &NodeContext) -> Result<(), WorkerError> {
        let (map, checkpoint, now) = (context.map(), &context.stores.checkpoint, now_micros());
        let mut progress = checkpoint.read(|entries| entries.scrub);
        if !(1..=now).contains(&progress.finished_micros) {
            progress.finished_micros = now;
            checkpoint.write(|entries| entries.scrub = progress)?;
        }
        let age_micros = u128::from(now - progress.finished_micros);
        let is_asked = map.scrubs > progress.scrubs;
        let after = match progress.current {
            Some((scrubs, after)) if scrubs == map.scrubs => after,
            _ if is_asked || age_micros > map.settings.scrub_every.as_micros() => {
                progress.status = ScrubStatus::default();
                None
            }
            _ => return Ok(()),
        };
        let weight = if is_asked { 1 } else { UNASKED_WEIGHT };
        let purpose = Purpose::Scrub(weight);
        let mut pgs: Vec<_> = map.tables().into_iter().flatten().collect();
        pgs.retain(|pg| map.slot_of(*pg, context.me).is_some());
        pgs.sort();
        let mut done = pgs.partition_point(|pg| Some(*pg) <= after);
        // A keyspace's partitions are interleaved in the engine, so they are scrubbed in one pass.
        let go_together = |a: &PlacementGroup, b: &PlacementGroup| {
            (a.table, a.volume) == (b.table, b.volume) && map.kind(*a) == Kind::Registers
        };
        for step in pgs[done..].chunk_by(go_together) {
            if context.map().scrubs != map.scrubs {
                return Ok(());
            }
            context.report(done as u64, pgs.len() as u64);
            let Findings { checked_bytes, repaired, unrepaired } = match map.kind(step[0]) {
                Kind::Blocks => blocks::repair(context, step[0], purpose).await?,
                Kind::Raft => records::compare(context, step[0].group(), weight).await?,
                Kind::Eventual => records::audit(context, step[0].group(), weight).await?,
                Kind::Registers => {
                    elements::repair(context, step[0].volume, step, purpose).await?.1
                }
            };
            let status = &mut progress.status;
            status.checked_bytes += checked_bytes;
            (status.mended, status.unmended) =
                (status.mended + repaired, status.unmended + unrepaired);
            progress.current = Some((map.scrubs, step.last().copied()));
            checkpoint.write(|entries| entries.scrub = progress)?;
            done += step.len();
        }
        (progress.scrubs, progress.finished_micros, progress.current) =
            (map.scrubs, now_micros(), None);
        Ok(checkpoint.write(|entries| entries.scrub = progress)?)
    }
}
