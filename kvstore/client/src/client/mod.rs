//! The [`Client`]: connecting to a cluster, opening volumes and keyspaces, and administration.

mod credentials;
mod footprint;
mod membership;
mod recovery;
mod status;
mod volumes;

use std::sync::Arc;
use std::time::Duration;

use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::{ClusterFile, Error};

pub use self::credentials::CredentialInfo;
pub use self::footprint::Footprint;
pub use self::membership::NewNode;
pub use self::status::{ClusterStatus, KeyspaceStatus, NodeStatus, VolumeStatus};
use crate::connection::Connection;
use crate::keyspace::Keyspace;
use crate::router::Router;
use crate::volume::Volume;

/// A connection to a cluster. Clones share it.
#[derive(Clone)]
pub struct Client {
    connection: Connection,
}

impl Client {
    /// Returns as soon as one node has answered, and fails if none does.
    ///
    /// Later calls retry through failures for up to `timeout`. Once one has timed out, calls that follow it
    /// closely wait three seconds at most, so that a queue of them doesn't multiply the wait.
    pub async fn connect(cluster: &ClusterFile, timeout: Duration) -> Result<Self, Error> {
        Router::connect(cluster, timeout).await.map(Self::new)
    }

    /// The same connection, for calls with a timeout of their own.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { connection: self.connection.with_timeout(timeout) }
    }
}

/// What a node needs of its own client. None of it is a stable interface.
#[doc(hidden)]
impl Client {
    pub fn new(router: Router) -> Self {
        Self { connection: Connection::new(router) }
    }

    pub fn over_tcp(cluster: &ClusterFile, map: Arc<ClusterMap>, timeout: Duration) -> Self {
        Self::new(Router::over_tcp(cluster, map, timeout))
    }

    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    pub fn router(&self) -> &Router {
        &self.connection.router
    }

    pub fn volume_by_id(&self, id: VolumeId) -> Result<Volume, Error> {
        Volume::open(&self.connection, id)
    }

    pub fn keyspace_by_id(&self, id: VolumeId) -> Result<Keyspace, Error> {
        Keyspace::open(&self.connection, id)
    }
}
