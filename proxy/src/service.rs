//! The proxy as a node serves it to thin mounts: one [`Local`] for each connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use weftfs_kvstore::net::{NetError, Requests, Responder};
use weftfs_kvstore::{Client, ClusterFile};

use crate::budget::Budget;
use crate::error::Result;
use crate::local::Local;
use crate::remote::{Answer, Request};
use crate::{Error, Options};

/// For all mounts together.
const BUDGET_BYTES: usize = 96 << 20;
const LONGEST_TIMEOUT: Duration = Duration::from_hours(24 * 365);

/// Runs proxies for the mounts that connect to a node. Clones share it.
#[derive(Clone)]
pub struct Service {
    cluster: Arc<ClusterFile>,
    client: Arc<OnceCell<Client>>,
    budget: Arc<Budget>,
}

impl Service {
    /// It connects to the cluster when the first mount comes.
    pub fn new(cluster: ClusterFile) -> Self {
        Self { cluster: cluster.into(), client: Arc::default(), budget: Budget::new(BUDGET_BYTES) }
    }

    /// Serves one of a node's guests until it leaves. Its locks then end, and what it has not
    /// committed is dropped, as if it had been a mount that crashed.
    pub async fn serve(self, stream: std::net::TcpStream) {
        let (attached, mut calls) = (Arc::new(OnceCell::new()), JoinSet::new());
        match self.answer(stream, &attached, &mut calls).await {
            NetError::Closed => {}
            error => tracing::warn!("closed a mount's connection: {error}"),
        }
        calls.join_all().await;
        if let Some(local) = attached.get() {
            local.leave().await;
        }
    }

    async fn answer(
        &self,
        stream: std::net::TcpStream,
        attached: &Arc<OnceCell<Arc<Local>>>,
        calls: &mut JoinSet<()>,
    ) -> NetError {
        let mut requests = match TcpStream::from_std(stream) {
            Ok(stream) => Requests::new(stream),
            Err(error) => return error.into(),
        };
        loop {
            let (request, _, responder) = match requests.next().await {
                Ok(next) => next,
                Err(error) => return error,
            };
            while calls.try_join_next().is_some() {}
            // Begun here, so that calls start in the order in which they were sent.
            let mut call = Box::pin(self.clone().respond(request, responder, attached.clone()));
            if call.as_mut().now_or_never().is_none() {
                calls.spawn(call);
            }
        }
    }

    async fn respond(
        self,
        request: Request,
        responder: Responder,
        attached: Arc<OnceCell<Arc<Local>>>,
    ) {
        let answer: Answer = match (request, attached.get()) {
            (Request::Ping, _) => Ok(Bytes::new()),
            (Request::Attach { volume, options }, None) => attached
                .get_or_try_init(|| self.attach(&volume, options))
                .await
                .map(|_| Bytes::new()),
            (Request::Call(call), Some(local)) => call.run(local).await,
            _ => {
                Err(Error::Cluster("a connection attaches once, before its first call".to_owned()))
            }
        };
        responder.send(&answer, Bytes::new());
    }

    async fn attach(&self, volume: &str, mut options: Options) -> Result<Arc<Local>> {
        options.timeout = options.timeout.min(LONGEST_TIMEOUT);
        let connect = || Client::connect(&self.cluster, options.timeout);
        let client = self.client.get_or_try_init(connect).await?;
        Local::attach(client, volume, options, self.budget.clone()).await
    }
}
