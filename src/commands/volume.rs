//! `weftfs volume`: creates, lists, changes and deletes volumes.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use weftfs_gateway::admin::{SettingFlags, VolumeFlags, delete_volume};
use weftfs_kvstore::{Client, PlacementRule, Unit, VolumeInfo};
use weftfs_proxy::Features;

use crate::args::ClusterArg;
use crate::confirm::Confirm;
use crate::error::Result;
use crate::output::say;
use crate::size::{self, Limit};

const SETTINGS_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create an empty volume
    Create {
        /// Letters, digits, '.', '_' and '-'
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
        /// Encrypt its files with the key in this file, which is created if missing
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Change a volume's compression, versions or sites
    Set {
        /// The volume
        name: String,
        #[command(flatten)]
        settings: SettingFlags,
    },
    /// List the volumes
    List,
    /// Limit the size of a volume's blocks, after deduplication and before erasure coding
    Quota {
        /// The volume
        name: String,
        /// A size such as 500GiB, or none
        size: Limit,
    },
    /// Delete a volume and all its files, permanently
    Delete {
        /// The volume
        name: String,
        /// Delete it even if it is mounted
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        confirm: Confirm,
    },
}

pub async fn run(command: VolumeCommand, cluster: &ClusterArg) -> Result<()> {
    let client = cluster.connect().await?;
    match command {
        VolumeCommand::Create { name, settings, key_file } => {
            let key = key_file.as_deref().map(crate::key_file::read_or_create).transpose()?;
            let info = settings.create(&client, &name, key).await?;
            say(format_args!("created {}", describe(&client, &info).await));
        }
        VolumeCommand::Set { name, settings } => {
            settings.apply(&client, &name).await?;
            say(describe(&client, client.volume(&name).await?.info()).await);
        }
        VolumeCommand::List => {
            for info in client.volumes().await? {
                say(describe(&client, &info).await);
            }
        }
        VolumeCommand::Quota { name, size: Limit(bytes) } => {
            client.set_quota(&name, bytes).await?;
            let quota =
                bytes.map_or("no quota".to_owned(), |it| format!("a quota of {}", size::size(it)));
            say(format_args!("volume {name} has {quota}"));
        }
        VolumeCommand::Delete { name, force, confirm } => {
            let question = async {
                client.volume(&name).await?;
                Ok(format!("Delete volume {name} with all its files and snapshots, permanently?"))
            };
            confirm.ask(question).await?;
            delete_volume(&client, &name, force).await?;
            say(format_args!("deleted volume {name}"));
        }
    }
    Ok(())
}

/// Describes a volume's consistency, with N, R and W if it is eventual.
pub fn level(volume: &VolumeInfo) -> String {
    let quorums = volume.quorums().map(|quorums| format!(" {quorums}"));
    format!("{}{}", volume.consistency, quorums.unwrap_or_default())
}

/// Describes a volume in one line, leaving out its settings if they can't be read.
async fn describe(client: &Client, info: &VolumeInfo) -> String {
    let read = async {
        let volume = client.with_timeout(SETTINGS_TIMEOUT).volume(&info.name).await.ok()?;
        Some(settings(&Features::of(&volume).await.ok()?, &volume.siting()))
    };
    let fixed = [info.name.clone(), info.code.to_string(), level(info)];
    [&fixed[..], &read.await.unwrap_or_default()].concat().join("  ")
}

/// Lists the settings that differ from the defaults.
fn settings(features: &Features, placement: &PlacementRule) -> Vec<String> {
    let list =
        |name, sites: &[String]| (!sites.is_empty()).then(|| format!("{name}={}", sites.join(",")));
    [
        features.compresses.then(|| "compression=lz4".to_owned()),
        features.is_encrypted().then(|| "encrypted".to_owned()),
        features.versions.map(|rule| format!("versions={rule}")),
        list("sites", &placement.sites),
        list("avoid-sites", &placement.avoid),
        (placement.survive != Unit::Node).then(|| format!("survive={}", placement.survive)),
    ]
    .into_iter()
    .flatten()
    .collect()
}
