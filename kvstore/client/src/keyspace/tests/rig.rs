//! The test rig: real nodes on threads, and clients whose requests can be logged, dropped or faked.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::oneshot;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::NetError;
use weftfs_kv_core::wire::{Request, Response};
use weftfs_kv_core::{ClusterFile, EngineKind, NodeId, Protocol};
use weftfs_kv_node::Node;

use crate::router::links::Links;
use crate::router::{Router, Transport};
use crate::{Client, Keyspace};

const TIME_LIMIT: Duration = Duration::from_secs(60);

pub struct Rig {
    folder: TempDir,
    pub cluster: ClusterFile,
    running: BTreeMap<u32, (oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Sees each request first. If it returns a response, that replaces the node's.
type Meddler = Box<dyn Fn(NodeId, &Request) -> Option<Response> + Send + Sync>;

struct Tap {
    links: Arc<Links>,
    meddler: Meddler,
    log: Mutex<Vec<(u32, Request)>>,
}

#[async_trait]
impl Transport for Tap {
    async fn call(
        &self,
        node: NodeId,
        request: Request,
        body: Bytes,
    ) -> Result<(Response, Bytes), NetError> {
        self.log.lock().push((node.0, request.clone()));
        match (self.meddler)(node, &request) {
            Some(response) => Ok((response, Bytes::new())),
            None => self.links.call(node, request, body).await,
        }
    }

    fn suspicion(&self, node: NodeId) -> Option<NetError> {
        self.links.suspicion(node)
    }

    fn follow(&self, map: &ClusterMap) {
        self.links.follow(map);
    }
}

pub struct User {
    pub client: Client,
    pub keys: Keyspace,
    tap: Arc<Tap>,
}

impl User {
    /// The requests made since the last call, each with its node.
    pub fn requests(&self) -> Vec<(u32, Request)> {
        std::mem::take(&mut self.tap.log.lock())
    }
}

impl Rig {
    /// Starts a node for each engine, and creates a keyspace called "k".
    pub async fn new(engines: &[EngineKind], protocol: Protocol) -> (Self, User) {
        // Use ports below the ephemeral range, so that no outgoing connection takes a stopped node's port.
        let tries = (0..10_000).map(|_| ("127.0.0.1", rand::random_range(20_000..32_000)));
        let sockets: Vec<_> = tries.flat_map(TcpListener::bind).take(engines.len()).collect();
        let addresses: Vec<_> = sockets.into_iter().map(|it| it.local_addr().unwrap()).collect();
        let cluster = ClusterFile::generate(&addresses).unwrap().with_engines(engines).unwrap();
        let mut rig = Self { folder: TempDir::new().unwrap(), cluster, running: BTreeMap::new() };
        for node in 1..=engines.len() as u32 {
            Node::create(&rig.path(node), &rig.cluster, NodeId(node)).unwrap();
            rig.start(node).await;
        }
        rig.client().await.create_keyspace("k", protocol).await.unwrap();
        let user = rig.user(TIME_LIMIT, |_, _| None).await;
        (rig, user)
    }

    pub fn path(&self, node: u32) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    pub async fn start(&mut self, node: u32) {
        let (path, cluster) = (self.path(node), self.cluster.clone());
        let ((stop, stopped), (ready, serving)) = (oneshot::channel(), oneshot::channel());
        let thread = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let until = async {
                let _ = ready.send(());
                let _ = stopped.await;
            };
            runtime
                .unwrap()
                .block_on(Node::open(&path, cluster).unwrap().run(drop, until))
                .unwrap();
        });
        self.running.insert(node, (stop, thread));
        serving.await.unwrap();
    }

    pub fn stop(&mut self, node: u32) {
        let (stop, thread) = self.running.remove(&node).unwrap();
        drop(stop);
        thread.join().unwrap();
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.cluster, TIME_LIMIT).await.unwrap()
    }

    pub async fn user(
        &self,
        timeout: Duration,
        meddler: impl Fn(NodeId, &Request) -> Option<Response> + Send + Sync + 'static,
    ) -> User {
        let (links, meddler) = (Links::new(&self.cluster), Box::new(meddler));
        let tap = Arc::new(Tap { links, meddler, log: Mutex::default() });
        let map = self.client().await.router().map();
        let client = Client::new(Router::new(rand::random(), tap.clone(), map, timeout));
        User { keys: client.keyspace("k").await.unwrap(), client, tap }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let (stops, threads): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.running).into_values().unzip();
        drop(stops);
        threads.into_iter().for_each(|thread| _ = thread.join());
    }
}

/// Polls until `holds` is true. The time limit only keeps a broken test from hanging.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(2 * TIME_LIMIT, waiting).await.expect("it never came about");
}

pub fn noise(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    rand::fill(&mut bytes[..]);
    bytes.into()
}
