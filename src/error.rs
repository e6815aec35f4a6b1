//! Why a command failed, in one line that names the cause and the remedy.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use weftfs_kvstore::{NodeId, VolumeInfo};

pub const PREFIX: &str = "weftfs: ";

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}; see --help")]
    Usage(String),
    #[error(transparent)]
    Cluster(#[from] weftfs_kvstore::Error),
    #[error(transparent)]
    Node(#[from] weftfs_kvstore::NodeError),
    #[error(transparent)]
    Proxy(#[from] weftfs_proxy::Error),
    #[error(transparent)]
    Mount(#[from] weftfs_fs::MountError),
    #[error(transparent)]
    Lab(#[from] weftfs_lab::Error),
    #[error("a level broke its own promise; report this as a bug, with the JSON in {0:?}")]
    BrokenPromise(PathBuf),
    /// The line that a comparison or a fault run ended early with.
    #[error("{0}")]
    Unfinished(String),
    /// The line that a process started in the background failed with.
    #[error("{0}")]
    Background(String),
    #[error("cannot use {path:?} ({source}); check the path and its permissions")]
    Path { path: PathBuf, source: io::Error },
    #[error("cannot start a process or thread ({0}); check this user's limits")]
    System(#[from] io::Error),
    #[error("no cluster file is named; give --cluster FILE, or set WEFTFS_CLUSTER")]
    NoClusterFile,
    #[error("{0:?} has files but no cluster.toml; give a local cluster's folder, or an empty one")]
    NotLocalCluster(PathBuf),
    #[error("{0:?} holds no local cluster; check the path")]
    NoLocalCluster(PathBuf),
    #[error("data folder {0:?} is held by another process; stop that one, or use another folder")]
    DataBusy(PathBuf),
    #[error("data folder {0:?} lies within the mountpoint; give --data outside it")]
    DataUnderMount(PathBuf),
    #[error(
        "the cluster has {0} nodes; leave out --nodes, or use `weftfs node drain` and `remove`"
    )]
    Shrink(usize),
    #[error("{0} is down, and its folder is not here; start it where it is")]
    NoFolder(NodeId),
    #[error("{0} is down, so not all was checked; start it, and scrub again")]
    Unscrubbed(NodeId),
    #[error(
        "{0} pieces could not be mended; `weftfs fsck --verify` names the files that they belong to"
    )]
    Unmended(u64),
    #[error(
        "{0} is running but doesn't answer ({1}); see its log, or end its process and start again"
    )]
    Unresponsive(NodeId, String),
    #[error("{0} starts and then stops; see the file `log` in its folder")]
    Died(NodeId),
    #[error("the node in {0:?} could not be stopped; end the process that holds that folder")]
    StillRunning(PathBuf),
    #[error("found too few free ports on 127.0.0.1; free some, or ask for fewer nodes")]
    NoPorts,
    #[error("volume {:?} is {} and {}, which can't be changed; name another with --volume", .0.name, .0.code, crate::volume::level(.0))]
    OtherSettings(VolumeInfo),
    #[error(
        "only an eventual volume has N, R and W; add --consistency eventual, or leave them out"
    )]
    QuorumsNotEventual,
    #[error("volume {0:?} is mounted; unmount it everywhere, or give --force")]
    VolumeMounted(String),
    #[error("the cluster is not healthy yet ({0}); start the nodes that are down, or wait longer")]
    Unhealthy(String),
    #[error("the cluster was made with other engines, which can't be changed; leave out --engines")]
    OtherEngines,
    #[error("the key {0:?} has no value; `weftfs kv scan` shows those that do")]
    NoValue(OsString),
    #[error("the key {0:?} is not as expected, and is left as it was; get it, and try again")]
    NotAsExpected(OsString),
    #[error("{0:?} is past a value's limit of 4 MiB; split it over several keys, or use a volume")]
    ValueTooLarge(PathBuf),
    #[error("cannot write to standard output ({0}); check where it leads")]
    Output(io::Error),
    #[error("{0} problems were found; start any node that is down, or run it with --repair")]
    Problems(usize),
    #[error("{0} problems are left; bring back any node that is down, or restore those files")]
    BeyondRepair(usize),
    #[error("{0:?} is not a regular file in a weftfs volume; check the path")]
    NotInVolume(PathBuf),
    #[error("cannot listen on {address} ({source}); give a free address")]
    Listen { address: std::net::SocketAddr, source: io::Error },
    #[error("{0:?} is not in a mounted weftfs volume; check the path")]
    NotMounted(PathBuf),
    #[error(
        "{0:?} is not in the cluster of this cluster file; give that of its mount with --cluster"
    )]
    OtherCluster(PathBuf),
    #[error(
        "{path:?} was mounted with the cluster file {used:?}, which this user can't read or has changed; give a file of that cluster with --cluster"
    )]
    NoFileOfCluster { path: PathBuf, used: PathBuf },
    #[error("volume {0:?} has never been mounted, and has no files; mount it first")]
    NeverMounted(String),
    #[error("something else is at {0:?}; give a path that is free, or move that away")]
    Taken(PathBuf),
    #[error("{0:?} lies within what is to be cloned; give a path outside it, or clone a snapshot")]
    WithinSource(PathBuf),
    #[error("{0:?} is in another volume, and volumes share no blocks; use cp")]
    OtherVolume(PathBuf),
    #[error("no file is at {0:?}, and no version of one; check the path, and `weftfs volume list`")]
    NoVersions(PathBuf),
    #[error("key file {0:?}: {1}; give one that `weftfs volume create --key-file` wrote")]
    KeyFile(PathBuf, &'static str),
    #[error("interrupted; run it again")]
    Interrupted,
}

impl Error {
    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Usage(_) => 2,
            Self::NoValue(_)
            | Self::NotAsExpected(_)
            | Self::Proxy(weftfs_proxy::Error::CursorTooOld(_)) => 3,
            _ => 1,
        })
    }
}

/// Adds the path to an I/O error.
pub trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Path { path: path.to_owned(), source })
    }
}
