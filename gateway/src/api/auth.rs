//! Authentication: from a bearer token to a *caller*, a cluster client with that credential.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use tokio::sync::Mutex;
use weftfs_kv_client::{Client, ClusterFile, Error, Keyspace};

use super::response::Problem;

/// The bound of the cache of callers, each of which has its own connections to the nodes.
const MAX_CACHED_CALLERS: usize = 64;
/// The bound of one caller's cache, in which keyspaces that were deleted would pile up.
const MAX_CACHED_KEYSPACES: usize = 256;

pub struct Authenticator {
    cluster: ClusterFile,
    owner: Client,
    callers: Mutex<HashMap<String, Caller>>,
}

#[derive(Clone)]
pub struct Caller {
    pub client: Client,
    keyspaces: Arc<Mutex<HashMap<String, Keyspace>>>,
}

impl Authenticator {
    pub fn new(cluster: ClusterFile, owner: Client) -> Self {
        Self { cluster, owner, callers: Mutex::default() }
    }

    pub async fn authenticate(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
        let given =
            headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
        let Some((_, token)) = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            let why = "there is no bearer token; get one with `weftfs credential token`";
            return Err(Problem::new(StatusCode::UNAUTHORIZED, why));
        };
        self.owner.check_token(&self.cluster, token).await?;
        if let Some(caller) = self.callers.lock().await.get(token) {
            return Ok(caller.clone());
        }
        let caller = Caller {
            client: self.owner.with_token(&self.cluster, token).await?,
            keyspaces: Arc::default(),
        };
        let mut callers = self.callers.lock().await;
        if callers.len() >= MAX_CACHED_CALLERS {
            callers.clear();
        }
        Ok(callers.entry(token.to_owned()).or_insert(caller).clone())
    }
}

/// Extracts the caller that was authenticated for this request.
impl FromRequestParts<()> for Caller {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, (): &()) -> Result<Self, StatusCode> {
        request.extensions.remove().ok_or(StatusCode::UNAUTHORIZED)
    }
}

impl Caller {
    /// Runs `call` on the named keyspace, which is cached because opening one asks every node. If
    /// the cached one is refused, it may have been deleted and recreated, so it is opened again.
    pub async fn with_keyspace<T, F>(
        &self,
        name: &str,
        call: impl Fn(Keyspace) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let known = self.keyspaces.lock().await.get(name).cloned();
        if let Some(keyspace) = known {
            match call(keyspace).await {
                Err(Error::NoSuchKeyspace(_) | Error::Denied(_)) => {
                    _ = self.keyspaces.lock().await.remove(name)
                }
                outcome => return outcome,
            }
        }
        let keyspace = self.client.keyspace(name).await?;
        let mut cached = self.keyspaces.lock().await;
        if cached.len() >= MAX_CACHED_KEYSPACES {
            cached.clear();
        }
        cached.insert(name.to_owned(), keyspace.clone());
        drop(cached);
        call(keyspace).await
    }
}
