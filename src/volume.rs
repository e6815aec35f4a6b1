//! `weftfs volume`.

use weftfs_kvstore::{Client, Code, Consistency, VolumeInfo};
use weftfs_proxy::{Options, Proxy};

use crate::cli::{COMMAND_TIMEOUT, ClusterArg, VolumeCommand, VolumeFlags};
use crate::error::{Error, Result};
use crate::say;

pub async fn run(command: VolumeCommand, cluster: &ClusterArg) -> Result<()> {
    let client = cluster.connect().await?;
    match command {
        VolumeCommand::Create { name, settings } => {
            say(format_args!("created {}", describe(&create(&client, &name, &settings).await?)));
        }
        VolumeCommand::List => client.volumes().await?.iter().map(describe).for_each(say),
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
    let consistency = settings.consistency.unwrap_or(Consistency::Linearizable);
    Ok(client.create_volume(name, code, consistency).await?.info().clone())
}

fn describe(volume: &VolumeInfo) -> String {
    format!("{}  {}  {}", volume.name, volume.code, volume.consistency)
}

async fn is_mounted(cluster: &ClusterArg, name: &str) -> Result<bool> {
    let mut options = Options::default();
    options.timeout = COMMAND_TIMEOUT;
    let proxy = Proxy::connect(&cluster.load()?, name, options).await?;
    let others = proxy.other_mounts().await;
    proxy.close().await?;
    Ok(others? > 0)
}
