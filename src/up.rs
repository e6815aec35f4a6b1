//! `weftfs up`: a local cluster, a volume and a mount in one step.

use std::fs::{self, File, TryLockError};

use tracing::Level;
use weftfs_kvstore::{Client, Code, Consistency, Error as ClusterError};

use crate::cli::{COMMAND_TIMEOUT, UpArgs, VolumeFlags};
use crate::error::{At, Error, Result};
use crate::local::{DEFAULT_NODES, LocalCluster};
use crate::origin::Origin;
use crate::process::{self, Server};
use crate::{mount, volume};

const LOCK_FILE: &str = "up.lock";

pub fn run(arguments: &UpArgs) -> Result<()> {
    let UpArgs { mountpoint, data, volume, size, settings, flags } = arguments;
    let Some(mut server) = Server::start(&flags.process, Level::WARN)? else { return Ok(()) };
    // This fails on a dead mount, and the next step explains any other failure.
    let _ = fs::create_dir_all(mountpoint);
    let mountpoint = mount::prepare(mountpoint, flags, false)?;
    let absolute = std::path::absolute(data).at(data)?;
    let existing = absolute.ancestors().find_map(|path| path.canonicalize().ok());
    if existing.is_some_and(|path| path.starts_with(mountpoint.path())) {
        return Err(Error::DataUnderMount(data.clone()));
    }
    if !LocalCluster::exists(data) {
        let nodes = size.nodes.unwrap_or(DEFAULT_NODES);
        let in_memory = size.engines.each.iter().cycle().take(nodes).filter(|it| !it.is_durable());
        check_fit(settings, (nodes - in_memory.count()).max(1))?;
    }

    let runtime = process::workers()?;
    let stop = {
        let _entered = runtime.enter();
        process::stop_signal()?
    };
    let mut cluster = LocalCluster::open_or_found(data, size)?;
    let _only_one = claim(&cluster)?;
    let origin = Origin::new(&cluster.file, &cluster.file_path())?;
    let mountpoint = mountpoint.with_origin(origin.to_bytes());
    let report = format!(
        "mounted {volume} at {}; the cluster file is {}",
        mountpoint.path().display(),
        cluster.file_path().display()
    );
    let was_running = cluster.is_running();
    let served = cluster.start(size).and_then(|missing| {
        missing.iter().for_each(|why| tracing::warn!("going on without a node: {why}"));
        runtime.block_on(async {
            ensure_volume(&cluster, arguments).await?;
            mount::serve(&mut server, &cluster.file, volume, mountpoint, flags, &report, stop).await
        })
    });
    runtime.shutdown_background();
    // A mistake in this command must not take away a cluster that others may be using.
    if served.is_err() && was_running { served } else { served.and(cluster.stop()) }
}

/// Refuses a volume that can't be, before a cluster is made for it.
fn check_fit(settings: &VolumeFlags, nodes: usize) -> Result<()> {
    let code = settings.code.unwrap_or_else(|| Code::default_for(nodes));
    match settings.consistency(code, Consistency::Linearizable)? {
        _ if code.nodes_needed() > nodes => {
            Err(ClusterError::CodeDoesNotFit { code, nodes }.into())
        }
        Consistency::Eventual(quorums) if quorums.n() > nodes => {
            Err(ClusterError::ReplicasDoNotFit { replicas: quorums.n(), nodes }.into())
        }
        _ => Ok(()),
    }
}

/// Two of these on one folder would stop each other's nodes.
fn claim(cluster: &LocalCluster) -> Result<File> {
    let path = cluster.dir.join(LOCK_FILE);
    let file = File::create(&path).at(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::DataBusy(cluster.dir.clone())),
        Err(TryLockError::Error(error)) => Err(error).at(&path),
    }
}

async fn ensure_volume(cluster: &LocalCluster, arguments: &UpArgs) -> Result<()> {
    let UpArgs { volume: name, settings, flags, .. } = arguments;
    let client = Client::connect(&cluster.file, COMMAND_TIMEOUT).await?;
    let has = match client.volume(name).await {
        Err(ClusterError::NoSuchVolume(_)) => {
            let key = flags.key_file.as_deref().map(crate::key_file::read_or_make).transpose()?;
            return volume::create(&client, name, settings, key).await.map(drop);
        }
        found => found?.info().clone(),
    };
    if settings.code.is_some_and(|code| code != has.code)
        || settings.consistency(has.code, has.consistency)? != has.consistency
    {
        return Err(Error::OtherSettings(has));
    }
    settings.changeable.apply(&client, name).await
}
