//! `weftfs local`: starts and stops a cluster of processes on this machine.

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Subcommand};
use weftfs_supervisor::{LocalCluster, LocalOptions};

use crate::args::EnginesArg;
use crate::error::Result;
use crate::output::say;
use weftfs_kvstore::plural::counted;

const MAX_LOCAL_NODES: u64 = 64;

#[derive(Subcommand)]
pub enum LocalCommand {
    /// Start the nodes that are down, replace those whose folders are gone, and return once all serve
    Start {
        /// The cluster's folder, created if missing
        dir: PathBuf,
        #[command(flatten)]
        size: SizeArg,
    },
    /// Stop the nodes
    Stop {
        /// The cluster's folder
        dir: PathBuf,
    },
}

#[derive(Args)]
pub struct SizeArg {
    /// How many nodes the cluster is to have. It can grow [default: 6]
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_LOCAL_NODES))]
    nodes: Option<usize>,
    /// The site of each node that has none, assigned round-robin
    #[arg(long, value_name = "SITE,...", value_delimiter = ',')]
    node_sites: Vec<String>,
    #[command(flatten)]
    engines: EnginesArg,
}

impl SizeArg {
    pub fn options(&self) -> LocalOptions {
        let (engines, sites) = (self.engines.each.clone(), self.node_sites.clone());
        LocalOptions { nodes: self.nodes, engines, sites }
    }
}

pub fn run(command: &LocalCommand) -> Result<()> {
    match command {
        LocalCommand::Start { dir, size } => {
            let mut cluster = LocalCluster::open_or_create(dir, &size.options())?;
            cluster.start(&size.options())?.into_iter().next().map_or(Ok(()), Err)?;
            let (nodes, file) = (cluster.file.nodes().len(), cluster.file_path());
            let (nodes, verb) = (counted(nodes, "node"), if nodes == 1 { "is" } else { "are" });
            say(format_args!("{nodes} {verb} serving; the cluster file is {}", file.display()));
        }
        LocalCommand::Stop { dir } => LocalCluster::open(dir)?.stop()?,
    }
    Ok(())
}
