//! `weftfs cluster`: writes cluster files, and changes the settings of background work.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use humantime::format_duration;
use weftfs_kvstore::{Address, ClusterFile, Settings};
use weftfs_supervisor::LocalError;

use crate::args::{ClusterArg, EnginesArg, Parsed, timeout};
use crate::error::Result;
use crate::output::say;
use crate::size;
use weftfs_kvstore::plural::counted;

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// Write a cluster file with a new secret
    Init {
        /// The file to write
        file: PathBuf,
        /// HOST:PORT of each node. A host name is kept as a name. They get the ids 1, 2, ... in this order
        #[arg(required = true)]
        addresses: Vec<Address>,
        #[command(flatten)]
        engines: EnginesArg,
    },
    /// Rewrite the cluster file with the nodes that the cluster has now
    Update,
    /// Show or change the settings of repair, scrubbing and garbage collection
    Settings(SettingsArgs),
}

#[derive(Args, Default, PartialEq)]
pub struct SettingsArgs {
    /// How long a node may be down before its data is rebuilt on others
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    repair_after: Option<Duration>,
    /// The most that each node's background work reads and writes in a second
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    background_rate: Option<u64>,
    /// How often each node verifies all its data
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    scrub_every: Option<Duration>,
    /// How often each volume's garbage is collected
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    gc_every: Option<Duration>,
}

fn rate(text: &str) -> Parsed<u64> {
    Some(size::parse(text)?)
        .filter(|it| *it >= 64 << 10)
        .ok_or_else(|| "give at least 64KiB".to_owned())
}

pub async fn run(command: ClusterCommand, cluster: &ClusterArg) -> Result<()> {
    match command {
        ClusterCommand::Init { file, addresses, engines } => {
            ClusterFile::generate_named(&addresses)?.with_engines(&engines.each)?.save(&file)?;
            say(format_args!("wrote {}; copy it to each node", file.display()));
        }
        ClusterCommand::Update => {
            let status = cluster.connect().await?.status().await;
            if !status.map_has_leader {
                return Err(LocalError::Unhealthy("no leader".to_owned()).into());
            }
            let file = cluster.load()?.with_named_nodes(
                status.members().map(|it| (it.id, it.known_as.clone(), it.engine)),
            )?;
            file.save_over(cluster.path()?)?;
            say(format_args!(
                "{} lists {}",
                cluster.path()?.display(),
                counted(file.nodes().len(), "node")
            ));
        }
        ClusterCommand::Settings(given) => {
            let client = cluster.connect().await?;
            let change = |it: &mut Settings| {
                it.repair_after = given.repair_after.unwrap_or(it.repair_after);
                it.background_bytes_per_second =
                    given.background_rate.unwrap_or(it.background_bytes_per_second);
                it.scrub_every = given.scrub_every.unwrap_or(it.scrub_every);
                it.collect_every = given.gc_every.unwrap_or(it.collect_every);
            };
            let settings = match given == SettingsArgs::default() {
                true => client.settings().await?,
                false => client.change_settings(change).await?,
            };
            say(format_args!("repair-after     {}", format_duration(settings.repair_after)));
            say(format_args!(
                "background-rate  {}",
                size::size(settings.background_bytes_per_second)
            ));
            say(format_args!("scrub-every      {}", format_duration(settings.scrub_every)));
            say(format_args!("gc-every         {}", format_duration(settings.collect_every)));
        }
    }
    Ok(())
}
