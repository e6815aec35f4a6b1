//! `weftfs status`.

use std::time::{Duration, Instant};

use serde_json::json;
use weftfs_kvstore::{
    ClusterStatus, Error as ClusterError, KeyspaceStatus, NodeStatus, VolumeStatus,
};

use crate::cli::ClusterArg;
use crate::error::{Error, Result};
use crate::say;
use crate::table::table;

const POLL_PAUSE: Duration = Duration::from_millis(100);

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
    let up = status.nodes.iter().filter(|node| node.failure.is_none()).count();
    format!("{state}, {up} of {} nodes up", status.nodes.len())
}

fn to_json(status: &ClusterStatus) -> serde_json::Value {
    let node = |node: &NodeStatus| {
        json!({
            "id": node.id.0,
            "address": node.address.to_string(),
            "up": node.failure.is_none(),
            "failure": node.failure,
            "stored_bytes": node.stored_bytes,
            "free_bytes": node.free_bytes,
            "engine": node.engine.to_string(),
            "clock_lead_micros": node.clock_lead_micros,
        })
    };
    let volume = |volume: &VolumeStatus| {
        json!({
            "name": volume.info.name,
            "code": volume.info.code.to_string(),
            "consistency": volume.info.consistency.to_string(),
            "quorums": volume.info.quorums().map(|it| json!({ "n": it.n(), "r": it.r(), "w": it.w() })),
            "stored_bytes": volume.stored_bytes,
            "leaderless_partitions": volume.leaderless_partitions,
            "lagging_replicas": volume.lagging_replicas,
            "copies_to_recode": volume.copies,
        })
    };
    let keyspace = |keyspace: &KeyspaceStatus| {
        json!({
            "name": keyspace.info.name,
            "protocol": keyspace.info.protocol.to_string(),
            "leaderless_partitions": keyspace.leaderless_partitions,
            "lagging_replicas": keyspace.lagging_replicas,
            "copies_to_recode": keyspace.copies,
        })
    };
    json!({
        "healthy": status.is_healthy(),
        "serving": status.is_serving(),
        "nodes": status.nodes.iter().map(node).collect::<Vec<_>>(),
        "volumes": status.volumes.iter().map(volume).collect::<Vec<_>>(),
        "keyspaces": status.keyspaces.iter().map(keyspace).collect::<Vec<_>>(),
    })
}

fn to_text(status: &ClusterStatus) -> String {
    let nodes = status.nodes.iter().map(|node| {
        let [stored, free, state] = match &node.failure {
            None => [size(node.stored_bytes), size(node.free_bytes), up(node)],
            Some(why) => ["-".to_owned(), "-".to_owned(), format!("down: {why}")],
        };
        [
            node.id.0.to_string(),
            node.address.to_string(),
            node.engine.to_string(),
            stored,
            free,
            state,
        ]
    });
    let volumes = status.volumes.iter().map(|volume| {
        let VolumeStatus { info, stored_bytes, .. } = volume;
        let (code, level) = (info.code.to_string(), crate::volume::level(info));
        let state = troubles(volume.leaderless_partitions, volume.lagging_replicas, volume.copies);
        [info.name.clone(), code, level, size(*stored_bytes), state]
    });
    let keyspaces = status.keyspaces.iter().map(|it| {
        let state = troubles(it.leaderless_partitions, it.lagging_replicas, it.copies);
        [it.info.name.clone(), it.info.protocol.to_string(), state]
    });
    let keyspaces = match status.keyspaces.is_empty() {
        true => String::new(),
        false => format!("\n\n{}", table(["KEYSPACE", "PROTOCOL", "STATE"], keyspaces)),
    };
    format!(
        "{}\n\n{}\n\n{}{keyspaces}",
        summary(status),
        table(["NODE", "ADDRESS", "ENGINE", "STORED", "FREE", "STATE"], nodes),
        table(["VOLUME", "CODE", "CONSISTENCY", "STORED", "STATE"], volumes)
    )
}

fn up(node: &NodeStatus) -> String {
    match node.clock_lead_micros / 1000 {
        0 => "up".to_owned(),
        millis => format!("up, clock {millis:+} ms"),
    }
}

fn troubles(leaderless: usize, lagging: usize, copies: u64) -> String {
    let counts = [
        (leaderless as u64, "partitions without a quorum"),
        (lagging as u64, "replicas behind"),
        (copies, "copies to recode"),
    ];
    let found = counts.iter().filter(|(count, _)| *count > 0);
    let found: Vec<_> = found.map(|(count, what)| format!("{count} {what}")).collect();
    if found.is_empty() { "healthy".to_owned() } else { found.join(", ") }
}

fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => {
            format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize])
        }
    }
}
