//! `weftfs scrub`: has every node verify and repair its data, and waits for that.

use std::time::Duration;

use weftfs_kvstore::{NodeStatus, ScrubStatus};

use crate::args::ClusterArg;
use crate::error::{Error, Result};
use crate::output::{progress_bar, say};
use crate::size::size;
use weftfs_kvstore::plural::counted;

const POLL_PAUSE: Duration = Duration::from_millis(250);

fn percent_done(node: &NodeStatus) -> u64 {
    match node.chores.iter().find(|work| work.name == "scrub") {
        _ if !node.owes_scrub => 100,
        work => work.map_or(0, |it| it.done.saturating_mul(100) / it.total.max(1)),
    }
}

pub async fn run(cluster: &ClusterArg) -> Result<()> {
    let client = cluster.connect().await?;
    client.begin_scrub().await?;
    let bar = progress_bar("{bar:40} {percent}% scrubbed", 100);
    let nodes = loop {
        let nodes: Vec<_> = client.status().await.members().cloned().collect();
        let up = || nodes.iter().filter(|node| node.failure.is_none());
        if up().all(|node| !node.owes_scrub) {
            break nodes;
        }
        bar.set_position(up().map(percent_done).min().unwrap_or(0));
        tokio::time::sleep(POLL_PAUSE).await;
    };
    bar.finish_and_clear();
    let sum = |of: fn(&ScrubStatus) -> u64| {
        nodes.iter().map(|it| of(&it.scrub)).fold(0, u64::saturating_add)
    };
    say(format_args!(
        "checked {}, and repaired {}",
        size(sum(|it| it.checked_bytes)),
        counted(sum(|it| it.mended), "piece")
    ));
    match (sum(|it| it.unmended), nodes.iter().find(|node| node.failure.is_some())) {
        (0, None) => Ok(()),
        (0, Some(down)) => Err(Error::Unscrubbed(down.id)),
        (count, _) => Err(Error::Unrepaired(count)),
    }
}
