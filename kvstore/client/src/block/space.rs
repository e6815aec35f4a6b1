//! How much a volume's blocks take, and how much more fits.

use std::collections::BTreeMap;

use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::wire::NodeReport;
use weftfs_kv_core::{Error, Failures, Space};

use super::Blocks;
use crate::router::reports::{Reports, usage};
use crate::router::{Miss, RETRY_PAUSE};

/// Estimates the size of a volume's blocks before coding, extrapolating over nodes that are down or filling.
pub(crate) fn deduplicated_bytes(map: &ClusterMap, reports: &Reports, id: VolumeId) -> u64 {
    let Some(volume) = map.volumes.get(&id) else { return 0 };
    let (k, partitions) = (volume.info.code.k(), 0..volume.blocks.len() as u16);
    let slots = partitions
        .flat_map(|partition| &map.before(PlacementGroup::blocks(id, partition))[..volume.rows()]);
    let heard = slots.filter(|node| matches!(reports.get(node), Some(Ok(_)))).count();
    let stored: u128 = usage(reports, id).map(|it| u128::from(it.coded_bytes(k))).sum();
    (stored * (k * volume.blocks.len()) as u128 / heard.max(1) as u128)
        .try_into()
        .unwrap_or(u64::MAX)
}

impl Blocks<'_> {
    /// The volume is full when its fullest disk is. Nodes that share a disk count it once, and
    /// those that are down are taken to hold as much as the others.
    pub(crate) async fn space(self) -> Result<Space, Error> {
        let deadline = self.router.deadline();
        loop {
            let (reports, map) = (self.router.reports().await, self.router.map());
            let volume = map.volumes.get(&self.id).ok_or_else(|| self.deleted())?;
            let (k, m) = (self.info.code.k(), self.info.code.m());
            let mut disks = BTreeMap::<u64, (u128, u128)>::new();
            let mut failures = Failures::default();
            for node in volume.blocks.iter().flat_map(|holders| &holders[..k + m]) {
                match reports.get(node).unwrap_or(&Err(Miss::Unexpected)) {
                    Ok(NodeReport { disk, .. }) => {
                        disks.entry(disk.id).or_insert((disk.free_bytes.into(), 0)).1 += 1
                    }
                    Err(miss) => failures.note(*node, miss),
                }
            }
            // Each fragment slot stores `1/slots` of the volume's data.
            let slots = (k * volume.blocks.len()) as u128;
            let free = disks.values().map(|(free, held)| free * slots / held).min();
            if let Some(free) = free {
                let used_bytes = deduplicated_bytes(&map, &reports, self.id);
                let allowed = volume.quota_bytes.unwrap_or(u64::MAX).saturating_sub(used_bytes);
                let free_bytes = free.min(allowed.into()) as u64;
                return Ok(Space { used_bytes, free_bytes });
            }
            if !self.router.pause(RETRY_PAUSE, deadline).await {
                return Err(Error::Unreachable(failures));
            }
        }
    }
}
