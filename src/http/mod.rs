//! `weftfs serve`: the HTTP API. `docs/openapi.json` describes it.
//!
//! Each request is made with a client that has the caller's credential, so the nodes hold it to that.

mod caller;
mod cluster;
mod conditions;
pub mod connections;
mod keys;
mod problem;
mod turns;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, header};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, put};
use clap::Args;
use tokio::net::TcpListener;
use tracing::Level;
use weftfs_kvstore::Client;
use weftfs_kvstore::net::Https;

use self::caller::Gate;
use self::problem::Problem;
use self::turns::Turns;
use crate::cli::{COMMAND_TIMEOUT, ClusterArg, ProcessFlags, address};
use crate::error::{Error, Result};
use crate::process::{self, Server};

const OPENAPI: &str = include_str!("../../docs/openapi.json");
const MAX_CONNECTIONS: usize = 1024;

#[derive(Args)]
pub struct ServeArgs {
    /// HOST:PORT. Any but a loopback address has TLS
    #[arg(value_parser = address)]
    address: SocketAddr,
    /// A host name or address by which it is called, for its certificate. With one, loopback has TLS too
    #[arg(long, value_name = "HOST")]
    name: Vec<String>,
    #[command(flatten)]
    process: ProcessFlags,
}

fn routes(gate: Gate) -> Router {
    let key = get(keys::get).put(keys::put).post(keys::append).delete(keys::delete);
    let volume = get(cluster::volume).patch(cluster::change_volume).delete(cluster::delete_volume);
    // If there is no such thing, these fail by themselves.
    let existing = Router::new()
        .route("/v1/status", get(cluster::status))
        .route("/v1/sites", get(cluster::sites))
        .route("/v1/sites/{site}", delete(cluster::remove_site))
        .route("/v1/sites/{site}/drain", put(cluster::drain_site).delete(cluster::undrain_site))
        .route("/v1/nodes/{id}/labels", put(cluster::label))
        .route("/v1/volumes", get(cluster::volumes))
        .route("/v1/volumes/{name}", volume)
        .route("/v1/keyspaces", get(cluster::keyspaces))
        .route("/v1/keyspaces/{name}", delete(cluster::delete_keyspace))
        .route("/v1/keyspaces/{name}/keys", get(keys::scan));
    let created = Router::new()
        .route("/v1/volumes/{name}", put(cluster::create_volume))
        .route("/v1/keyspaces/{name}", put(cluster::create_keyspace));
    Router::new()
        .merge(existing.route_layer(from_fn(conditions::on_existing)))
        .merge(created.route_layer(from_fn(conditions::on_created)))
        .route("/v1/keyspaces/{name}/keys/", key.clone())
        .route("/v1/keyspaces/{name}/keys/{*key}", key)
        .route_layer(DefaultBodyLimit::disable())
        .route_layer(from_fn_with_state(Arc::new(Turns::new(gate)), turns::in_turn))
        .route(
            "/openapi.json",
            get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI)),
        )
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json")
        })
}

fn json(status: StatusCode, value: serde_json::Value) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], format!("{value}\n")).into_response()
}

pub fn run(ServeArgs { address, name, process }: ServeArgs, cluster: &ClusterArg) -> Result<()> {
    if process.metrics.is_some() {
        return Err(Error::Usage("--metrics is for nodes and mounts".to_owned()));
    }
    let Some(mut server) = Server::start(&process, Level::INFO)? else { return Ok(()) };
    process::raise_file_limit();
    let (cluster, is_plain) = (cluster.load()?, address.ip().is_loopback() && name.is_empty());
    let https = Https::new(&cluster, [name, vec![address.ip().to_string()]].concat())?;
    let (https, runtime) = (Some(https).filter(|_| !is_plain), process::workers()?);
    let outcome = runtime.block_on(async {
        let (stop, client) =
            (process::stop_signal()?, Client::connect(&cluster, COMMAND_TIMEOUT).await?);
        let socket =
            TcpListener::bind(address).await.map_err(|source| Error::Listen { address, source })?;
        process.pid_file.as_ref().map(|path| server.write_pid(path)).transpose()?;
        server.ready(format_args!(
            "serving {}://{}",
            if is_plain { "http" } else { "https" },
            socket.local_addr()?
        ));
        let routes = routes(Gate::new(cluster, client));
        tokio::spawn(connections::listen(socket, MAX_CONNECTIONS, https, routes));
        stop.await;
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}
