//! Issuing and revoking credentials, and refusing at once what this client's doesn't allow.

use super::{Client, RETRY_PAUSE};
use crate::identity::OWNER;
use crate::ids::VolumeId;
use crate::map::ClusterMap;
use crate::{Access, ClusterFile, Error};

/// A credential that has been issued and not revoked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CredentialInfo {
    /// Unique in the cluster.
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
        let map = self.change_map(|map| map.add_grant(name, volume, access)).await?;
        self.await_map(&map).await;
        let members = map.nodes.iter().filter(|(id, _)| !map.is_removed(**id));
        let nodes = members
            .map(|(id, at)| (*id, map.address(*id, cluster).unwrap_or(*at), map.engine(*id)));
        cluster.with_nodes(nodes)?.for_credential(map.last_credential, access)
    }

    /// The oldest first.
    pub async fn credentials(&self) -> Result<Vec<CredentialInfo>, Error> {
        let map = self.read_map().await?.0;
        let info = map.grants.values().filter_map(|it| {
            let volume = map.volumes.get(&it.volume)?.info.name.clone();
            Some(CredentialInfo { name: it.name.clone(), volume, access: it.access })
        });
        Ok(info.collect())
    }

    /// Returns once every node that answers refuses the credential, on open connections too.
    pub async fn revoke_credential(&self, name: &str) -> Result<(), Error> {
        let revoke = |map: &mut ClusterMap| {
            let missing = format!(
                "there is no credential named {name:?}; `weftfs credential list` shows those there are"
            );
            let found = map.grants.extract_if(.., |_, it| it.name == name).next();
            found.map(drop).ok_or(Error::BadCredential(missing))
        };
        self.await_map(&*self.change_map(revoke).await?).await;
        Ok(())
    }

    /// The credential's number and access, if `token` is from [`ClusterFile::token`] of one that is not
    /// revoked. `cluster` has the secret.
    async fn bearer(&self, cluster: &ClusterFile, token: &str) -> Result<(u32, Access), Error> {
        cluster.require_secret("checking tokens")?;
        let unknown = || {
            Error::BadCredential(
                "the token is wrong or revoked; get one with `weftfs credential token`".to_owned(),
            )
        };
        let id = cluster.identity.bearer(token).ok_or_else(unknown)?;
        if id == OWNER {
            return Ok((id, Access::Admin));
        }
        if let Some(node) = self.map().nodes.keys().find(|node| self.seems_up(**node)) {
            self.refresh_map(*node).await;
        }
        Ok((id, self.map().grants.get(&id).ok_or_else(unknown)?.access))
    }

    /// Fails unless `token` is from [`ClusterFile::token`] of a credential that is not revoked.
    /// `cluster` has the secret.
    pub async fn check_token(&self, cluster: &ClusterFile, token: &str) -> Result<(), Error> {
        self.bearer(cluster, token).await.map(drop)
    }

    /// The same check, and then a client that can do just what that credential allows.
    pub async fn with_token(&self, cluster: &ClusterFile, token: &str) -> Result<Self, Error> {
        Ok(match self.bearer(cluster, token).await? {
            (OWNER, _) => self.clone(),
            (id, access) => {
                Self::over_tcp(&cluster.for_credential(id, access)?, self.map(), self.timeout)
            }
        })
    }

    /// Waits a while for every node that answers to have `map`.
    pub(super) async fn await_map(&self, map: &ClusterMap) {
        let deadline = self.deadline();
        while self.reports().await.values().flatten().any(|report| report.map_version < map.version)
            && self.pause(RETRY_PAUSE, deadline).await
        {}
    }

    pub(super) fn is_owner(&self) -> bool {
        self.shared.transport.credential() == OWNER
    }

    pub(super) fn access(&self, volume: VolumeId) -> Option<Access> {
        self.shared.map.read().access(self.shared.transport.credential(), volume)
    }

    /// The nodes check too, but a refusal of theirs would be retried until the time ran out.
    pub(super) fn require(
        &self,
        volume: VolumeId,
        access: Access,
        what: &'static str,
    ) -> Result<(), Error> {
        if self.access(volume) >= Some(access) { Ok(()) } else { Err(Error::Denied(what)) }
    }
}
