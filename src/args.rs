//! Arguments and value parsers that several commands share. The doc comments of fields are help.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use weftfs_gateway::admin::duration;
use weftfs_kvstore::net::locate_blocking;
use weftfs_kvstore::{Address, Client, ClusterFile, EngineKind};

use crate::error::{Error, Result};
use crate::log::{Directive, LogFormat};

/// How long a command other than `mount` waits for a cluster without a quorum.
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(15);
const DEFAULT_CLUSTER_FILE: &str = "/etc/weftfs/cluster.toml";

#[derive(Args)]
pub struct ClusterArg {
    /// The cluster file, with the nodes' addresses and a credential [default: /etc/weftfs/cluster.toml]
    #[arg(long = "cluster", env = "WEFTFS_CLUSTER", value_name = "FILE", global = true)]
    cluster_file: Option<std::ffi::OsString>,
}

#[derive(Args)]
pub struct EnginesArg {
    /// fjall, sled or memory for each node of a new cluster, assigned round-robin [default: fjall]
    #[arg(long = "engines", value_name = "ENGINE,...", value_delimiter = ',')]
    pub each: Vec<EngineKind>,
}

#[derive(Args)]
pub struct ProcessFlags {
    /// Run in the background, and return once ready
    #[arg(long)]
    pub daemon: bool,
    /// Write the process id to this file
    #[arg(long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Append the log to this file instead of standard error, which a daemon doesn't have. SIGHUP reopens it
    #[arg(long, value_name = "FILE")]
    pub log_file: Option<PathBuf>,
    /// What to log: a level such as debug, and TARGET=LEVEL pairs, as in debug,raft=warn [default: info, or warn for a mount]
    #[arg(long, env = "WEFTFS_LOG", value_name = "FILTER,...", value_delimiter = ',')]
    pub log_level: Vec<Directive>,
    /// The format of the log's lines [default: text]
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
    /// Serve /metrics, /health and /ready at HOST:PORT, over plain HTTP to anyone
    #[arg(long, value_name = "ADDRESS", value_parser = listening_address)]
    pub metrics: Option<SocketAddr>,
}

impl ClusterArg {
    /// Whether the flag or the environment names a file.
    pub fn is_named(&self) -> bool {
        self.cluster_file.as_ref().is_some_and(|path| !path.is_empty())
    }

    pub fn path(&self) -> Result<&Path> {
        let path = self.cluster_file.as_ref().filter(|path| !path.is_empty());
        path.map(Path::new)
            .or(Some(Path::new(DEFAULT_CLUSTER_FILE)).filter(|it| it.exists()))
            .ok_or(Error::NoClusterFile)
    }

    pub fn load(&self) -> Result<ClusterFile> {
        Ok(ClusterFile::load(self.path()?)?)
    }

    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&self.load()?, COMMAND_TIMEOUT).await?)
    }
}

pub type Parsed<T> = std::result::Result<T, String>;

pub fn timeout(text: &str) -> Parsed<Duration> {
    let is_enough = |timeout: &Duration| *timeout >= Duration::from_millis(100);
    Some(duration(text)?).filter(is_enough).ok_or_else(|| "give at least 100ms".to_owned())
}

fn listening_address(text: &str) -> Parsed<SocketAddr> {
    resolve(&text.parse::<Address>().map_err(|error| error.to_string())?)
        .map_err(|it| it.to_string())
}

/// The numeric address at which an HTTP server that was given `address` listens.
pub fn resolve(address: &Address) -> Result<SocketAddr> {
    Ok(locate_blocking(&[address])?.remove(0).map_err(weftfs_kvstore::Error::from)?)
}
