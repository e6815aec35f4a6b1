//! The proxy as a node serves it to thin mounts: one [`Mount`] for each connection.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use weftfs_kv_client::net::{NetError, Requests, Responder};
use weftfs_kv_client::{Client, ClusterFile, ProxiedClient};

use super::remote::{Answer, LONGEST_TIMEOUT, Request, TIMER_WIRE};
use crate::data::Budget;
use crate::error::Result;
use crate::mount::{Mount, Setup};
use crate::{Error, Options};

/// The memory budget that all thin mounts of a node share.
const BUDGET_BYTES: usize = 96 << 20;

/// Runs proxies for the mounts that connect to a node. Clones share it.
#[derive(Clone)]
pub struct Service {
    /// Shared by the mounts that have the cluster's secret. Any other mount gets a client of its own.
    client: Arc<OnceCell<Client>>,
    budget: Arc<Budget>,
}

impl Default for Service {
    fn default() -> Self {
        Self { client: Arc::default(), budget: Budget::new(BUDGET_BYTES) }
    }
}

/// One thin mount, with the credential that it connected with.
#[derive(Clone)]
struct Peer {
    service: Service,
    cluster: Arc<ClusterFile>,
    wire: u16,
}

impl Service {
    /// Serves one of a node's guests until it leaves. Its locks then end, and what it has not
    /// committed is dropped, as if it had been a mount that crashed.
    pub async fn serve(
        mut self,
        ProxiedClient { stream, cluster, seat: _seat, wire, .. }: ProxiedClient,
    ) {
        if cluster.access().is_some() {
            self.client = Arc::default();
        }
        let (attached, mut calls) = (Arc::new(OnceCell::new()), JoinSet::new());
        let peer = Peer { service: self, cluster: cluster.into(), wire };
        match peer.answer(Requests::new(stream), &attached, &mut calls).await {
            NetError::Closed => {}
            error => tracing::warn!("closed a mount's connection: {error}"),
        }
        calls.join_all().await;
        if let Some(mount) = attached.get() {
            mount.leave().await;
        }
    }
}

impl Peer {
    async fn answer(
        &self,
        mut requests: Requests,
        attached: &Arc<OnceCell<Mount>>,
        calls: &mut JoinSet<()>,
    ) -> NetError {
        loop {
            let (request, _, responder) = match requests.next().await {
                Ok(next) => next,
                Err(error) => return error,
            };
            // `requests` admits a bounded number of unanswered calls, which bounds `calls` too.
            while calls.try_join_next().is_some() {}
            // Begun here, so that calls start in the order in which they were sent.
            let mut call = Box::pin(self.clone().respond(request, responder, attached.clone()));
            if call.as_mut().now_or_never().is_none() {
                calls.spawn(call);
            }
        }
    }

    async fn respond(self, request: Request, responder: Responder, attached: Arc<OnceCell<Mount>>) {
        let attach = async |volume: String, options| {
            attached.get_or_try_init(|| self.attach(&volume, options)).await.map(|_| Bytes::new())
        };
        let answer: Answer = match (request, attached.get()) {
            (Request::Ping, _) => Ok(Bytes::new()),
            (Request::Attach { volume, options }, None) => attach(volume, options).await,
            (Request::AttachWithTimer { volume, options, commit_after }, None) => {
                attach(volume, Options { commit_after, ..options }).await
            }
            (Request::Call(call), Some(mount)) => call.run(mount).await,
            _ => {
                Err(Error::Cluster("a connection attaches once, before its first call".to_owned()))
            }
        };
        // A mount gets no error that its release can't decode.
        let answer = answer.map_err(|error| match error {
            Error::Protected if self.wire < TIMER_WIRE => Error::ReadOnly,
            error => error,
        });
        responder.send(&answer, Bytes::new());
    }

    async fn attach(&self, volume: &str, mut options: Options) -> Result<Mount> {
        options.timeout = options.timeout.min(LONGEST_TIMEOUT);
        let connect = || Client::connect(&self.cluster, options.timeout);
        let client = self.service.client.get_or_try_init(connect).await?;
        let volume = client.with_timeout(options.timeout).volume(volume).await?;
        Mount::start(Arc::new(volume), Setup::new(options, self.service.budget.clone())).await
    }
}
