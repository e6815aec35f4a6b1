//! `weftfs site`.

use std::collections::BTreeMap;

use clap::Subcommand;
use weftfs_kvstore::{ClusterStatus, NodeStatus};

use crate::cli::ClusterArg;
use crate::error::Result;
use crate::say;
use crate::size::size;
use crate::table::table;

#[derive(Subcommand)]
pub enum SiteCommand {
    /// List the sites. One is there as soon as a node has its label
    List,
    /// Move the data of a site's nodes to the others, and wait for that. It goes on after Ctrl-C
    Drain {
        /// The site
        site: String,
        /// Give its nodes their shares again
        #[arg(long)]
        cancel: bool,
    },
    /// Take a site that is drained or down out of the cluster, for good
    Remove {
        /// The site
        site: String,
        /// Even if more nodes are then missing than a volume survives
        #[arg(long)]
        force: bool,
    },
}

pub fn sites(status: &ClusterStatus) -> BTreeMap<&str, Vec<&NodeStatus>> {
    let mut sites = BTreeMap::<_, Vec<_>>::new();
    for node in status.members() {
        node.labels.site.as_deref().inspect(|site| sites.entry(*site).or_default().push(node));
    }
    sites
}

pub async fn run(command: SiteCommand, cluster: &ClusterArg) -> Result<()> {
    let client = cluster.connect().await?;
    match command {
        SiteCommand::List => {
            let status = client.status().await;
            let rows = sites(&status).into_iter().map(|(site, nodes)| {
                let ids: Vec<_> = nodes.iter().map(|it| it.id.0.to_string()).collect();
                let up = nodes.iter().filter(|it| it.failure.is_none()).count();
                let stored = size(nodes.iter().map(|it| it.stored_bytes).sum());
                [site.to_owned(), format!("{up} of {}", nodes.len()), stored, ids.join(",")]
            });
            say(table(["SITE", "UP", "STORED", "NODES"], rows));
        }
        SiteCommand::Drain { site, cancel } => {
            for node in client.drain_site(&site, !cancel).await?.into_iter().filter(|_| !cancel) {
                crate::node::follow_drain(&client, node).await;
            }
        }
        SiteCommand::Remove { site, force } => client.remove_site(&site, force).await?,
    }
    Ok(())
}
