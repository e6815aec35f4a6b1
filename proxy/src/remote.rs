//! A proxy that runs on a node, seen from the mount.
//!
//! Sessions and locks live with the connection. When it breaks, open files are lost, and the next
//! call starts afresh with the first node that answers.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use weftfs_kvstore::ClusterFile;
use weftfs_kvstore::net::{Caller, NetError, Service, dial};

use crate::api::Call;
use crate::error::Result;
use crate::format::from_bytes;
use crate::{Error, Options};

const PING_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// The first on a connection, and only that.
    Attach {
        volume: String,
        options: Options,
    },
    Ping,
    Call(Call),
}

pub(crate) type Answer = Result<Bytes>;
type Connection = Arc<Caller<Answer>>;

pub(crate) struct Remote {
    cluster: ClusterFile,
    preferred: SocketAddr,
    volume: String,
    options: Options,
    connection: Mutex<Option<Connection>>,
    /// Held to connect, and counts the tries since that last succeeded. A call may run out of time on
    /// one silent node, and the next must not begin with that one again.
    connecting: tokio::sync::Mutex<usize>,
}

impl Remote {
    pub async fn connect(
        address: SocketAddr,
        cluster: &ClusterFile,
        volume: &str,
        options: Options,
    ) -> Result<Self> {
        let remote = Self {
            cluster: cluster.clone(),
            preferred: address,
            volume: volume.to_owned(),
            options,
            connection: Mutex::default(),
            connecting: Default::default(),
        };
        remote.attach(address).await?;
        Ok(remote)
    }

    async fn attach(&self, address: SocketAddr) -> Result<Connection> {
        let unreachable = |error| match error {
            NetError::Credential => weftfs_kvstore::Error::Credential(address).into(),
            _ => Error::Cluster(format!(
                "no proxy answers at {address} ({error}); give the address of a running node"
            )),
        };
        let (stream, _) =
            dial(address, &self.cluster, Service::Guest).await.map_err(unreachable)?;
        let connection = Arc::new(Caller::<Answer>::new(stream));
        let request = Request::Attach { volume: self.volume.clone(), options: self.options };
        tokio::spawn(watch(Arc::downgrade(&connection), self.options.timeout.min(LONGEST_SILENCE)));
        connection.call(&request, Bytes::new()).await.map_err(unreachable)?.0?;
        *self.connection.lock() = Some(connection.clone());
        Ok(connection)
    }

    fn open_connection(&self) -> Option<Connection> {
        self.connection.lock().clone().filter(|connection| connection.is_open())
    }

    async fn reconnect(&self) -> Result<Connection> {
        let mut tries = self.connecting.lock().await;
        if let Some(connection) = self.open_connection() {
            return Ok(connection);
        }
        let others = self.cluster.nodes().values().filter(|address| **address != self.preferred);
        let addresses: Vec<_> = [&self.preferred].into_iter().chain(others).copied().collect();
        loop {
            let address = addresses[*tries % addresses.len()];
            *tries += 1;
            match self.attach(address).await {
                Ok(connection) => {
                    *tries = 0;
                    return Ok(connection);
                }
                Err(error) => tracing::debug!("{error}"),
            }
            if tries.is_multiple_of(addresses.len()) {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    pub async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        let (start, is_repeatable, request) =
            (Instant::now(), call.is_repeatable(), Request::Call(call));
        let failed = |why: &str| Error::Cluster(format!("{why}; check that the nodes are running"));
        loop {
            let left = self.options.timeout.saturating_sub(start.elapsed());
            let connection = match self.open_connection() {
                Some(connection) => connection,
                None => timeout(left, self.reconnect())
                    .await
                    .map_err(|_| failed("no proxy answers"))??,
            };
            match connection.call(&request, Bytes::new()).await {
                Ok((answer, _)) => {
                    return from_bytes(&answer?)
                        .ok_or_else(|| failed("the proxy's answer is malformed"));
                }
                Err(_) if is_repeatable && !left.is_zero() => {}
                Err(error) => return Err(failed(&format!("lost the proxy ({error})"))),
            }
        }
    }
}

/// Ends a connection whose node is frozen or cut off.
async fn watch(connection: Weak<Caller<Answer>>, silence: Duration) {
    loop {
        sleep(PING_PAUSE).await;
        let Some(connection) = connection.upgrade() else { return };
        let pong = timeout(silence.max(PING_PAUSE), connection.call(&Request::Ping, Bytes::new()));
        if !matches!(pong.await, Ok(Ok(_))) {
            return connection.close(NetError::Silent);
        }
    }
}
