//! Who a process is to the cluster: a holder of its secret, or of a credential that follows from it.
//!
//! Every key is derived from the secret, so nodes store none, and all make the same certificates.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::net::{NetError, Tls};

/// What a credential allows on its volume or keyspace. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Access {
    /// Reading.
    ReadOnly,
    /// Changing files or values.
    ReadWrite,
    /// Collecting garbage, changing settings, and deleting snapshots.
    Admin,
}

const NAMES: [(Access, &str); 3] =
    [(Access::ReadOnly, "read-only"), (Access::ReadWrite, "read-write"), (Access::Admin, "admin")];

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES[*self as usize].1)
    }
}

impl FromStr for Access {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = NAMES.into_iter().find(|(_, name)| *name == text);
        found.map(|(access, _)| access).ok_or("choose read-only, read-write or admin")
    }
}

/// The number of the cluster's own secret among the credentials.
pub(crate) const OWNER: u32 = 0;
/// It shares a word of the greeting.
pub(crate) const MAX_CREDENTIAL_ID: u32 = (1 << 24) - 1;

/// What a cluster file has beside the key of a credential. The nodes go by the map alone.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Papers {
    pub id: u32,
    pub access: Access,
    #[serde(with = "hex")]
    pub certificate: Vec<u8>,
    #[serde(with = "hex")]
    pub authority: Vec<u8>,
}

#[derive(Clone)]
pub(crate) struct Identity {
    /// The cluster's, or with `papers` the credential's.
    pub secret: [u8; 32],
    pub papers: Option<Papers>,
    tls: Arc<OnceLock<Result<Tls, NetError>>>,
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        (self.secret, &self.papers) == (other.secret, &other.papers)
    }
}

impl Eq for Identity {}

/// A `blake3::Hash`, because those compare in constant time.
fn token_of(secret: &[u8; 32]) -> blake3::Hash {
    blake3::derive_key("weftfs 1 http token", secret).into()
}

impl Identity {
    pub fn new(secret: [u8; 32], papers: Option<Papers>) -> Self {
        Self { secret, papers, tls: Arc::default() }
    }

    pub fn credential(&self) -> u32 {
        self.papers.as_ref().map_or(OWNER, |papers| papers.id)
    }

    /// From the cluster's secret.
    pub fn secret_of(&self, credential: u32) -> [u8; 32] {
        match credential {
            OWNER => self.secret,
            id => blake3::derive_key(
                "weftfs 1 credential",
                &[&self.secret[..], &id.to_le_bytes()].concat(),
            ),
        }
    }

    /// From the cluster's secret.
    pub fn issue(&self, id: u32, access: Access) -> Result<Self, NetError> {
        let secret = self.secret_of(id);
        let (certificate, authority) = Tls::certify(&self.secret, &secret, id)?;
        Ok(Self::new(secret, Some(Papers { id, access, certificate, authority })))
    }

    pub fn token(&self) -> String {
        format!("{}.{}", self.credential(), token_of(&self.secret).to_hex())
    }

    /// From the cluster's secret: the credential whose token this is.
    pub fn bearer(&self, token: &str) -> Option<u32> {
        let (id, proof) = token.split_once('.')?;
        let (id, proof) = (id.parse().ok()?, blake3::Hash::from_hex(proof).ok()?);
        (proof == token_of(&self.secret_of(id))).then_some(id)
    }

    pub fn tls(&self) -> Result<&Tls, NetError> {
        self.tls.get_or_init(|| Tls::of(self)).as_ref().map_err(NetError::clone)
    }
}
