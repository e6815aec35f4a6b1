//! The HTTP endpoints of a node or mount: `/metrics`, `/health` and `/ready`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::IntoResponse;
use axum::{Extension, Router};
use metrics::{Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::time::timeout;
use weftfs_kvstore::{Client, ClusterFile, ClusterStatus, Node, NodeId};
use weftfs_proxy::{Ino, Proxy};

use crate::error::{Error, Result};
use crate::http::connections::{self, Connection};

const PATIENCE: Duration = Duration::from_secs(4);
const MAX_CONNECTIONS: usize = 256;
/// Samples pile up until they are counted into buckets.
const UPKEEP_PAUSE: Duration = Duration::from_secs(5);
const BUCKET_SECONDS: [f64; 12] =
    [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0];

pub enum Subject {
    /// The folder says which node it is, as one that loses writes takes a new id.
    Node {
        folder: PathBuf,
        cluster: ClusterFile,
        client: Option<Client>,
    },
    Mount(Proxy),
}

/// An address that is held, and not yet served.
pub struct Monitor(std::net::TcpListener);

impl Monitor {
    pub fn bind(address: Option<SocketAddr>) -> Result<Option<Self>> {
        let bind = |address| {
            let socket = std::net::TcpListener::bind(address)
                .and_then(|it| it.set_nonblocking(true).map(|()| it));
            socket.map(Self).map_err(|source| Error::Listen { address, source })
        };
        address.map(bind).transpose()
    }

    /// Serves on the current runtime, for as long as that runs.
    pub fn serve(self, subject: Subject) -> Result<()> {
        let socket = TcpListener::from_std(self.0)?;
        let builder = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS);
        let live =
            builder.and_then(PrometheusBuilder::install_recorder).map_err(std::io::Error::other)?;
        describe_counter!("weftfs_node_requests_total", "Requests that the node has taken");
        describe_counter!(
            "weftfs_node_refusals_total",
            "Connections and requests that it has refused"
        );
        describe_histogram!(
            "weftfs_mount_call_duration_seconds",
            Unit::Seconds,
            "How long the mount's calls take"
        );
        describe_counter!(
            "weftfs_mount_failed_calls_total",
            "Calls that ended in EIO, ENOSPC or EDQUOT"
        );
        let sampled = live.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_PAUSE).await;
                sampled.run_upkeep();
            }
        });
        let site = Arc::new(Site { subject: subject.into(), live });
        let routes = Router::new().fallback(Site::answer).with_state(site);
        tokio::spawn(connections::listen(socket, MAX_CONNECTIONS, None, routes));
        Ok(())
    }
}

struct Site {
    /// One question to the cluster at a time, however many ask here.
    subject: Mutex<Subject>,
    live: PrometheusHandle,
}

impl Site {
    async fn look(&self, connection: &Connection) -> (bool, String) {
        let look = async { connection.serve(self.subject.lock().await.look()).await };
        timeout(PATIENCE, look).await.unwrap_or_default()
    }

    async fn answer(
        State(site): State<Arc<Self>>,
        Extension(connection): Extension<Arc<Connection>>,
        uri: Uri,
    ) -> impl IntoResponse {
        let (status, text) = match uri.path() {
            "/health" => (StatusCode::OK, "running\n".to_owned()),
            "/ready" if site.look(&connection).await.0 => (StatusCode::OK, "ready\n".to_owned()),
            "/ready" => (StatusCode::SERVICE_UNAVAILABLE, "no quorum\n".to_owned()),
            "/metrics" => {
                let (is_ready, figures) = site.look(&connection).await;
                let ready =
                    render(|| set("weftfs_ready", "Whether it can serve", &[], is_ready.into()));
                (StatusCode::OK, site.live.render() + &ready + &figures)
            }
            _ => (StatusCode::NOT_FOUND, "try /metrics, /health or /ready\n".to_owned()),
        };
        let kind = (header::CONTENT_TYPE, "text/plain; version=0.0.4");
        (status, [kind, (header::CONNECTION, "close")], text)
    }
}

