//! What a node does once it knows that its data folder has lost synced writes.
//!
//! It has forgotten votes, tags and stamps that the others count on, so it never serves under its id
//! again. It has the cluster remove it and add a **successor** at the same address, and the ordinary
//! moves then refill that one before it answers or votes. The cluster agrees only if the other nodes
//! have all of the data. Until then the folder stays as it is, and the node tells callers why it waits.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use weftfs_kv_client::Client;
use weftfs_kv_core::identity::OWNER;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::{Listening, NetError, Requests, Service, Stream, admit};
use weftfs_kv_core::platform::disk;
use weftfs_kv_core::wire::eventual::fill;
use weftfs_kv_core::wire::{Request, Response};
use weftfs_kv_core::{Address, ClusterFile, NodeError, NodeId};

use crate::disk::{Folder, RaftLog};
use crate::engine::Engine;
use crate::eventual::Storage;

const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const MAX_CONNECTIONS: usize = 256;
/// Connections are short, because callers can only ask what is wrong.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// Has the node replaced, and returns once `folder` belongs to its successor.
pub(crate) async fn run(
    folder: &mut Folder,
    cluster: &Arc<ClusterFile>,
    reason: &str,
) -> Result<(), NodeError> {
    let me = folder.node;
    tracing::error!("{me} has lost synced writes, and stops serving: {reason}");
    let map = match RaftLog::map_in(&folder.path).filter(ClusterMap::is_sound) {
        Some(logged) => Some(logged.into()),
        None => Client::connect(cluster, TIMEOUT).await.ok().map(|client| client.router().map()),
    };
    let listed = cluster.addresses().get(&me).cloned();
    let address = map.as_ref().map_or(listed, |map| map.address(me, cluster));
    let notice = Arc::new(Mutex::new(format!("it has lost synced writes ({reason})")));
    let replacing = async {
        let mut last_obstacle = String::new();
        loop {
            let obstacle = match replace(folder, cluster, map.clone(), reason).await {
                Err(NodeError::Cluster(error)) => error.to_string(),
                outcome => return outcome,
            };
            *notice.lock() = format!("it has lost synced writes ({reason}), and waits: {obstacle}");
            if std::mem::replace(&mut last_obstacle, obstacle) != last_obstacle {
                tracing::warn!("{me} can't be replaced yet: {last_obstacle}");
            }
            sleep(RETRY_PAUSE).await;
        }
    };
    tokio::select! {
        biased;
        error = explain(address, me, cluster, &notice) => error.map(|never| match never {}),
        outcome = replacing => outcome,
    }
}

async fn replace(
    folder: &mut Folder,
    cluster: &ClusterFile,
    logged: Option<Arc<ClusterMap>>,
    reason: &str,
) -> Result<(), NodeError> {
    // The logged map may list nodes that the file doesn't.
    let client = match (Client::connect(cluster, TIMEOUT).await, logged) {
        (Err(_), Some(map)) => Client::over_tcp(cluster, map, TIMEOUT),
        (connected, _) => connected?,
    };
    let old = folder.node;
    if folder.recorded_loss()?.is_none() {
        folder.record_loss(reason)?;
    }
    let (successor, map) = client
        .replace_lost_node((old, folder.incarnation), folder.next_incarnation(), reason)
        .await?;
    salvage(folder, &client, &map).await?;
    folder.start_afresh(cluster, map, successor)?;
    tracing::warn!("{successor} takes the place of {old}, and is refilled by the other nodes");
    Ok(())
}

/// Hands the other replicas the eventual writes that they may lack, as far as the engine still has
/// them. With W=1, or after a second loss, there may be no other copy.
async fn salvage(folder: &Folder, client: &Client, map: &ClusterMap) -> Result<(), NodeError> {
    let is_held = |group: &GroupId| {
        let mut holders = map.occupants((*group).into());
        map.is_eventual(group.volume) && holders.any(|(_, node)| node == folder.node)
    };
    let groups: Vec<_> = map.groups().map(|(group, _)| group).filter(is_held).collect();
    if groups.is_empty() || !disk().exists(&folder.engine_path()) {
        return Ok(());
    }
    let Some(engine) = unless_damaged(crate::engine::open(folder.engine, &folder.engine_path()))?
    else {
        return Ok(());
    };
    for group in groups {
        unless_damaged(salvage_partition(engine.clone(), group, client).await)?;
    }
    Ok(())
}

async fn salvage_partition(
    engine: Arc<dyn Engine>,
    group: GroupId,
    client: &Client,
) -> Result<(), NodeError> {
    let (replica, received) = client.hand_in(group, Vec::new()).await?;
    let mut news = Storage { engine, group }.news_for(replica, received);
    while let registers = fill(news.by_ref())?
        && !registers.is_empty()
    {
        client.hand_in(group, registers).await?;
    }
    Ok(())
}

/// Turns damage into `None`, so that it is skipped. Any other failure may be transient, and stays an error.
fn unless_damaged<T>(outcome: Result<T, NodeError>) -> Result<Option<T>, NodeError> {
    match outcome.as_ref().err().and_then(NodeError::loss) {
        Some(reason) => {
            tracing::warn!("some eventual records can't be handed over: {reason}");
            Ok(None)
        }
        None => outcome.map(Some),
    }
}

/// Answers each request from a holder of the cluster's secret with `notice`, so that `status` can show it.
async fn explain(
    address: Option<Address>,
    me: NodeId,
    cluster: &Arc<ClusterFile>,
    notice: &Arc<Mutex<String>>,
) -> Result<Infallible, NodeError> {
    let Some(address) = address else { return std::future::pending().await };
    let (socket, mut connections) = (Listening::at(&address).await?, JoinSet::new());
    loop {
        let accepted = socket.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                let answers = answer(stream, me, cluster.clone(), notice.clone());
                connections.spawn(timeout(CONNECTION_TIMEOUT, answers));
            }
            Ok(_) => {}
            Err(_) => sleep(RETRY_PAUSE).await,
        }
    }
}

async fn answer(
    stream: Stream,
    me: NodeId,
    cluster: Arc<ClusterFile>,
    notice: Arc<Mutex<String>>,
) -> Result<(), NetError> {
    // There is no map to check for revoked credentials, so all are admitted, but only the owner is answered.
    let admitted = admit(stream, &cluster, me, |_| true).await?;
    if admitted.service != Service::Store || admitted.credential != OWNER {
        return Ok(());
    }
    let mut requests = Requests::new(admitted.stream);
    loop {
        let (_, _, responder) = requests.next::<Request>().await?;
        responder.send(&Response::Failed(notice.lock().clone()), Bytes::new());
    }
}
