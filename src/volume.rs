//! `weftfs volume`.

use clap::Subcommand;
use weftfs_kvstore::{Client, Code, Consistency, Quorums, VolumeInfo};
use weftfs_proxy::{Options, Proxy};

use crate::cli::{COMMAND_TIMEOUT, ClusterArg, ConsistencyName, VolumeFlags};
use crate::error::{Error, Result};
use crate::say;
use crate::size::Limit;

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create an empty volume
    Create {
        /// Letters, digits, '.', '_' and '-'
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
    },
    /// List the volumes
    List,
    /// Limit what a volume's blocks come to, after deduplication and before coding
    Quota {
        /// The volume
        name: String,
        /// A size such as 500GiB, or none
        size: Limit,
    },
    /// Delete a volume and all its files, for good
    Delete {
        /// The volume
        name: String,
        /// Even if it is mounted
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: VolumeCommand, cluster: &ClusterArg) -> Result<()> {
    let client = cluster.connect().await?;
    match command {
        VolumeCommand::Create { name, settings } => {
            say(format_args!("created {}", describe(&create(&client, &name, &settings).await?)));
        }
        VolumeCommand::List => client.volumes().await?.iter().map(describe).for_each(say),
        VolumeCommand::Quota { name, size } => client.set_quota(&name, size.0).await?,
        VolumeCommand::Delete { name, force } => {
            if !force && is_mounted(cluster, &name).await? {
                return Err(Error::VolumeMounted(name));
            }
            client.delete_volume(&name).await?;
        }
    }
    Ok(())
}

pub async fn create(client: &Client, name: &str, settings: &VolumeFlags) -> Result<VolumeInfo> {
    let code = settings.code.unwrap_or_else(|| Code::default_for(client.node_count()));
    let consistency = settings.consistency(code, Consistency::Linearizable)?;
    Ok(client.create_volume(name, code, consistency).await?.info().clone())
}

impl VolumeFlags {
    /// What the flags ask for, with `base` for what they leave out.
    pub fn consistency(&self, code: Code, base: Consistency) -> Result<Consistency> {
        let level = match (self.consistency, base) {
            (Some(ConsistencyName::Linearizable), _) => Consistency::Linearizable,
            (Some(ConsistencyName::Sequential), _) => Consistency::Sequential,
            (None, _) | (_, Consistency::Eventual(_)) => base,
            (Some(ConsistencyName::Eventual), _) => {
                Consistency::Eventual(Quorums::default_for(code))
            }
        };
        match (level, [self.replicas, self.read_quorum, self.write_quorum]) {
            (Consistency::Eventual(base), [n, r, w]) => {
                let quorums = Quorums::new(
                    n.unwrap_or(base.n()),
                    r.unwrap_or(base.r()),
                    w.unwrap_or(base.w()),
                );
                Ok(Consistency::Eventual(quorums?))
            }
            (_, [None, None, None]) => Ok(level),
            _ => Err(Error::QuorumsNotEventual),
        }
    }
}

/// With N, R and W, if it has them.
pub fn level(volume: &VolumeInfo) -> String {
    let quorums = volume.quorums().map(|quorums| format!(" {quorums}"));
    format!("{}{}", volume.consistency, quorums.unwrap_or_default())
}

fn describe(volume: &VolumeInfo) -> String {
    format!("{}  {}  {}", volume.name, volume.code, level(volume))
}

async fn is_mounted(cluster: &ClusterArg, name: &str) -> Result<bool> {
    let mut options = Options::default();
    options.timeout = COMMAND_TIMEOUT;
    let proxy = Proxy::connect(&cluster.load()?, name, options).await?;
    let others = proxy.other_mounts().await;
    proxy.close().await?;
    Ok(others? > 0)
}
