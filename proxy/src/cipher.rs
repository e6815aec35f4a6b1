//! Encrypting a volume's file contents, with XChaCha20-Poly1305.
//!
//! The nonce is a keyed hash of the plaintext. So equal blocks of one volume are still stored once, and a
//! block's name, which is the hash of its ciphertext, can't be worked out from a guess without the key.

use std::fmt;
use std::str::FromStr;

use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use serde::{Deserialize, Serialize};

const NONCE_BYTES: usize = 24;

/// The secret of an encrypted volume, written as 64 hexadecimal digits. No node ever gets it.
#[derive(Clone, Copy)]
pub struct EncryptionKey([u8; 32]);

impl EncryptionKey {
    /// A new one.
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// What a key file holds.
    pub fn to_text(self) -> String {
        blake3::Hash::from(self.0).to_string()
    }

    fn derive(&self, purpose: &str, salt: &[u8; 16]) -> [u8; 32] {
        blake3::derive_key(purpose, &[&self.0[..], salt].concat())
    }
}

impl FromStr for EncryptionKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let key =
            blake3::Hash::from_hex(text.trim()).map_err(|_| "it is not 64 hexadecimal digits");
        Ok(Self(key?.into()))
    }
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EncryptionKey")
    }
}

/// What a volume stores to know its key by. With the salt, volumes that share a key share nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeyCheck {
    salt: [u8; 16],
    check: [u8; 32],
}

impl KeyCheck {
    pub fn new(key: &EncryptionKey, salt: [u8; 16]) -> Self {
        Self { salt, check: key.derive("weftfs 1 key check", &salt) }
    }

    /// `None` for a wrong key.
    pub fn cipher(&self, key: &EncryptionKey) -> Option<Cipher> {
        (Self::new(key, self.salt) == *self).then(|| Cipher {
            aead: XChaCha20Poly1305::new(&key.derive("weftfs 1 contents", &self.salt).into()),
            nonce_key: key.derive("weftfs 1 nonces", &self.salt),
        })
    }
}

pub(crate) struct Cipher {
    aead: XChaCha20Poly1305,
    nonce_key: [u8; 32],
}

impl Cipher {
    /// The ciphertext, its tag, and the nonce.
    pub fn seal(&self, plain: &[u8]) -> Vec<u8> {
        let hash = blake3::keyed_hash(&self.nonce_key, plain);
        let nonce: [u8; NONCE_BYTES] = std::array::from_fn(|at| hash.as_bytes()[at]);
        let sealed = self.aead.encrypt(&nonce.into(), plain);
        [&sealed.expect("a block is far below the cipher's limit")[..], &nonce].concat()
    }

    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (text, nonce) = sealed.split_last_chunk::<NONCE_BYTES>()?;
        self.aead.decrypt(&(*nonce).into(), text).ok()
    }
}
