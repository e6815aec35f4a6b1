//! `weftfs cluster` and `weftfs node`.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::Level;
use weftfs_kvstore::{ClusterFile, Node, NodeId};
use weftfs_proxy::Service;

use crate::cli::{ClusterArg, ClusterCommand, NodeCommand, ProcessFlags};
use crate::error::{At, Result};
use crate::process::{self, Server};
use crate::say;

/// In a node's data folder, while it runs.
pub const PID_FILE: &str = "pid";

pub fn init_cluster(
    ClusterCommand::Init { file, addresses, engines }: &ClusterCommand,
) -> Result<()> {
    ClusterFile::generate(addresses)?.with_engines(&engines.each)?.save(file)?;
    say(format_args!("wrote {}; copy it to each node and client", file.display()));
    Ok(())
}

pub fn run(command: &NodeCommand, cluster: &ClusterArg) -> Result<()> {
    match command {
        NodeCommand::Init { dir, id, engine } => {
            let (cluster, id) = (cluster.load()?, NodeId(*id));
            Ok(Node::create_with(dir, &cluster, id, engine.unwrap_or(cluster.engine(id)))?)
        }
        NodeCommand::Run { dir, process } => serve(dir, cluster.load()?, process),
    }
}

fn serve(dir: &Path, cluster: ClusterFile, flags: &ProcessFlags) -> Result<()> {
    let Some(mut server) = Server::start(flags, Level::INFO)? else { return Ok(()) };
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

    let node = Node::open(&std::path::absolute(dir).at(dir)?, cluster.clone())?;
    for path in [&dir.join(PID_FILE)].into_iter().chain(&flags.pid_file) {
        // A node must start on a full disk too, if only to be read.
        if let Err(error) = server.write_pid(path) {
            tracing::warn!("{error}");
        }
    }
    // Proxies hash and code, so they get threads of their own, once a mount asks for one.
    let workers = Arc::new(LazyLock::new(process::workers));
    let (service, proxies) = (Service::new(cluster), workers.clone());
    let guest = move |stream| match &**proxies {
        Ok(runtime) => drop(runtime.spawn(service.clone().serve(stream))),
        Err(error) => tracing::warn!("{error}"),
    };
    process::block_on(async {
        let (id, signal) = (node.id(), process::stop_signal()?);
        let stop = async {
            server.ready(format_args!("{id} is running"));
            signal.await;
        };
        Ok(node.run(guest, stop).await?)
    })?;
    // Dropping a runtime waits for its tasks, and the process is about to end.
    std::mem::forget(workers);
    Ok(())
}
