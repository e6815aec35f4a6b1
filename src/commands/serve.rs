//! `weftfs serve`: runs the HTTP API.

use clap::Args;
use tracing::level_filters::LevelFilter;
use weftfs_gateway::Api;
use weftfs_kvstore::Address;

use crate::args::{COMMAND_TIMEOUT, ClusterArg, ProcessFlags, resolve};
use crate::error::{Error, Result};
use crate::process::{self, Server};

#[derive(Args)]
pub struct ServeArgs {
    /// HOST:PORT to listen on. Any but a loopback address uses TLS
    address: Address,
    /// A host name or address that clients use, for the certificate. With one, loopback uses TLS too
    #[arg(long, value_name = "HOST")]
    name: Vec<String>,
    #[command(flatten)]
    process: ProcessFlags,
}

pub fn run(
    ServeArgs { address, mut name, process }: ServeArgs,
    cluster: &ClusterArg,
) -> Result<()> {
    if process.metrics.is_some() {
        return Err(Error::Usage("--metrics is for nodes and mounts".to_owned()));
    }
    let numeric = resolve(&address)?;
    name.extend(address.host_name().filter(|_| !numeric.ip().is_loopback()).map(str::to_owned));
    let Some(mut server) = Server::start(&process, LevelFilter::INFO)? else { return Ok(()) };
    weftfs_supervisor::os::raise_file_limit();
    let cluster = cluster.load()?;
    process::block_on_workers(async {
        let stop = process::stop_signal()?;
        let api = Api::bind(cluster, numeric, name, COMMAND_TIMEOUT).await?;
        process.pid_file.as_ref().map(|path| server.write_pid(path)).transpose()?;
        server.ready(format_args!("serving {}", api.url()?));
        api.serve();
        stop.await;
        Ok(())
    })
}
