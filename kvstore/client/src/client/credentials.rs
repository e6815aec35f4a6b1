//! Issuing and revoking credentials, and checking their HTTP tokens.

use weftfs_kv_core::identity::OWNER;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::{Access, ClusterFile, Error};

use super::Client;

/// A credential that has been issued and not revoked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CredentialInfo {
    /// The credential's name, which is unique in the cluster.
    pub name: String,
    /// The volume or keyspace that it is for.
    pub volume: String,
    /// What it allows there.
    pub access: Access,
}

impl Client {
    /// A cluster file like `cluster`, with a new credential for one volume or keyspace in place of
    /// the secret.
    pub async fn issue_credential(
        &self,
        cluster: &ClusterFile,
        name: &str,
        volume: &str,
        access: Access,
    ) -> Result<ClusterFile, Error> {
        let map =
            self.connection.change_map(|map| map.add_credential(name, volume, access)).await?;
        self.router().await_map(&map).await;
        let members = map.nodes.keys().filter(|id| !map.is_removed(**id));
        let nodes =
            members.filter_map(|id| Some((*id, map.address(*id, cluster)?, map.engine(*id))));
        cluster.with_named_nodes(nodes)?.for_credential(map.last_credential, access)
    }

    /// The credentials that have not been revoked, the oldest first.
    pub async fn credentials(&self) -> Result<Vec<CredentialInfo>, Error> {
        let map = self.connection.read_map().await?.0;
        let info = map.grants.values().filter_map(|it| {
            let volume = map.volumes.get(&it.volume)?.info.name.clone();
            Some(CredentialInfo { name: it.name.clone(), volume, access: it.access })
        });
        Ok(info.collect())
    }

    /// Returns once every node that answers refuses the credential, on open connections too.
    pub async fn revoke_credential(&self, name: &str) -> Result<(), Error> {
        let revoke = |map: &mut ClusterMap| {
            let missing = format!("there is no credential named {name:?}");
            let found = map.grants.extract_if(.., |_, it| it.name == name).next();
            found.map(drop).ok_or(Error::BadCredential(missing))
        };
        self.router().await_map(&*self.connection.change_map(revoke).await?).await;
        Ok(())
    }

    /// The id and access of the unrevoked credential whose [`ClusterFile::token`] is `token`. `cluster` must
    /// have the cluster's secret.
    async fn bearer(&self, cluster: &ClusterFile, token: &str) -> Result<(u32, Access), Error> {
        cluster.require_secret("checking tokens")?;
        let unknown =
            || Error::BadCredential("the token is wrong or revoked; get a new one".to_owned());
        let id = cluster.identity.bearer(token).ok_or_else(unknown)?;
        if id == OWNER {
            return Ok((id, Access::Admin));
        }
        if let Some(node) =
            self.router().map().nodes.keys().find(|node| self.router().seems_up(**node))
        {
            self.router().refresh_map(*node).await;
        }
        Ok((id, self.router().map().grants.get(&id).ok_or_else(unknown)?.access))
    }

    /// Fails unless `token` is the [`ClusterFile::token`] of an unrevoked credential. `cluster` must have the
    /// cluster's secret.
    pub async fn check_token(&self, cluster: &ClusterFile, token: &str) -> Result<(), Error> {
        self.bearer(cluster, token).await.map(drop)
    }

    /// Checks `token` like [`Self::check_token`], and returns a client with only that credential's access.
    pub async fn with_token(&self, cluster: &ClusterFile, token: &str) -> Result<Self, Error> {
        Ok(match self.bearer(cluster, token).await? {
            (OWNER, _) => self.clone(),
            (id, access) => Self::over_tcp(
                &cluster.for_credential(id, access)?,
                self.router().map(),
                self.router().timeout(),
            ),
        })
    }
}
