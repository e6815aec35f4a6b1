//! A process's identity in the cluster: the cluster's secret, or a credential derived from it.
//!
//! Every key is derived from the secret, so nodes store no keys, and all generate the same certificates.

mod tls;

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

pub use self::tls::BadCertificate;
pub(crate) use self::tls::Tls;

/// What a credential allows on its volume or keyspace. Each variant includes the ones before it.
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

/// The credential id that stands for the cluster's own secret.
pub const OWNER: u32 = 0;
/// A credential id has 24 bits, because it shares a `u32` with the service byte in the handshake.
pub(crate) const MAX_CREDENTIAL_ID: u32 = (1 << 24) - 1;

/// A cluster file's `[credential]` section. Nodes enforce the access in the map, not the one here.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificates {
    pub id: u32,
    pub access: Access,
    #[serde(with = "hex")]
    pub certificate: Vec<u8>,
    #[serde(with = "hex")]
    pub authority: Vec<u8>,
}

#[derive(Clone)]
pub struct Identity {
    /// The cluster's secret or, if `certificates` is set, the credential's.
    pub secret: [u8; 32],
    pub certificates: Option<Certificates>,
    tls: Arc<OnceLock<Result<Tls, BadCertificate>>>,
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        (self.secret, &self.certificates) == (other.secret, &other.certificates)
    }
}

impl Eq for Identity {}

/// Returns a `blake3::Hash`, because those compare in constant time.
fn token_of(secret: &[u8; 32]) -> blake3::Hash {
    blake3::derive_key("weftfs 1 http token", secret).into()
}

impl Identity {
    pub fn new(secret: [u8; 32], certificates: Option<Certificates>) -> Self {
        Self { secret, certificates, tls: Arc::default() }
    }

    pub fn credential(&self) -> u32 {
        self.certificates.as_ref().map_or(OWNER, |certificates| certificates.id)
    }

    /// Derives a credential's secret. `self` must hold the cluster's secret.
    pub fn secret_of(&self, credential: u32) -> [u8; 32] {
        match credential {
            OWNER => self.secret,
            id => blake3::derive_key(
                "weftfs 1 credential",
                &[&self.secret[..], &id.to_le_bytes()].concat(),
            ),
        }
    }

    /// Creates the identity of a credential. `self` must hold the cluster's secret.
    pub fn issue(&self, id: u32, access: Access) -> Result<Self, BadCertificate> {
        let secret = self.secret_of(id);
        let (certificate, authority) = Tls::certify(&self.secret, &secret, id)?;
        Ok(Self::new(secret, Some(Certificates { id, access, certificate, authority })))
    }

    pub fn token(&self) -> String {
        format!("{}.{}", self.credential(), token_of(&self.secret).to_hex())
    }

    /// Verifies an HTTP token and returns its credential id. `self` must hold the cluster's secret.
    pub fn bearer(&self, token: &str) -> Option<u32> {
        let (id, proof) = token.split_once('.')?;
        let (id, proof) = (id.parse().ok()?, blake3::Hash::from_hex(proof).ok()?);
        (proof == token_of(&self.secret_of(id))).then_some(id)
    }

    pub(crate) fn tls(&self) -> Result<&Tls, BadCertificate> {
        self.tls.get_or_init(|| Tls::of(self)).as_ref().map_err(|error| *error)
    }
}
