//! `weftfs node`: sets up and runs one node, and changes its place in the cluster.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use clap::Subcommand;
use tracing::level_filters::LevelFilter;
use weftfs_gateway::admin::LabelFlags;
use weftfs_gateway::{Monitor, Subject};
use weftfs_kvstore::{Address, Client, ClusterFile, EngineKind, NewNode, Node, NodeId, NodeState};
use weftfs_proxy::{Collector, Service};
use weftfs_supervisor::{PID_FILE, os};

use crate::args::{ClusterArg, ProcessFlags};
use crate::error::{At, Result};
use crate::output::{progress_bar, say};
use crate::process::{self, Server};

const POLL_PAUSE: Duration = Duration::from_millis(250);

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Create the data folder of a node of a new cluster
    Init {
        /// An empty folder, created if missing
        dir: PathBuf,
        /// The node's id in the cluster file
        #[arg(long)]
        id: u32,
        /// fjall or sled, in place of the engine that the cluster file gives it
        #[arg(long)]
        engine: Option<EngineKind>,
    },
    /// Add a node to a running cluster, and make its data folder
    Add {
        /// An empty folder, created if missing
        dir: PathBuf,
        /// HOST:PORT that the node will listen on. A host name is kept as a name
        address: Address,
        /// fjall, sled or memory
        #[arg(long, default_value = "fjall")]
        engine: EngineKind,
        /// The node's share of the data [default: the size of its disk in GiB]
        #[arg(long)]
        weight: Option<NonZero<u32>>,
        /// Replace this node, which is permanently down. The new one may take its address
        #[arg(long, value_name = "ID")]
        replace: Option<u32>,
        /// Proceed even if more nodes are then missing than a volume survives
        #[arg(long, requires = "replace")]
        force: bool,
        #[command(flatten)]
        labels: LabelFlags,
    },
    /// Set the site or host of nodes
    Label {
        /// The nodes
        #[arg(required = true, value_name = "ID")]
        ids: Vec<u32>,
        #[command(flatten)]
        labels: LabelFlags,
    },
    /// Serve from a data folder, until SIGTERM or Ctrl-C
    Run {
        /// The node's data folder
        dir: PathBuf,
        #[command(flatten)]
        process: ProcessFlags,
    },
    /// Let a stopped node continue without writes that it has lost and the others can't restore
    AcceptLoss {
        /// The node's data folder
        dir: PathBuf,
    },
    /// Move a node's data to the others, and wait for that. The move continues after Ctrl-C
    Drain {
        /// The node
        id: u32,
        /// Stop draining, and give the node its share of the data again
        #[arg(long)]
        cancel: bool,
    },
    /// Take a node that is drained or down out of the cluster, permanently
    Remove {
        /// The node
        id: u32,
        /// Proceed even if more nodes are then missing than a volume survives
        #[arg(long)]
        force: bool,
    },
    /// Set a node's share of the data
    Weight {
        /// The node
        id: u32,
        /// The new weight [default: the size of its disk in GiB]
        weight: Option<NonZero<u32>>,
    },
}

