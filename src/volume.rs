//! `weftfs volume`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use weftfs_kvstore::{Client, Code, Consistency, Quorums, Siting, VolumeInfo};
use weftfs_proxy::{EncryptionKey, Features, Upkeep};

use crate::cli::{ClusterArg, ConsistencyName, VolumeFlags};
use crate::error::{Error, Result};
use crate::say;
use crate::settings::SettingFlags;
use crate::size::Limit;

const SETTINGS_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create an empty volume
    Create {
        /// Letters, digits, '.', '_' and '-'
        name: String,
        #[command(flatten)]
        settings: VolumeFlags,
        /// Encrypt its files with the key in this file, which is made if need be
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
        VolumeCommand::Create { name, settings, key_file } => {
            let key = key_file.as_deref().map(crate::key_file::read_or_make).transpose()?;
            let info = create(&client, &name, &settings, key).await?;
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
        VolumeCommand::Quota { name, size } => client.set_quota(&name, size.0).await?,
        VolumeCommand::Delete { name, force } => delete(&client, &name, force).await?,
    }
    Ok(())
}

pub async fn create(
    client: &Client,
    name: &str,
    settings: &VolumeFlags,
    key: Option<EncryptionKey>,
) -> Result<VolumeInfo> {
    let code = settings.code.unwrap_or_else(|| Code::default_for(client.node_count()));
    let (consistency, mut siting) =
        (settings.consistency(code, Consistency::Linearizable)?, Siting::default());
    settings.changeable.change_siting(&mut siting);
    let volume = client.create_volume_in(name, code, consistency, &siting).await?;
    let set = |features: &mut Features| {
        settings.changeable.change_features(features);
        key.inspect(|key| features.encrypt(key));
    };
    if key.is_some() || settings.changeable.has_features() {
        match Features::change(&volume, set).await {
            Ok(_) => {}
            Err(error @ weftfs_proxy::Error::InUse) => return Err(error.into()),
            // One that is left without them could be taken for encrypted.
            Err(error) => {
                return Err(client
                    .delete_volume(name)
                    .await
                    .map_or_else(Error::from, |()| error.into()));
            }
        }
    }
    Ok(volume.info().clone())
}

pub async fn delete(client: &Client, name: &str, force: bool) -> Result<()> {
    if !force && let Some(upkeep) = Upkeep::open(client, name).await? {
        let mounts = upkeep.mounts().await;
        upkeep.close().await;
        if mounts? > 0 {
            return Err(Error::VolumeMounted(name.to_owned()));
        }
    }
    Ok(client.delete_volume(name).await?)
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

/// Its settings are left out if it can't be read now, or with this credential.
async fn describe(client: &Client, info: &VolumeInfo) -> String {
    let read = async {
        let volume = client.with_timeout(SETTINGS_PATIENCE).volume(&info.name).await.ok()?;
        Some(crate::settings::describe(&Features::of(&volume).await.ok()?, &volume.siting()))
    };
    let fixed = [info.name.clone(), info.code.to_string(), level(info)];
    [&fixed[..], &read.await.unwrap_or_default()].concat().join("  ")
}
