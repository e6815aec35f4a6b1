//! Why a measurement could not be made.

use std::io;
use std::path::{Path, PathBuf};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// An error, whose message is one line that names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(
        "cannot use {path:?} ({source}); give a writable directory with room, or a lower --scale"
    )]
    Io { path: PathBuf, source: io::Error },
    #[error(
        "{0:?} never showed what was written; give --reader the same directory on another mount"
    )]
    NotShared(PathBuf),
    #[error("{0:?} read as something other than what was written; don't trust this filesystem")]
    WrongData(PathBuf),
    #[error("interrupted; the files that it made are removed")]
    Interrupted,
    #[error(transparent)]
    Cluster(#[from] weftfs_kvstore::Error),
    #[error(transparent)]
    Node(#[from] weftfs_kvstore::NodeError),
    #[error("cannot write in {path:?} ({source}); give a writable directory with room")]
    Folder { path: PathBuf, source: io::Error },
    #[error("cannot start a process, thread or socket ({0}); check this user's limits")]
    System(io::Error),
    #[error("found too few free ports on 127.0.0.1; free some, or ask for fewer nodes")]
    NoPorts,
    #[error("{name} failed: {reason}")]
    Process { name: String, reason: String },
    #[error(
        "the cluster did not become healthy ({0}); try a less busy machine or less delay, and report it if it stays"
    )]
    Unhealthy(String),
    #[error("cannot write {path:?} ({source}); give --out a directory that can be written")]
    Out { path: PathBuf, source: io::Error },
    #[error("{path:?} has under {needed_gib} GiB free; give --data another directory, or --quick")]
    NoRoom { path: PathBuf, needed_gib: u64 },
    #[error("code {0} keeps no replicas, so the levels don't differ; give a code such as 2+1")]
    NoReplicas(weftfs_kvstore::Code),
    #[error(
        "none of these experiments applies; staleness takes an eventual level, and command --run"
    )]
    NothingToRun,
    #[error(
        "a call on {path:?} failed ({source}); check the room on the disk, or shorten the delay"
    )]
    Mounted { path: PathBuf, source: io::Error },
    #[error("{0:?} never showed what the other mount wrote; report this as a bug")]
    NeverSeen(PathBuf),
    #[error("the only writer of a record lost a swap; report this as a bug")]
    LoneConflict,
    #[error("record {0} read as something other than what was written; report this as a bug")]
    WrongValue(u64),
    #[error("a fault run makes network namespaces, which takes root; run it with sudo")]
    NotRoot,
    #[error("cannot run `{tool}`; install {package}, and have it on the PATH")]
    NoTool { tool: &'static str, package: &'static str },
    #[error("cannot use a network namespace ({0}); run it where root has CAP_SYS_ADMIN")]
    NoNamespace(io::Error),
    #[error("`{tool}` failed ({reason}); use a kernel with veth, bridge and nf_tables for bridges")]
    Network { tool: String, reason: String },
    #[error("code {0} survives no fault; give a code such as 2+1")]
    NoTolerance(weftfs_kvstore::Code),
    #[error(
        "{path:?} has under {needed_mib} MiB free; give --data another directory, or a shorter --duration"
    )]
    NoRoomForFaults { path: PathBuf, needed_mib: u64 },
    #[error(
        "a call on a mount still hung {0:?} after the faults; report this as a bug, with the logs"
    )]
    Hung(std::time::Duration),
    #[error("{0:?} could not be written for a minute; report this as a bug, with the logs")]
    NoRecovery(PathBuf),
}

impl From<weftfs_supervisor::Error> for Error {
    fn from(error: weftfs_supervisor::Error) -> Self {
        use weftfs_supervisor::Error::*;
        match error {
            Path { path, source } => Self::Folder { path, source },
            System(source) => Self::System(source),
            NoPorts => Self::NoPorts,
            Failed { name, reason } => Self::Process { name, reason },
        }
    }
}

/// Adds the path to an I/O error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { path: path.to_owned(), source })
    }
}
