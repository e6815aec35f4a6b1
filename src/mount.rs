//! `weftfs mount` and `weftfs umount`.

use std::path::Path;
use std::time::Duration;

use rustix::process::{getegid, geteuid};
use tracing::Level;
use weftfs_fs::{Mount, Mountpoint};
use weftfs_kvstore::{Access, ClusterFile};
use weftfs_proxy::{Options, Proxy};

use crate::cli::{ClusterArg, MountArgs, MountFlags};
use crate::error::Result;
use crate::monitor::{Monitor, Subject};
use crate::origin::Origin;
use crate::process::{self, Server};

/// How long `umount` waits for the mount's process, whose writes are committed by then.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(MountArgs { name, mountpoint, flags }: &MountArgs, cluster: &ClusterArg) -> Result<()> {
    let Some(mut server) = Server::start(&flags.process, Level::WARN)? else { return Ok(()) };
    let (path, cluster) = (cluster.path()?, cluster.load()?);
    let mountpoint = prepare(mountpoint, flags, cluster.access() == Some(Access::ReadOnly))?
        .with_origin(Origin::new(&cluster, path)?.to_bytes());
    let report = format!("mounted {name} at {}", mountpoint.path().display());
    let runtime = process::workers()?;
    let outcome = runtime.block_on(async {
        let stop = process::stop_signal()?;
        serve(&mut server, &cluster, name, mountpoint, flags, &report, stop).await
    });
    runtime.shutdown_background();
    outcome
}

pub fn prepare(path: &Path, flags: &MountFlags, is_read_only: bool) -> Result<Mountpoint> {
    let options = flags.options.join(",") + if is_read_only { ",ro" } else { "" };
    Ok(Mountpoint::prepare(path, options.parse()?)?)
}

/// Mounts, says `report`, and serves until it is unmounted or `stop` completes.
pub async fn serve(
    server: &mut Server,
    cluster: &ClusterFile,
    volume: &str,
    mountpoint: Mountpoint,
    flags: &MountFlags,
    report: &str,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let monitor = Monitor::bind(flags.process.metrics)?;
    let mut options = Options::default();
    (options.close_to_open, options.timeout) = (flags.close_to_open, flags.timeout);
    options.commit_after = flags.commit_after.unwrap_or_default();
    options.first_owner = (geteuid().as_raw(), getegid().as_raw());
    options.key = flags.key_file.as_deref().map(crate::key_file::read).transpose()?;
    let connect = async {
        match flags.proxy {
            Some(address) => Proxy::connect_through(address, cluster, volume, options).await,
            None => Proxy::connect(cluster, volume, options).await,
        }
    };
    tokio::pin!(stop);
    let proxy = tokio::select! {
        proxy = connect => proxy?,
        () = &mut stop => return Ok(()),
    };
    if let Some(Err(error)) = flags.process.pid_file.as_ref().map(|path| server.write_pid(path)) {
        proxy.close().await?;
        return Err(error);
    }
    monitor.map(|it| it.serve(Subject::Mount(proxy.clone()))).transpose()?;
    let mount = Mount::start(proxy, volume, mountpoint).await?;
    server.ready(report);
    Ok(mount.serve(stop).await?)
}

pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    if let Some(pid) = weftfs_fs::unmount(path, lazy)?.filter(|_| !lazy) {
        process::has_ended(pid, EXIT_TIMEOUT);
    }
    Ok(())
}
