//! Errors, each with one line that gives the cause and the remedy.

#![expect(missing_docs, reason = "each message documents its variant")]

use std::io;
use std::path::{Path, PathBuf};

use weftfs_kvstore::NodeId;

/// Why a process could not be started, or has failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {path:?} ({source}); check the path and its permissions")]
    Path { path: PathBuf, source: io::Error },
    #[error("cannot start a process or thread ({0}); check this user's limits")]
    System(#[from] io::Error),
    #[error("found too few free ports on 127.0.0.1; free some, or ask for fewer nodes")]
    NoPorts,
    /// The `reason` is the process's own error message.
    #[error("{reason}")]
    Failed { name: String, reason: String },
}

/// Why a local cluster, or one of its nodes, could not be started or stopped.
#[derive(Debug, thiserror::Error)]
pub enum LocalError {
    #[error(transparent)]
    Process(#[from] Error),
    #[error(transparent)]
    Cluster(#[from] weftfs_kvstore::Error),
    #[error(transparent)]
    Node(#[from] weftfs_kvstore::NodeError),
    #[error("{0:?} has files but no cluster.toml; give a local cluster's folder, or an empty one")]
    NotLocalCluster(PathBuf),
    #[error("{0:?} holds no local cluster; check the path")]
    NoLocalCluster(PathBuf),
    #[error("data folder {0:?} is held by another process; stop that one, or use another folder")]
    DataBusy(PathBuf),
    #[error(
        "the cluster has {}; leave out --nodes, or use `weftfs node drain` and `remove`",
        weftfs_kvstore::plural::counted(*.0, "node")
    )]
    Shrink(usize),
    #[error("the cluster was made with other engines, which can't be changed; leave out --engines")]
    OtherEngines,
    #[error("{0} is down, and its folder is not here; start it where it is")]
    NoFolder(NodeId),
    #[error(
        "{0} is running but doesn't answer ({1}); see its log, or end its process and start again"
    )]
    Unresponsive(NodeId, String),
    #[error("{0} starts and then stops; see the file `log` in its folder")]
    Died(NodeId),
    #[error("the node in {0:?} could not be stopped; end the process that holds that folder")]
    StillRunning(PathBuf),
    #[error("the cluster is not healthy yet ({0}); start the nodes that are down, or wait longer")]
    Unhealthy(String),
}

/// Adds the path to an I/O error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T, Error>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, Error> {
        self.map_err(|source| Error::Path { path: path.to_owned(), source })
    }
}
