//! The cluster's disk and network use, for benchmarks.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::NodeId;
use weftfs_kv_core::net::sent_bytes;
use weftfs_kv_core::wire::{Request, Response};

use super::Client;

/// Disk and network counters, to be compared before and after a workload.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Footprint {
    /// For each node that is up, the space that the files in its folder take.
    pub disk_bytes: BTreeMap<NodeId, u64>,
    /// The bytes that those nodes and this process have sent since they started, without TCP's headers.
    pub wire_bytes: u64,
}

impl Client {
    /// Measures the footprint. It is slow, because each node walks all its files.
    pub async fn footprint(&self) -> Footprint {
        let (map, deadline) = (self.router().map(), self.router().deadline());
        let ask = async |node| {
            (node, self.router().call(node, Request::Footprint, Bytes::new(), deadline).await)
        };
        let mut total = Footprint { disk_bytes: BTreeMap::new(), wire_bytes: sent_bytes() };
        for (node, answer) in join_all(map.nodes.keys().copied().map(ask)).await {
            if let Ok((Response::Footprint { disk_bytes, sent_bytes }, _)) = answer {
                total.disk_bytes.insert(node, disk_bytes);
                total.wire_bytes = total.wire_bytes.saturating_add(sent_bytes);
            }
        }
        total
    }
}