pub fn run(command: &NodeCommand, cluster: &ClusterArg) -> Result<()> {
    match *command {
        NodeCommand::Init { ref dir, id, engine } => {
            let (cluster, id) = (cluster.load()?, NodeId(id));
            Ok(Node::create_with(dir, &cluster, id, engine.unwrap_or(cluster.engine(id)))?)
        }
        NodeCommand::Run { ref dir, ref process } => serve(dir, cluster.load()?, process),
        NodeCommand::AcceptLoss { ref dir } => Ok(Node::accept_loss(dir, &cluster.load()?)?),
        NodeCommand::Add { ref dir, ref address, engine, weight, replace, force, ref labels } => {
            let mut new = NewNode::named(address.clone());
            labels.change(&mut new.labels);
            (new.engine, new.weight) = (engine, weight);
            (new.replaces, new.force) = (replace.map(NodeId), force);
            let id = with_client(cluster, async |client| {
                Ok(Node::join(dir, &cluster.load()?, client, &new).await?)
            })?;
            say(format_args!("added {id}; it gets its share of the data once it runs"));
            Ok(())
        }
        NodeCommand::Drain { id, cancel } => with_client(cluster, async |client| {
            client.drain_node(NodeId(id), !cancel).await?;
            if !cancel {
                follow_drain(client, NodeId(id)).await;
            }
            Ok(())
        }),
        NodeCommand::Label { ref ids, ref labels } => with_client(cluster, async |client| {
            let nodes: Vec<_> = ids.iter().copied().map(NodeId).collect();
            Ok(client.label_nodes(&nodes, |_, it| labels.change(it)).await?)
        }),
        NodeCommand::Remove { id, force } => {
            with_client(cluster, async |client| Ok(client.remove_node(NodeId(id), force).await?))
        }
        NodeCommand::Weight { id, weight } => {
            with_client(cluster, async |client| Ok(client.set_weight(NodeId(id), weight).await?))
        }
    }
}

fn with_client<T>(cluster: &ClusterArg, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
    process::block_on(async { work(&cluster.connect().await?).await })
}

pub async fn follow_drain(client: &Client, id: NodeId) {
    let bar = progress_bar("{bar:40} {pos}/{len} placement groups moved", 0);
    let report = loop {
        let status = client.status().await;
        match status.nodes.iter().find(|node| node.id == id) {
            Some(node) if node.standing != NodeState::Draining => {
                break "is no longer being drained";
            }
            Some(node) if node.seats > 0 => {
                let total = bar.length().unwrap_or(0).max(node.seats as u64);
                bar.set_length(total);
                bar.set_position(total - node.seats as u64);
            }
            // It drops its last pieces once the others are seen to do without them.
            Some(node) if node.stored_bytes > 0 => bar.tick(),
            _ => break "is drained, and can be removed",
        }
        tokio::time::sleep(POLL_PAUSE).await;
    };
    bar.finish_and_clear();
    say(format_args!("{id} {report}"));
}

fn serve(dir: &Path, cluster: ClusterFile, flags: &ProcessFlags) -> Result<()> {
    let Some(mut server) = Server::start(flags, LevelFilter::INFO)? else { return Ok(()) };
    os::raise_file_limit();

    let folder = std::path::absolute(dir).at(dir)?;
    let node = Node::open(&folder, cluster.clone())?;
    let (node, monitor) = (node.with_worker(Collector::default()), Monitor::bind(flags.metrics)?);
    for path in [&dir.join(PID_FILE)].into_iter().chain(&flags.pid_file) {
        // A node must start on a full disk too, if only to be read.
        if let Err(error) = server.write_pid(path) {
            tracing::warn!("{error}");
        }
    }
    // Proxies hash and code, so they get threads of their own, once a mount asks for one.
    let workers = Arc::new(LazyLock::new(process::workers));
    let (service, proxies) = (Service::default(), workers.clone());
    let serve_mount = move |mount| match &**proxies {
        Ok(runtime) => drop(runtime.spawn(service.clone().serve(mount))),
        Err(error) => tracing::warn!("{error}"),
    };
    process::block_on(async {
        let (id, signal) = (node.id(), process::stop_signal()?);
        let its_cluster = cluster.clone();
        let current_id = Box::new(move || Node::id_of(&folder, &its_cluster).ok());
        monitor.map(|it| it.serve(Subject::Node { id: current_id, cluster })).transpose()?;
        let stop = async {
            server.ready(format_args!("{id} is running"));
            signal.await;
        };
        Ok(node.run(serve_mount, stop).await?)
    })?;
    // Dropping a runtime waits for its tasks, and the process is about to end.
    std::mem::forget(workers);
    Ok(())
}
