//! Checking every record, piece and element that this node should have, and mending what is damaged
//! or missing.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::blocks::{Errand, Findings};
use super::{Chore, ChoreError, Shift, blocks, elements, records};
use crate::clock::now_micros;
use crate::map::{Kind, Row};

/// A scrub that nobody asked for takes this small a part of the throttle.
const UNASKED_WEIGHT: u64 = 16;

/// What a node's last scrub found, or the one under way has so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubStatus {
    /// How much was read.
    pub checked_bytes: u64,
    /// Pieces and elements that were damaged or missing, and are whole again.
    pub mended: u64,
    /// Those that could not be made from what the other nodes have, and pages of records on which
    /// no majority of the replicas agrees.
    pub unmended: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(in crate::node) struct ScrubProgress {
    pub status: ScrubStatus,
    /// The map's count of scrubs when the last finished one began.
    pub scrubs: u64,
    /// When that was, or when the node first ran.
    finished_micros: u64,
    /// The same count for the one under way, and the last row that it is done with.
    current: Option<(u64, Option<Row>)>,
}

pub(super) struct Scrub;

#[async_trait(?Send)]
impl Chore for Scrub {
    fn name(&self) -> &'static str {
        "scrub"
    }

    async fn run(&mut self, shift: &Shift) -> Result<(), ChoreError> {
        let (map, logbook, now) = (shift.map(), &shift.stores.logbook, now_micros());
        let mut progress = logbook.read(|entries| entries.scrub);
        if !(1..=now).contains(&progress.finished_micros) {
            progress.finished_micros = now;
            logbook.write(|entries| entries.scrub = progress)?;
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
        let errand = Errand::Scrub(weight);
        let mut rows: Vec<_> = map.tables().into_iter().flatten().collect();
        rows.retain(|row| map.seat_of(*row, shift.me).is_some());
        rows.sort();
        let mut done = rows.partition_point(|row| Some(*row) <= after);
        // The keys of all partitions lie mixed in a node's engine, and are gone through at once.
        let go_together = |a: &Row, b: &Row| {
            (a.table, a.volume) == (b.table, b.volume) && map.kind(*a) == Kind::Registers
        };
        for step in rows[done..].chunk_by(go_together) {
            if shift.map().scrubs != map.scrubs {
                return Ok(());
            }
            shift.report(done as u64, rows.len() as u64);
            let Findings { checked_bytes, mended, unmended } = match map.kind(step[0]) {
                Kind::Blocks => blocks::mend(shift, step[0], errand).await?,
                Kind::Raft => records::compare(shift, step[0].group(), weight).await?,
                Kind::Eventual => records::audit(shift, step[0].group(), weight).await?,
                Kind::Registers => elements::mend(shift, step[0].volume, step, errand).await?.1,
            };
            let status = &mut progress.status;
            status.checked_bytes += checked_bytes;
            (status.mended, status.unmended) = (status.mended + mended, status.unmended + unmended);
            progress.current = Some((map.scrubs, step.last().copied()));
            logbook.write(|entries| entries.scrub = progress)?;
            done += step.len();
        }
        (progress.scrubs, progress.finished_micros, progress.current) =
            (map.scrubs, now_micros(), None);
        Ok(logbook.write(|entries| entries.scrub = progress)?)
    }
}