impl Subject {
    /// Whether it can serve, and its figures of the moment.
    async fn look(&mut self) -> (bool, String) {
        match self {
            Self::Mount(proxy) => {
                // A proxy's call must run to its end.
                let proxy = proxy.clone();
                let answer = tokio::spawn(async move { proxy.getattr(Ino::ROOT).await }).await;
                (answer.is_ok_and(|it| it.is_ok()), String::new())
            }
            Self::Node { folder, cluster, client } => {
                if client.is_none() {
                    *client = Client::connect(cluster, PATIENCE / 4).await.ok();
                }
                let Some(client) = client else { return (false, String::new()) };
                let Ok(id) = Node::id_of(folder, cluster) else { return (false, String::new()) };
                let status = client.status().await;
                (status.is_serving(), render(|| set_figures(id, &status)))
            }
        }
    }
}

/// With a recorder of its own, so that a deleted volume leaves no series behind.
fn render(set_all: impl FnOnce()) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, set_all);
    recorder.handle().render()
}

fn set(name: &'static str, help: &'static str, labels: &[(&'static str, String)], value: u64) {
    describe_gauge!(name, help);
    gauge!(name, labels).set(value as f64);
}

fn set_figures(id: NodeId, status: &ClusterStatus) {
    let down = status.members().filter(|it| it.failure.is_some()).count() as u64;
    set(
        "weftfs_cluster_healthy",
        "Whether all nodes are up, with nothing to repair or move",
        &[],
        status.is_healthy().into(),
    );
    set("weftfs_cluster_nodes_down", "Nodes that don't answer this one", &[], down);
    for node in status.nodes.iter().filter(|it| it.id == id && it.failure.is_none()) {
        set("weftfs_node_stored_bytes", "The size of its pieces", &[], node.stored_bytes);
        set("weftfs_node_free_bytes", "Room for more pieces", &[], node.free_bytes);
        set(
            "weftfs_node_scrub_mended",
            "Pieces that its last scrub mended",
            &[],
            node.scrub.mended,
        );
        set(
            "weftfs_node_scrub_unmended",
            "Pieces that it could not mend",
            &[],
            node.scrub.unmended,
        );
        describe_counter!(
            "weftfs_node_filled_bytes_total",
            "Data that it has rebuilt or taken over"
        );
        counter!("weftfs_node_filled_bytes_total").absolute(node.filled_bytes);
        for chore in &node.chores {
            let labels = &[("work", chore.name.clone())];
            set(
                "weftfs_node_work_left",
                "Steps left of its background work",
                labels,
                chore.total.saturating_sub(chore.done),
            );
            set(
                "weftfs_node_work_put_off",
                "Whether the last try failed",
                labels,
                chore.obstacle.is_some().into(),
            );
        }
    }
    let volumes = status
        .volumes
        .iter()
        .map(|it| (&it.info.name, it.spare_nodes, it.leaderless_partitions, it.moving_partitions));
    let keyspaces = status
        .keyspaces
        .iter()
        .map(|it| (&it.info.name, it.spare_nodes, it.leaderless_partitions, it.moving_partitions));
    for (name, spare, leaderless, moving) in volumes.chain(keyspaces) {
        let labels = &[("volume", name.clone())];
        describe_gauge!(
            "weftfs_volume_spare_nodes",
            "How many more nodes it can lose, or -1 if too many are lost"
        );
        gauge!("weftfs_volume_spare_nodes", labels).set(spare.map_or(-1.0, |it| it as f64));
        set(
            "weftfs_volume_leaderless_partitions",
            "Partitions without a quorum",
            labels,
            leaderless as u64,
        );
        set(
            "weftfs_volume_moving_partitions",
            "Partitions being moved or rebuilt",
            labels,
            moving as u64,
        );
    }
    for volume in &status.volumes {
        for (name, help, bytes) in [
            (
                "weftfs_volume_logical_bytes",
                "Its files at the last collection",
                volume.logical_bytes,
            ),
            (
                "weftfs_volume_deduplicated_bytes",
                "Its blocks before coding",
                Some(volume.deduplicated_bytes),
            ),
            ("weftfs_volume_raw_bytes", "Its pieces on all nodes", Some(volume.stored_bytes)),
            ("weftfs_volume_quota_bytes", "The limit of its blocks", volume.quota_bytes),
        ] {
            bytes.inspect(|bytes| set(name, help, &[("volume", volume.info.name.clone())], *bytes));
        }
    }
}
