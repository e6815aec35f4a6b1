//! Accepts connections, and routes what arrives on them. A bad frame ends its connection only.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::blocks::Blocks;
use super::driver::Event;
use super::eventual::Eventual;
use crate::map::ClusterMap;
use crate::net::{NetError, Requests, Service, admit};
use crate::wire::{Request, Response};
use crate::{ClusterFile, NodeId};

pub(super) struct Listener {
    pub me: NodeId,
    pub cluster: Arc<ClusterFile>,
    pub map: watch::Receiver<Arc<ClusterMap>>,
    pub events: UnboundedSender<Event>,
    pub blocks: Blocks,
    pub eventual: Eventual,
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
            let (request, body, responder) = requests.next().await?;
            let map = self.map.borrow().clone();
            match request {
                Request::Ping => self.pass(Event::Ping(responder))?,
                Request::Report => self.pass(Event::Report(responder))?,
                Request::Records { map_version, group, operation }
                    if map_version >= map.version =>
                {
                    if !operation.is_within_limits() {
                        return Err(NetError::Malformed("request past the limits"));
                    }
                    self.pass(Event::Records(group, operation, responder))?;
                }
                Request::Piece { map_version, epoch, piece, operation }
                    if map_version >= map.version =>
                {
                    self.blocks.serve(piece, epoch, operation, body, responder);
                }
                Request::Eventual { map_version, group, operation }
                    if map_version >= map.version =>
                {
                    if !operation.is_within_limits() {
                        return Err(NetError::Malformed("request past the limits"));
                    }
                    let is_replica = map.is_eventual(group.volume)
                        && map.replicas(group).is_some_and(|nodes| nodes.contains(&self.me));
                    self.eventual.serve(group, is_replica, operation, responder);
                }
                Request::Map
                | Request::Records { .. }
                | Request::Piece { .. }
                | Request::Eventual { .. } => {
                    responder.send(&Response::Map(map), Bytes::new());
                }
            }
        }
    }

    fn pass(&self, event: Event) -> Result<(), NetError> {
        self.events.send(event).map_err(|_| NetError::Closed)
    }
}
