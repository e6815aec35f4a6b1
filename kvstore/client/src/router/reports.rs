//! Collecting the reports of all nodes.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::encoding::decode;
use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::sections::Sections;
use weftfs_kv_core::wire::{NodeReport, Request, Response, Usage};
use weftfs_kv_core::{EngineKind, NodeId, Release};

use super::{Miss, RETRY_PAUSE, Router};

pub(crate) type Reports = BTreeMap<NodeId, Result<NodeReport, Miss>>;

pub(crate) fn usage(reports: &Reports, volume: VolumeId) -> impl Iterator<Item = &Usage> {
    reports.values().flatten().filter_map(move |report| report.volumes.get(&volume))
}

/// Why a node that answers can't take part in the cluster, if it can't.
pub(crate) fn objection(map: &ClusterMap, node: NodeId, report: &NodeReport) -> Option<String> {
    let (Release { name, level, .. }, needed) = (&report.release, map.feature_level());
    if map.recognises(node, report.incarnation).is_err() {
        return Some("it has another data folder".to_owned());
    }
    (*level < needed).then(|| format!("release {name} lacks feature level {needed}; upgrade it"))
}

pub(crate) fn gossiped_engines(reports: &Reports) -> BTreeMap<NodeId, EngineKind> {
    reports.values().flatten().flat_map(|report| report.engines.clone()).collect()
}

impl Router {
    pub(crate) async fn reports(&self) -> Reports {
        let (map, deadline) = (self.map(), self.deadline());
        let ask = async |node: NodeId| match self
            .call(node, Request::Report, Bytes::new(), deadline)
            .await
        {
            Ok((Response::Report(report), sections)) => {
                let release = decode::<Sections>(&sections).and_then(|it| it.get());
                (node, Ok(NodeReport { release: release.unwrap_or_default(), ..report }))
            }
            missed => (node, Err(missed.err().unwrap_or(Miss::Unexpected))),
        };
        join_all(map.nodes.keys().copied().map(ask)).await.into_iter().collect()
    }

    /// The reports of the nodes that are up and can take part in the cluster.
    pub async fn answered_reports(&self) -> BTreeMap<NodeId, NodeReport> {
        let (reports, map) = (self.reports().await, self.map());
        let answered = reports.into_iter().filter_map(|(node, it)| Some((node, it.ok()?)));
        answered.filter(|(node, report)| objection(&map, *node, report).is_none()).collect()
    }

    /// Waits a while for every node that answers to have `map`.
    pub(crate) async fn await_map(&self, map: &ClusterMap) {
        let deadline = self.deadline();
        while self.reports().await.values().flatten().any(|report| report.map_version < map.version)
            && self.pause(RETRY_PAUSE, deadline).await
        {}
    }
}
