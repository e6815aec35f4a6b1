//! `weftfs site`: lists, drains and removes sites, which are groups of nodes with one label.

use clap::Subcommand;
use weftfs_gateway::admin::sites;

use crate::args::ClusterArg;
use crate::error::Result;
use crate::output::{say, table};
use crate::size::size;

#[derive(Subcommand)]
pub enum SiteCommand {
    /// List the sites. A site exists as soon as a node is labelled with it
    List,
    /// Move a site's data to the other nodes, and wait for that. The move continues after Ctrl-C
    Drain {
        /// The site
        site: String,
        /// Stop draining, and give the site's nodes their shares of the data again
        #[arg(long)]
        cancel: bool,
    },
    /// Take a site that is drained or down out of the cluster, permanently
    Remove {
        /// The site
        site: String,
        /// Proceed even if more nodes are then missing than a volume survives
        #[arg(long)]
        force: bool,
    },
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
                super::node::follow_drain(&client, node).await;
            }
        }
        SiteCommand::Remove { site, force } => {
            client.remove_site(&site, force).await?;
            say(format_args!("removed site {site}"));
        }
    }
    Ok(())
}
