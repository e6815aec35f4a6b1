//! Who has made a request: a bearer token, and the client that goes by its credential.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use tokio::sync::Mutex;
use weftfs_kvstore::{Client, ClusterFile, Error, Keyspace};

use super::problem::Problem;

/// Each has its own connections to the nodes.
const REMEMBERED_CALLERS: usize = 64;

pub struct Gate {
    cluster: ClusterFile,
    owner: Client,
    callers: Mutex<HashMap<String, Caller>>,
}

#[derive(Clone)]
pub struct Caller {
    pub client: Client,
    keyspaces: Arc<Mutex<HashMap<String, Keyspace>>>,
}

impl Gate {
    pub fn new(cluster: ClusterFile, owner: Client) -> Self {
        Self { cluster, owner, callers: Mutex::default() }
    }

    pub async fn admit(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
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
        if callers.len() >= REMEMBERED_CALLERS {
            callers.clear();
        }
        Ok(callers.entry(token.to_owned()).or_insert(caller).clone())
    }
}

/// The one that the gate has admitted.
impl FromRequestParts<()> for Caller {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, (): &()) -> Result<Self, StatusCode> {
        request.extensions.remove().ok_or(StatusCode::UNAUTHORIZED)
    }
}

impl Caller {
    /// Opening a keyspace asks every node, so it stays open. One that was deleted may have been made anew.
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
        self.keyspaces.lock().await.insert(name.to_owned(), keyspace.clone());
        call(keyspace).await
    }
}
