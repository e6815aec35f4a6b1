//! `weftfs status`.

use std::time::{Duration, Instant, UNIX_EPOCH};

use serde_json::json;
use weftfs_kvstore::{
    ChoreStatus, ClusterStatus, Error as ClusterError, KeyspaceStatus, NodeStatus, ScrubStatus,
    Standing, Succession, VolumeStatus,
};

use crate::cli::ClusterArg;
use crate::error::{Error, Result};
use crate::say;
use crate::size::size;
use crate::table::table;

const POLL_PAUSE: Duration = Duration::from_millis(100);
/// How long the table says that a node has replaced one that lost writes. The JSON always does.
const SUCCESSION_SHOWN: Duration = Duration::from_hours(7 * 24);

pub async fn run(cluster: &ClusterArg, json: bool, wait_healthy: Option<Duration>) -> Result<()> {
    let deadline = Instant::now() + wait_healthy.unwrap_or_default();
    let client = loop {
        match cluster.connect().await {
            Err(Error::Cluster(ClusterError::Unreachable(_))) if Instant::now() < deadline => {}
            connected => break connected?,
        }
        tokio::time::sleep(POLL_PAUSE).await;
    };
    let mut status = client.status().await;
    while !status.is_healthy() && Instant::now() < deadline {
        tokio::time::sleep(POLL_PAUSE).await;
        status = client.status().await;
    }
    say(if json { format!("{:#}", to_json(&status)) } else { to_text(&status) });
    if wait_healthy.is_some() && !status.is_healthy() {
        return Err(Error::Unhealthy(summary(&status)));
    }
    Ok(())
}

fn summary(status: &ClusterStatus) -> String {
    let state = match (status.is_healthy(), status.is_serving()) {
        (true, _) => "healthy",
        (false, true) => "degraded",
        (false, false) => "without a quorum",
    };
    let up = status.members().filter(|node| node.failure.is_none()).count();
    let moving = if status.is_balanced { "" } else { ", data to move" };
    format!("{state}, {up} of {} nodes up{moving}", status.members().count())
}

pub fn volume_json(volume: &VolumeStatus) -> serde_json::Value {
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

pub fn to_json(status: &ClusterStatus) -> serde_json::Value {
    let chore = |it: &ChoreStatus| json!({ "name": it.name, "done": it.done, "total": it.total, "obstacle": it.obstacle });
    let node = |node: &NodeStatus| {
        json!({
            "id": node.id.0,
            "address": node.address.to_string(),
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
            "work": node.chores.iter().map(chore).collect::<Vec<_>>(),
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
        "sites": crate::site::sites(status).into_iter().map(site).collect::<Vec<_>>(),
        "volumes": status.volumes.iter().map(volume_json).collect::<Vec<_>>(),
        "keyspaces": status.keyspaces.iter().map(keyspace).collect::<Vec<_>>(),
    })
}

fn to_text(status: &ClusterStatus) -> String {
    let troubles = status.troubles();
    let state = |name: &str| {
        let own = troubles.iter().filter(|(of, _)| *of == Some(name));
        let own: Vec<_> = own.map(|(_, what)| what.as_str()).collect();
        if own.is_empty() { "healthy".to_owned() } else { own.join(", ") }
    };
    let nodes = status.nodes.iter().map(|node| {
        let figure = |bytes| if node.failure.is_none() { size(bytes) } else { "-".to_owned() };
        [
            node.id.0.to_string(),
            node.address.to_string(),
            node.engine.to_string(),
            figure(node.stored_bytes),
            figure(node.free_bytes),
            node.release.as_ref().map_or("-".to_owned(), |it| it.name.clone()),
            node_state(node),
        ]
    });
    let volumes = status.volumes.iter().map(|it| {
        let quota = it.quota_bytes.map(|quota| format!(" of {}", size(quota)));
        [
            it.info.name.clone(),
            it.info.code.to_string(),
            crate::volume::level(&it.info),
            can_lose(it.spare_nodes),
            it.logical_bytes.map_or("-".to_owned(), size),
            size(it.deduplicated_bytes) + &quota.unwrap_or_default(),
            size(it.stored_bytes),
            state(&it.info.name),
        ]
    });
    let keyspaces = status.keyspaces.iter().map(|it| {
        let (name, protocol) = (it.info.name.clone(), it.info.protocol.to_string());
        [name, protocol, can_lose(it.spare_nodes), state(&it.info.name)]
    });
    let keyspaces = match status.keyspaces.is_empty() {
        true => String::new(),
        false => format!("\n\n{}", table(["KEYSPACE", "PROTOCOL", "CAN LOSE", "STATE"], keyspaces)),
    };
    let head =
        ["VOLUME", "CODE", "CONSISTENCY", "CAN LOSE", "LOGICAL", "DEDUPLICATED", "RAW", "STATE"];
    format!(
        "{}\nfeature level {}\n\n{}\n\n{}{keyspaces}",
        summary(status),
        status.feature_level,
        table(["NODE", "ADDRESS", "ENGINE", "STORED", "FREE", "RELEASE", "STATE"], nodes),
        table(head, volumes)
    )
}

fn node_state(node: &NodeStatus) -> String {
    let mut parts = vec![match (&node.failure, node.standing) {
        (_, Standing::Removed) => return format!("removed, {} partitions to rebuild", node.seats),
        (Some(why), _) => format!("down: {why}"),
        (None, _) => "up".to_owned(),
    }];
    match (node.standing, node.seats) {
        (Standing::In, _) => {}
        (Standing::Draining, 0) => parts.push("drained".to_owned()),
        (standing, seats) => parts.push(format!("{standing} with {seats} partitions left")),
    }
    let labels = [("site", &node.labels.site), ("host", &node.labels.host)];
    parts.extend(
        labels.iter().filter_map(|(what, name)| Some(format!("{what} {}", name.as_ref()?))),
    );
    let millis = node.clock_lead_micros / 1000;
    parts.extend((millis != 0).then(|| format!("clock {millis:+} ms")));
    parts.extend(node.chores.iter().map(|it| match (&it.obstacle, it.total) {
        (Some(why), _) => format!("{} put off: {why}", it.name),
        (None, 0) => it.name.clone(),
        (None, total) => format!("{} {}/{total}", it.name, it.done),
    }));
    parts.extend(node.succession.as_ref().and_then(recent_succession));
    let ScrubStatus { mended, unmended, .. } = node.scrub;
    parts.extend((mended > 0).then(|| format!("{mended} pieces repaired by the last scrub")));
    parts.extend((unmended > 0).then(|| format!("{unmended} pieces beyond mending")));
    parts.join(", ")
}

fn recent_succession(succession: &Succession) -> Option<String> {
    let at = UNIX_EPOCH.checked_add(Duration::from_micros(succession.at_micros))?;
    let (old, reason) = (succession.earlier_ids.last()?, &succession.reason);
    let is_recent = at.elapsed().unwrap_or_default() < SUCCESSION_SHOWN;
    is_recent.then(|| format!("replaces {old}, which lost synced writes ({reason})"))
}

fn can_lose(spare_nodes: Option<usize>) -> String {
    match spare_nodes {
        None => "too many lost".to_owned(),
        Some(1) => "1 node".to_owned(),
        Some(count) => format!("{count} nodes"),
    }
}
