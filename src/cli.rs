//! The command line. The doc comments are its help.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValuesParser, RangedU64ValueParser};
use clap::error::ErrorKind;
use clap::{ArgAction, Args, Parser, Subcommand, ValueEnum};
use weftfs_kvstore::{Client, ClusterFile, Code, EngineKind};
use weftfs_lab::WORKLOADS;
use weftfs_proxy::CommitAfter;

use crate::error::{Error, Result};

/// How long a command other than `mount` waits for a cluster without a quorum.
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(15);
const LONGEST_DURATION: Duration = Duration::from_hours(24 * 365);
const DEFAULT_CLUSTER_FILE: &str = "/etc/weftfs/cluster.toml";
const MAX_LOCAL_NODES: u64 = 64;

/// A shared POSIX filesystem on an erasure-coded, linearizable cluster
#[derive(Parser)]
#[command(name = "weftfs", version)]
pub struct Cli {
    #[command(flatten)]
    pub cluster: ClusterArg,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
pub struct ClusterArg {
    /// The cluster file, with the nodes' addresses and a credential [default: /etc/weftfs/cluster.toml]
    #[arg(long = "cluster", env = "WEFTFS_CLUSTER", value_name = "FILE", global = true)]
    cluster_file: Option<std::ffi::OsString>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start a local cluster and mount a volume of it, until Ctrl-C
    Up(Box<UpArgs>),
    /// Start or stop a cluster of processes on this machine
    #[command(subcommand)]
    Local(crate::local::LocalCommand),
    /// Found a cluster of several machines, or change its settings
    #[command(subcommand)]
    Cluster(crate::cluster::ClusterCommand),
    /// Set up, run, add, drain or remove one node
    #[command(subcommand)]
    Node(crate::node::NodeCommand),
    /// List, drain or remove sites
    #[command(subcommand)]
    Site(crate::site::SiteCommand),
    /// Create, list, change or delete volumes
    #[command(subcommand)]
    Volume(crate::volume::VolumeCommand),
    /// Create, list or revoke credentials for one volume
    #[command(subcommand)]
    Credential(crate::credential::CredentialCommand),
    /// Use the cluster as a key-value store
    #[command(subcommand)]
    Kv(crate::kv::KvCommand),
    /// Mount a volume
    Mount(MountArgs),
    /// Commit all that a mount holds, and unmount it
    Umount {
        /// Where it is mounted
        mountpoint: PathBuf,
        /// Detach it even while programs use it
        #[arg(long)]
        lazy: bool,
    },
    /// Create, list, delete or restore a volume's snapshots
    #[command(subcommand)]
    Snapshot(crate::snapshot::SnapshotCommand),
    /// Copy a file or a tree within a volume, without moving its data
    Clone {
        /// A path in a mounted volume, or in one of its snapshots
        source: PathBuf,
        /// The copy's own path, which must be free
        target: PathBuf,
    },
    /// List the versions of a file, which may have been deleted
    Versions {
        /// A path in a mounted volume
        path: PathBuf,
    },
    /// Bring back a version of a file, which may have been deleted
    Restore {
        /// A path in a mounted volume
        path: PathBuf,
        /// One that `weftfs versions` shows [default: the last that is not the current one]
        #[arg(value_parser = crate::files::version_id)]
        version: Option<u32>,
    },
    /// Print the changes under a path, from any mount, as JSON lines
    Watch {
        /// A path in a mounted volume
        path: PathBuf,
        /// Go on after the line that has this cursor, or fail if changes would be left out
        #[arg(long)]
        cursor: Option<weftfs_kvstore::Cursor>,
        /// Stop after this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<usize>,
    },
    /// Serve the HTTP API, until SIGTERM or Ctrl-C. It needs the cluster's secret
    Serve(crate::http::ServeArgs),
    /// Show the nodes, volumes and keyspaces
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Wait this long for every node to be up, with nothing left to repair or move, or fail
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        wait_healthy: Option<Duration>,
    },
    /// Give back the space of deleted and overwritten data now
    Gc {
        /// The volume or keyspace
        name: String,
        /// Keep what was stored within this time. Any is safe
        #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration)]
        grace: Duration,
    },
    /// Check a volume's names, link counts and blocks. It may be in use
    Fsck {
        /// The volume
        name: String,
        /// Mend what can be mended
        #[arg(long)]
        repair: bool,
        /// Have the nodes read every piece, so that a damaged one counts as missing
        #[arg(long)]
        verify: bool,
    },
    /// Show which nodes have a file's fragments
    Info {
        /// A file in a mounted volume
        path: PathBuf,
    },
    /// Have every node check all that it holds, and mend what is damaged
    Scrub,
    /// Time file workloads in a directory of any filesystem, or key-value ones with `bench kv`
    Bench(BenchArgs),
    /// Measure what each consistency level costs and what it gets wrong, on a cluster of its own
    Compare(crate::compare::CompareArgs),
    /// Kill, stop and cut off the nodes and mounts of a cluster of its own, and check every promise
    FaultRun(crate::fault_run::FaultRunArgs),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages
    Manual {
        /// A folder, made if need be
        dir: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum BenchCommand {
    /// Time YCSB's workloads on a keyspace that is made for them, and deleted again
    Kv(crate::kv::bench::BenchKvArgs),
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(disable_help_subcommand = true)]
pub struct BenchArgs {
    #[command(subcommand)]
    pub kv: Option<BenchCommand>,
    /// Where to work. It is left as it was found
    #[arg(required = true)]
    pub mountpoint: Option<PathBuf>,
    /// The same directory on another mount, to read through, so that no cache of the writer's helps
    #[arg(long, value_name = "DIR")]
    pub reader: Option<PathBuf>,
    /// The workloads to run [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(WORKLOADS.iter().map(|it| it.name)))]
    pub only: Vec<String>,
    /// How often to run each
    #[arg(long, default_value = "3", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    pub runs: usize,
    /// Multiplies the 256 MiB and the 1,000 files of a workload, whose data is held in memory
    #[arg(long, default_value = "1", value_parser = scale)]
    pub scale: f64,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct UpArgs {
    /// An empty directory, made if need be
    pub mountpoint: PathBuf,
    /// Where the nodes keep their data
    #[arg(long, value_name = "DIR", default_value = "weftfs-data")]
    pub data: PathBuf,
    /// The volume to mount, created if need be
    #[arg(long, value_name = "NAME", default_value = "main")]
    pub volume: String,
    #[command(flatten)]
    pub size: SizeArg,
    #[command(flatten)]
    pub settings: VolumeFlags,
    #[command(flatten)]
    pub flags: MountFlags,
}

#[derive(Args)]
pub struct SizeArg {
    /// How many nodes the cluster is to have. It can grow [default: 6]
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_LOCAL_NODES))]
    pub nodes: Option<usize>,
    /// The site of each node that has none, taken in turn
    #[arg(long, value_name = "SITE,...", value_delimiter = ',')]
    pub node_sites: Vec<String>,
    #[command(flatten)]
    pub engines: EnginesArg,
}

