//! The HTTP API, which `docs/openapi.json` describes.
//!
//! A request passes through `auth`, `admission` and `conditions` to its handler in `cluster` or
//! `keys`. The handler uses a client with the caller's own credential, so the nodes enforce access.

mod admission;
mod auth;
mod cluster;
mod conditions;
mod keys;
mod response;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, header};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{delete, get, put};
use tokio::net::TcpListener;
use weftfs_kv_client::net::Https;
use weftfs_kv_client::{Client, ClusterFile};

use self::admission::Admission;
use self::auth::Authenticator;
use self::response::Problem;
use crate::connections;
use crate::error::{Error, Result};

const OPENAPI: &str = include_str!("../../../docs/openapi.json");
const MAX_CONNECTIONS: usize = 1024;

/// The HTTP API's server, bound to its address and not yet serving.
pub struct Api {
    socket: TcpListener,
    https: Option<Https>,
    routes: Router,
}

impl Api {
    /// Connects to `cluster`, whose file must have the secret, and binds `address`.
    ///
    /// The server's certificate is valid for the address and for `names`. On loopback without names
    /// it speaks plain HTTP. A request waits up to `timeout` for a quorum.
    pub async fn bind(
        cluster: ClusterFile,
        address: SocketAddr,
        names: Vec<String>,
        timeout: Duration,
    ) -> Result<Self> {
        let is_plain = address.ip().is_loopback() && names.is_empty();
        let https = Https::new(&cluster, [names, vec![address.ip().to_string()]].concat())?;
        let client = Client::connect(&cluster, timeout).await?;
        let socket =
            TcpListener::bind(address).await.map_err(|source| Error::Listen { address, source })?;
        let routes = routes(Authenticator::new(cluster, client));
        Ok(Self { socket, https: Some(https).filter(|_| !is_plain), routes })
    }

    /// Returns the scheme and the bound address, as in `https://10.0.0.1:7443`.
    pub fn url(&self) -> Result<String> {
        let scheme = if self.https.is_some() { "https" } else { "http" };
        Ok(format!("{scheme}://{}", self.socket.local_addr()?))
    }

    /// Serves on the current runtime, for as long as that runs.
    pub fn serve(self) {
        tokio::spawn(connections::listen(self.socket, MAX_CONNECTIONS, self.https, self.routes));
    }
}

fn routes(auth: Authenticator) -> Router {
    let key = get(keys::get).put(keys::put).post(keys::append).delete(keys::delete);
    let volume = get(cluster::volume).patch(cluster::change_volume).delete(cluster::delete_volume);
    // These handlers fail by themselves if their resource doesn't exist.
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
        .route_layer(from_fn_with_state(Arc::new(Admission::new(auth)), admission::admit))
        .route(
            "/openapi.json",
            get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI)),
        )
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; see /openapi.json")
        })
}
