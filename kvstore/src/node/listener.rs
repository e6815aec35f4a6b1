//! Accepts connections, and routes what arrives on them. A bad frame ends its connection only.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::Stores;
use super::driver::Event;
use crate::clock::now_micros;
use crate::disk::allocated_bytes;
use crate::map::ClusterMap;
use crate::net::{NetError, Requests, Service, admit, sent_bytes};
use crate::wire::{Request, Response};
use crate::{ClusterFile, NodeId};

pub(super) struct Listener {
    pub me: NodeId,
    pub cluster: Arc<ClusterFile>,
    pub map: watch::Receiver<Arc<ClusterMap>>,
    pub events: UnboundedSender<Event>,
    pub folder: PathBuf,
    pub stores: Stores,
    pub guest: Box<dyn Fn(std::net::TcpStream) + Send + Sync>,
}

impl Listener {
    pub async fn run(self, socket: TcpListener) -> Infallible {
        let listener = Arc::new(self);
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            match socket.accept().await {
                Ok((stream, from)) => {
                    let listener = listener.clone();
                    connections.spawn(async move {
                        match listener.serve(stream).await {
                            Ok(()) | Err(NetError::Closed) => {}
                            Err(error) => {
                                tracing::warn!("closed the connection from {from}: {error}")
                            }
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn serve(&self, mut stream: TcpStream) -> Result<(), NetError> {
        match admit(&mut stream, &self.cluster, self.me).await? {
            Service::Store => self.serve_client(Requests::new(stream)).await,
            Service::Peer => {
                let mut requests = Requests::new(stream);
                loop {
                    let (envelope, _, in_hand) = requests.next().await?;
                    self.pass(Event::Peer(envelope, in_hand))?;
                }
            }
            Service::Guest => {
                (self.guest)(stream.into_std()?);
                Ok(())
            }
        }
    }

    async fn serve_client(&self, mut requests: Requests) -> Result<(), NetError> {
        loop {
            let (request, body, responder) = requests.next::<Request>().await?;
            let map = self.map.borrow().clone();
            if !request.is_within_limits() {
                return Err(NetError::Malformed("request past the limits"));
            }
            let is_outdated = request.map_version().is_some_and(|version| version < map.version);
            let Stores { blocks, eventual, registers } = &self.stores;
            match if is_outdated { Request::Map } else { request } {
                Request::Map => responder.send(&Response::Map(map), Bytes::new()),
                Request::Ping => self.pass(Event::Ping(responder))?,
                Request::Report => self.pass(Event::Report(responder))?,
                Request::Clock => responder.send(&Response::Clock(now_micros()), Bytes::new()),
                Request::Footprint => {
                    let folder = self.folder.clone();
                    blocks.read(responder, move |_| {
                        let (disk_bytes, sent_bytes) = (allocated_bytes(&folder), sent_bytes());
                        Ok((Response::Footprint { disk_bytes, sent_bytes }, Bytes::new()))
                    });
                }
                Request::Records { group, operation, .. } => {
                    self.pass(Event::Records(group, operation, responder))?
                }
                Request::Value { group, name, .. } => {
                    self.pass(Event::Value(group, name, responder))?
                }
                Request::Piece { epoch, piece, operation, .. } => {
                    blocks.serve(piece, epoch, operation, body, responder)
                }
                Request::Eventual { group, operation, .. } => {
                    let is_replica = map.is_eventual(group.volume)
                        && map.replicas(group).is_some_and(|nodes| nodes.contains(&self.me));
                    eventual.serve(group, is_replica, operation, responder);
                }
                Request::Register { volume, operation, .. } if map.has_registers(volume) => {
                    registers.serve(volume, operation, body, responder);
                }
                Request::Register { .. } => {
                    responder.send(
                        &Response::Failed("has yet to hear of the keyspace".to_owned()),
                        Bytes::new(),
                    );
                }
            }
        }
    }

    fn pass(&self, event: Event) -> Result<(), NetError> {
        self.events.send(event).map_err(|_| NetError::Closed)
    }
}
