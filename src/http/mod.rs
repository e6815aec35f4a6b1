//! `weftfs serve`: the HTTP API. `docs/openapi.json` describes it.
//!
//! Each request is made with a client that has the caller's credential, so the nodes hold it to that.

mod caller;
mod cluster;
mod keys;
mod problem;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, put};
use clap::Args;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tracing::Level;
use weftfs_kvstore::net::{Duplex, Https};
use weftfs_kvstore::{Client, MAX_KEYSPACE_VALUE_BYTES};

use self::caller::Gate;
use self::problem::{Answer, Problem};
use crate::cli::{COMMAND_TIMEOUT, ClusterArg, ProcessFlags, address};
use crate::error::{Error, Result};
use crate::process::{self, Server};

const OPENAPI: &str = include_str!("../../docs/openapi.json");
const MAX_CONNECTIONS: usize = 1024;
/// Each may hold a value, or a page of them.
const REQUESTS_AT_ONCE: usize = 64;
/// For a handshake, for the head of each request, and for a caller that takes no more of an answer.
const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_REQUEST: Duration = Duration::from_secs(60);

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

/// The bytes of an answer, which keep its turn until they are sent.
struct Unsent {
    bytes: Bytes,
    _turn: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

async fn in_turn(turns: Arc<Semaphore>, request: Request, next: Next) -> Answer {
    let answer = async {
        let _turn = turns.acquire_owned().await.ok();
        let (head, body) = next.run(request).await.into_parts();
        let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
        Response::from_parts(head, Bytes::from_owner(Unsent { bytes, _turn }).into())
    };
    let late = "the request took a minute, and may or may not have been carried out; check before trying again";
    timeout(LONGEST_REQUEST, answer)
        .await
        .map_err(|_| Problem::new(StatusCode::GATEWAY_TIMEOUT, late))
}

fn routes(gate: Arc<Gate>) -> Router {
    let turns = Arc::new(Semaphore::new(REQUESTS_AT_ONCE));
    let bounded = move |request, next| in_turn(turns.clone(), request, next);
    let key = get(keys::get).put(keys::put).post(keys::append).delete(keys::delete);
    Router::new()
        .route(
            "/openapi.json",
            get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI)),
        )
        .route("/v1/status", get(cluster::status))
        .route("/v1/sites", get(cluster::sites))
        .route("/v1/sites/{site}", delete(cluster::remove_site))
        .route("/v1/sites/{site}/drain", put(cluster::drain_site).delete(cluster::undrain_site))
        .route("/v1/nodes/{id}/labels", put(cluster::label))
        .route("/v1/volumes", get(cluster::volumes))
        .route(
            "/v1/volumes/{name}",
            get(cluster::volume)
                .put(cluster::create_volume)
                .patch(cluster::change_volume)
                .delete(cluster::delete_volume),
        )
        .route("/v1/keyspaces", get(cluster::keyspaces))
        .route(
            "/v1/keyspaces/{name}",
            put(cluster::create_keyspace).delete(cluster::delete_keyspace),
        )
        .route("/v1/keyspaces/{name}/keys", get(keys::scan))
        .route("/v1/keyspaces/{name}/keys/{*key}", key)
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json")
        })
        .layer(DefaultBodyLimit::max(MAX_KEYSPACE_VALUE_BYTES))
        .layer(from_fn(bounded))
        .with_state(gate)
}

fn json(status: StatusCode, value: serde_json::Value) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], format!("{value}\n")).into_response()
}

pub fn run(ServeArgs { address, name, process }: ServeArgs, cluster: &ClusterArg) -> Result<()> {
    if process.metrics.is_some() {
        return Err(Error::Usage("--metrics is for nodes and mounts".to_owned()));
    }
    let Some(mut server) = Server::start(&process, Level::INFO)? else { return Ok(()) };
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
        tokio::spawn(listen(socket, https, routes(Gate::new(cluster, client).into())));
        stop.await;
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

async fn listen(socket: TcpListener, https: Option<Https>, routes: Router) {
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        match socket.accept().await {
            Ok((stream, _)) => {
                let served = serve(stream, https.clone(), routes.clone());
                tokio::spawn(async move { (served.await, drop(seat)) });
            }
            Err(_) => tokio::time::sleep(PATIENCE / 50).await,
        }
    }
}

async fn serve(stream: TcpStream, https: Option<Https>, routes: Router) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    rustix::net::sockopt::set_tcp_user_timeout(&stream, PATIENCE.as_millis() as u32).ok()?;
    let stream: Box<dyn Duplex> = match https {
        Some(https) => timeout(PATIENCE, https.accept(stream)).await.ok()?.ok()?,
        None => Box::new(stream),
    };
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await.ok()
}
