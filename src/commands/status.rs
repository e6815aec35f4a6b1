//! `weftfs status`: shows the state of the nodes, volumes and keyspaces.

use std::time::{Duration, Instant, UNIX_EPOCH};

use weftfs_gateway::admin::status_json;
use weftfs_kvstore::{
    ClusterStatus, Error as ClusterError, NodeState, NodeStatus, ScrubStatus, Succession,
    WorkerStatus,
};
use weftfs_proxy::Error::Unmarkable;
use weftfs_supervisor::LocalError;

use crate::args::ClusterArg;
use crate::error::{Error, Result};
use crate::output::{say, table};
use crate::size::size;
use weftfs_kvstore::plural::counted;

const POLL_PAUSE: Duration = Duration::from_millis(100);
/// How long the command waits for an election to end, before it reports one.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the table says that a node has replaced one that lost writes. The JSON always does.
const REPLACEMENT_SHOWN: Duration = Duration::from_hours(7 * 24);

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
    let elected = Instant::now() + ELECTION_TIMEOUT;
    while (!status.is_healthy() && Instant::now() < deadline)
        || (wait_healthy.is_none() && status.is_electing && Instant::now() < elected)
    {
        tokio::time::sleep(POLL_PAUSE).await;
        status = client.status().await;
    }
    say(if json { format!("{:#}", status_json(&status)) } else { to_text(&status) });
    if wait_healthy.is_some() && !status.is_healthy() {
        return Err(LocalError::Unhealthy(summary(&status)).into());
    }
    Ok(())
}

/// Returns whether a node is missing, or data has less redundancy than its code gives. A node that
/// has been added, and holds nothing yet, is not missed.
fn is_degraded(status: &ClusterStatus) -> bool {
    let is_joining = |node: &NodeStatus| {
        !status.is_balanced && node.standing == NodeState::In && node.seats == 0
    };
    let is_missed = |node: &NodeStatus| {
        node.standing == NodeState::Removed || node.failure.is_some() && !is_joining(node)
    };
    status.nodes.iter().any(is_missed)
        || status.volumes.iter().any(|it| it.copies > 0)
        || status.keyspaces.iter().any(|it| it.copies > 0)
}

fn summary(status: &ClusterStatus) -> String {
    let state = match status {
        it if it.is_healthy() => "healthy",
        it if it.is_electing => "electing leaders",
        it if !it.is_serving() => "without a quorum",
        it if is_degraded(it) => "degraded",
        it if !it.is_balanced => "rebalancing",
        _ => "catching up",
    };
    let up = status.members().filter(|node| node.failure.is_none()).count();
    let moving = if status.is_balanced { "" } else { ", data to move" };
    format!("{state}, {up} of {} nodes up{moving}", status.members().count())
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
            node.known_as.to_string(),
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
            super::volume::level(&it.info),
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
        (_, NodeState::Removed) => {
            return format!("removed, {} to rebuild", counted(node.seats, "placement group"));
        }
        (Some(why), _) => format!("down: {why}"),
        (None, _) => "up".to_owned(),
    }];
    match (node.standing, node.seats) {
        (NodeState::In, _) => {}
        (NodeState::Draining, 0) => parts.push("drained".to_owned()),
        (state, left) => {
            parts.push(format!("{state} with {} left", counted(left, "placement group")))
        }
    }
    let labels = [("site", &node.labels.site), ("host", &node.labels.host)];
    parts.extend(
        labels.iter().filter_map(|(what, name)| Some(format!("{what} {}", name.as_ref()?))),
    );
    let millis = node.clock_lead_micros / 1000;
    parts.extend((millis != 0).then(|| format!("clock {millis:+} ms")));
    parts.extend(node.chores.iter().map(describe_work));
    parts.extend(node.succession.as_ref().and_then(recent_replacement));
    let ScrubStatus { mended, unmended, .. } = node.scrub;
    parts.extend(
        (mended > 0).then(|| format!("{} repaired by the last scrub", counted(mended, "piece"))),
    );
    parts.extend((unmended > 0).then(|| format!("{} beyond repair", counted(unmended, "piece"))));
    parts.join(", ")
}

/// Translates background work for display. Its `name` is fixed, as the JSON and the metrics have it.
fn describe_work(work: &WorkerStatus) -> String {
    let (activity, unit) = match work.name.as_str() {
        "fill" => ("backfilling", "placement groups"),
        "scrub" => ("scrubbing", "placement groups"),
        "recode" => ("recoding", "blocks"),
        "tidy" => ("compacting", "steps"),
        "plan" => ("rebalancing", "steps"),
        "gc" => ("collecting garbage", "steps of this phase"),
        other => (other, "steps"),
    };
    match (&work.obstacle, work.total) {
        (Some(why), _) if let Some(volume) = why.strip_suffix(&Unmarkable.to_string()) => {
            format!("{activity} delayed: {volume}{}", Error::from(Unmarkable))
        }
        (Some(why), _) => format!("{activity} delayed: {why}"),
        (None, 0) => activity.to_owned(),
        (None, total) => format!("{activity}: {} of {total} {unit}", work.done),
    }
}

fn recent_replacement(succession: &Succession) -> Option<String> {
    let at = UNIX_EPOCH.checked_add(Duration::from_micros(succession.at_micros))?;
    let (old, reason) = (succession.earlier_ids.last()?, &succession.reason);
    let is_recent = at.elapsed().unwrap_or_default() < REPLACEMENT_SHOWN;
    is_recent.then(|| format!("replaces {old}, which lost synced writes ({reason})"))
}

fn can_lose(spare_nodes: Option<usize>) -> String {
    spare_nodes.map_or("too many lost".to_owned(), |count| counted(count, "node"))
}