#[derive(Args)]
pub struct EnginesArg {
    /// fjall, sled or memory for each node of a new cluster, taken in turn [default: fjall]
    #[arg(long = "engines", value_name = "ENGINE,...", value_delimiter = ',')]
    pub each: Vec<EngineKind>,
}

#[derive(Args)]
pub struct VolumeFlags {
    /// K data and M parity fragments; it survives M lost nodes [default: 4+2, or what fits]
    #[arg(long, value_name = "K+M")]
    pub code: Option<Code>,
    /// What mounts see of each other's changes [default: linearizable]
    #[arg(long, value_name = "LEVEL")]
    pub consistency: Option<ConsistencyName>,
    /// N of an eventual volume: how many nodes keep each record [default: 2M+1]
    #[arg(long, value_name = "N")]
    pub replicas: Option<usize>,
    /// R of an eventual volume: how many replicas a read asks [default: 1]
    #[arg(long, value_name = "R")]
    pub read_quorum: Option<usize>,
    /// W of an eventual volume: how many replicas a write waits for [default: 1]
    #[arg(long, value_name = "W")]
    pub write_quorum: Option<usize>,
    #[command(flatten)]
    pub changeable: crate::settings::SettingFlags,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ConsistencyName {
    /// Every change at once
    Linearizable,
    /// Every change in one order, a little later; reads need no quorum
    Sequential,
    /// Every change in time; both sides of a partition go on, and clashes are put right afterwards
    Eventual,
}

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
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub proxy: Option<SocketAddr>,
    /// How long a call waits for a quorum before it fails with EIO
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = timeout)]
    pub timeout: Duration,
    /// The file with an encrypted volume's key. `up` encrypts a new volume with it, and makes it if need be
    #[arg(long, value_name = "FILE", conflicts_with = "proxy")]
    pub key_file: Option<PathBuf>,
    /// Mount options, such as allow_other,dev,suid or ro
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<String>,
    #[command(flatten)]
    pub process: ProcessFlags,
}

#[derive(Args)]
pub struct ProcessFlags {
    /// Go on in the background, and return once it works
    #[arg(long)]
    pub daemon: bool,
    /// Write the process id to this file
    #[arg(long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Append the log to this file instead of standard error, which a daemon doesn't have
    #[arg(long, value_name = "FILE")]
    pub log_file: Option<PathBuf>,
    /// How each line of the log is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// Serve /metrics, /health and /ready at HOST:PORT, over plain HTTP to anyone
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub metrics: Option<SocketAddr>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl Cli {
    /// Prints help and exits if that is what was asked for.
    pub fn read() -> Result<Self> {
        Self::try_parse().map_err(|error| {
            if !error.use_stderr()
                || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
            {
                error.exit();
            }
            usage(error)
        })
    }
}

/// In one line.
pub fn usage(error: clap::Error) -> Error {
    let text = error.to_string();
    let cause = text.split("\n\nUsage:").next().unwrap_or_default();
    let cause = cause.split("\n\nFor more").next().unwrap_or_default();
    let words: Vec<_> = cause.trim_start_matches("error: ").split_whitespace().collect();
    Error::Usage(words.join(" "))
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

pub fn duration(text: &str) -> Parsed<Duration> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let parsed = parsed.ok().filter(|duration| *duration <= LONGEST_DURATION);
    parsed.ok_or_else(|| "write a time of up to a year, such as 30s or 5m".to_owned())
}

pub fn timeout(text: &str) -> Parsed<Duration> {
    let is_enough = |timeout: &Duration| *timeout >= Duration::from_millis(100);
    Some(duration(text)?).filter(is_enough).ok_or_else(|| "give at least 100ms".to_owned())
}

fn commit_after(text: &str) -> Parsed<CommitAfter> {
    match text {
        "close" => Ok(CommitAfter::Close),
        _ => timeout(text).map(CommitAfter::Age).map_err(|why| format!("{why}, or `close`")),
    }
}

fn scale(text: &str) -> Parsed<f64> {
    let scale = text.parse().ok().filter(|scale| (0.001..=16.0).contains(scale));
    scale.ok_or_else(|| "give a number from 0.001 to 16".to_owned())
}

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let mut found = text.to_socket_addrs().map_err(|error| format!("{error}; write HOST:PORT"))?;
    found.next().ok_or_else(|| "the host has no address".to_owned())
}
