//! What a volume does to a dblock before it is stored: LZ4, encryption, both or neither.
//!
//! A packed dblock is a byte that says whether it is compressed, and then the bytes. On an encrypted
//! volume all that is sealed. Its extents have its plain length, and it is always read whole.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use crate::Error;
use crate::cipher::Cipher;
use crate::error::Result;

const AS_IT_IS: u8 = 0;
const LZ4: u8 = 1;
/// A block is compressed only if that saves one part in this, as it can then no longer be read in part.
const LEAST_SAVING: usize = 8;

#[derive(Default)]
pub(crate) struct Packing {
    pub compresses: AtomicBool,
    /// Set if the volume is encrypted. Maintenance goes without the key.
    pub cipher: OnceLock<Option<Cipher>>,
}

impl Packing {
    pub fn cipher(&self) -> Result<Option<&Cipher>> {
        self.cipher.get().map(|it| it.as_ref().ok_or(Error::NoKey)).transpose()
    }

    /// `None` if it is to be stored as it is.
    pub fn pack(&self, plain: &[u8]) -> Result<Option<Bytes>> {
        let compressed =
            self.compresses.load(Ordering::Relaxed).then(|| lz4_flex::block::compress(plain));
        let compressed =
            compressed.filter(|it| it.len() + 1 + plain.len() / LEAST_SAVING < plain.len());
        let compressed = compressed.map(|it| [&[LZ4], &it[..]].concat());
        let packed = match self.cipher()? {
            Some(cipher) => {
                Some(cipher.seal(&compressed.unwrap_or_else(|| [&[AS_IT_IS], plain].concat())))
            }
            None => compressed,
        };
        Ok(packed.map(Bytes::from))
    }

    /// `None` if it is damaged.
    pub fn unpack(&self, packed: Bytes, plain_len: u32) -> Result<Option<Bytes>> {
        let opened = match self.cipher()? {
            Some(cipher) => cipher.open(&packed).unwrap_or_default().into(),
            None => packed,
        };
        let plain = match opened.first() {
            Some(&AS_IT_IS) => Some(opened.slice(1..)),
            Some(&LZ4) => {
                lz4_flex::block::decompress(&opened[1..], plain_len as usize).ok().map(Bytes::from)
            }
            Some(other) => {
                return Err(Error::UnknownFormat(format!("a dblock is packed by method {other}")));
            }
            None => None,
        };
        Ok(plain.filter(|it| it.len() == plain_len as usize))
    }
}
