//! `weftfs gc`: collects the garbage of a volume or keyspace now.

use std::time::Duration;

use crate::args::ClusterArg;
use crate::error::Result;
use crate::maintenance::with_progress;
use crate::output::say;
use crate::size::size;

pub async fn run(cluster: &ClusterArg, name: &str, grace: Duration) -> Result<()> {
    let client = &cluster.connect().await?;
    let swept = match client.keyspace(name).await {
        Ok(keyspace) => keyspace.collect(grace).await?,
        Err(_) => {
            with_progress(client, name, async |it, report| it.collect(grace, report).await).await?
        }
    };
    say(format_args!("freed {}", size(swept.freed_bytes)));
    for node in swept.skipped {
        say(format_args!("{node} is down, and keeps its garbage until the next collection"));
    }
    Ok(())
}
