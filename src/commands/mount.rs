//! `weftfs mount` and `weftfs umount`: mount a volume through FUSE, and end such a mount.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args};
use rustix::process::{getegid, geteuid};
use tracing::level_filters::LevelFilter;
use weftfs_fs::{Mount, Mountpoint};
use weftfs_gateway::{Monitor, Subject};
use weftfs_kvstore::{Access, Address, ClusterFile};
use weftfs_proxy::{CommitAfter, Options, Proxy, ProxyBuilder};
use weftfs_supervisor::os::wait_for_exit;

use crate::args::{ClusterArg, Parsed, ProcessFlags, timeout};
use crate::error::Result;
use crate::mounted_path::Origin;
use crate::process::{self, Server};

/// How long `umount` waits for the mount's process, whose writes are committed by then.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct MountArgs {
    /// The volume
    pub name: String,
    /// An empty directory
    pub mountpoint: PathBuf,
    #[command(flatten)]
    pub flags: MountFlags,
}

#[derive(Args)]
pub struct MountFlags {
    /// on: writes are committed at close or fsync, and seen at the next open. off: at once
    #[arg(long, value_name = "on|off", default_value = "on", hide_possible_values = true)]
    #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub close_to_open: bool,
    /// Commit an open file when its oldest uncommitted write has this age, or only at close and fsync [default: 5s]
    #[arg(long, value_name = "DURATION|close", value_parser = commit_after)]
    pub commit_after: Option<CommitAfter>,
    /// Let the node at HOST:PORT do the hashing, coding and caching
    #[arg(long, value_name = "ADDRESS")]
    pub proxy: Option<Address>,
    /// How long a call waits for a quorum before it fails with EIO
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = timeout)]
    pub timeout: Duration,
    /// The file with an encrypted volume's key. `up` encrypts a new volume with it, and creates the file if missing
    #[arg(long, value_name = "FILE", conflicts_with = "proxy")]
    pub key_file: Option<PathBuf>,
    /// Mount options, such as allow_other,dev,suid or ro
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<String>,
    #[command(flatten)]
    pub process: ProcessFlags,
}

fn commit_after(text: &str) -> Parsed<CommitAfter> {
    match text {
        "close" => Ok(CommitAfter::Close),
        _ => timeout(text).map(CommitAfter::Age).map_err(|why| format!("{why}, or `close`")),
    }
}

pub fn run(MountArgs { name, mountpoint, flags }: &MountArgs, cluster: &ClusterArg) -> Result<()> {
    let Some(mut server) = Server::start(&flags.process, LevelFilter::WARN)? else { return Ok(()) };
    let (path, cluster) = (cluster.path()?, cluster.load()?);
    let mountpoint = prepare(mountpoint, flags, cluster.access() == Some(Access::ReadOnly))?
        .with_origin(Origin::new(&cluster, path)?.to_bytes());
    let report = format!("mounted {name} at {}", mountpoint.path().display());
    process::block_on_workers(async {
        let stop = process::stop_signal()?;
        serve(&mut server, &cluster, name, mountpoint, flags, &report, stop).await
    })
}

pub fn prepare(path: &Path, flags: &MountFlags, is_read_only: bool) -> Result<Mountpoint> {
    let options = flags.options.join(",") + if is_read_only { ",ro" } else { "" };
    Ok(Mountpoint::prepare(path, options.parse()?)?)
}

/// Mounts the volume, prints `report`, and serves until it is unmounted or `stop` completes.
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
        match flags.proxy.clone() {
            Some(address) => {
                ProxyBuilder::from(options).connect_through_named(address, cluster, volume).await
            }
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
        wait_for_exit(pid, EXIT_TIMEOUT);
    }
    Ok(())
}
