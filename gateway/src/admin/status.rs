//! The cluster's status as JSON. Programs depend on its field names and values.

use std::collections::BTreeMap;

use serde_json::json;
use weftfs_kv_client::{ClusterStatus, KeyspaceStatus, NodeStatus, VolumeStatus, WorkerStatus};

/// Groups the cluster's members by site, leaving out those that have none.
pub fn sites(status: &ClusterStatus) -> BTreeMap<&str, Vec<&NodeStatus>> {
    let mut sites = BTreeMap::<_, Vec<_>>::new();
    for node in status.members() {
        node.labels.site.as_deref().inspect(|site| sites.entry(*site).or_default().push(node));
    }
    sites
}

pub(crate) fn volume_json(volume: &VolumeStatus) -> serde_json::Value {
    json!({
        "name": volume.info.name,
        "code": volume.info.code.to_string(),
        "consistency": volume.info.consistency.to_string(),
        "quorums": volume.info.quorums().map(|it| json!({ "n": it.n(), "r": it.r(), "w": it.w() })),
        "stored_bytes": volume.stored_bytes,
        "leaderless_partitions": volume.leaderless_partitions,
        "lagging_replicas": volume.lagging_replicas,
        "copies_to_recode": volume.copies,
        "moving_partitions": volume.moving_partitions,
        "spare_nodes": volume.spare_nodes,
        "logical_bytes": volume.logical_bytes,
        "deduplicated_bytes": volume.deduplicated_bytes,
        "quota_bytes": volume.quota_bytes,
        "sites": volume.siting.sites,
        "avoid_sites": volume.siting.avoid,
        "survive": volume.siting.survive.to_string(),
    })
}

/// Returns the output of `weftfs status --json` and of `GET /v1/status`.
pub fn status_json(status: &ClusterStatus) -> serde_json::Value {
    let work = |it: &WorkerStatus| json!({ "name": it.name, "done": it.done, "total": it.total, "obstacle": it.obstacle });
    let node = |node: &NodeStatus| {
        json!({
            "id": node.id.0,
            "address": node.known_as.to_string(),
            "up": node.failure.is_none(),
            "failure": node.failure,
            "stored_bytes": node.stored_bytes,
            "free_bytes": node.free_bytes,
            "release": node.release.as_ref().map(|it| &it.name),
            "wire_version": node.release.as_ref().map(|it| it.wire),
            "feature_level": node.release.as_ref().map(|it| it.level),
            "replaces": node.succession.as_ref().map(|it| json!({
                "id": it.earlier_ids.last().map(|id| id.0),
                "reason": it.reason,
                "at_micros": it.at_micros,
            })),
            "engine": node.engine.to_string(),
            "clock_lead_micros": node.clock_lead_micros,
            "standing": node.standing.to_string(),
            "site": node.labels.site,
            "host": node.labels.host,
            "weight": node.weight,
            "partitions": node.seats,
            "work": node.chores.iter().map(work).collect::<Vec<_>>(),
            "filled_bytes": node.filled_bytes,
            "scrub": {
                "checked_bytes": node.scrub.checked_bytes,
                "mended": node.scrub.mended,
                "unmended": node.scrub.unmended,
            },
        })
    };
    let site = |(name, nodes): (&str, Vec<&NodeStatus>)| {
        json!({
            "name": name,
            "nodes": nodes.iter().map(|it| it.id.0).collect::<Vec<_>>(),
            "nodes_up": nodes.iter().filter(|it| it.failure.is_none()).count(),
            "stored_bytes": nodes.iter().map(|it| it.stored_bytes).sum::<u64>(),
        })
    };
    let keyspace = |keyspace: &KeyspaceStatus| {
        json!({
            "name": keyspace.info.name,
            "protocol": keyspace.info.protocol.to_string(),
            "leaderless_partitions": keyspace.leaderless_partitions,
            "lagging_replicas": keyspace.lagging_replicas,
            "copies_to_recode": keyspace.copies,
            "moving_partitions": keyspace.moving_partitions,
            "spare_nodes": keyspace.spare_nodes,
        })
    };
    json!({
        "healthy": status.is_healthy(),
        "balanced": status.is_balanced,
        "feature_level": status.feature_level,
        "serving": status.is_serving(),
        "nodes": status.nodes.iter().map(node).collect::<Vec<_>>(),
        "sites": sites(status).into_iter().map(site).collect::<Vec<_>>(),
        "volumes": status.volumes.iter().map(volume_json).collect::<Vec<_>>(),
        "keyspaces": status.keyspaces.iter().map(keyspace).collect::<Vec<_>>(),
    })
}
