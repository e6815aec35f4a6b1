//! One message on a connection.
//!
//! ```text
//! crc:u32 head_len:u32 body_len:u32 id:u64 head body        little-endian
//! ```
//!
//! The head is a postcard value, and the CRC-32 covers it and the fields before it. The body is
//! block data, which is never copied into a head, and whose checksums travel in the head.

use bytes::{Buf, BufMut, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::NetError;
use crate::MAX_BLOCK_BYTES;
use crate::encoding::decode;

const HEADER_BYTES: usize = 20;
const MAX_HEAD_BYTES: usize = 8 << 20;

pub(super) struct Frame<T> {
    pub id: u64,
    pub head: T,
    pub body: Bytes,
    pub size_bytes: usize,
}

/// Encodes the header and the head: everything that goes before the body.
pub(super) fn prelude(id: u64, head: &impl Serialize, body_len: usize) -> Bytes {
    let mut bytes = Vec::with_capacity(256);
    bytes.resize(HEADER_BYTES, 0);
    postcard::to_io(head, &mut bytes).expect("plain data always serialises into a vector");
    let head_len = bytes.len() - HEADER_BYTES;
    let mut fields = &mut bytes[4..HEADER_BYTES];
    fields.put_u32_le(head_len as u32);
    fields.put_u32_le(body_len as u32);
    fields.put_u64_le(id);
    let crc = crc32fast::hash(&bytes[4..]);
    bytes[..4].copy_from_slice(&crc.to_le_bytes());
    bytes.into()
}

pub(super) async fn read<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
) -> Result<Frame<T>, NetError> {
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).await?;
    let mut fields = &header[..];
    let crc = fields.get_u32_le();
    let (head_len, body_len) = (fields.get_u32_le() as usize, fields.get_u32_le() as usize);
    if head_len > MAX_HEAD_BYTES || body_len > MAX_BLOCK_BYTES {
        return Err(NetError::Malformed("oversized frame"));
    }
    let head = read_bytes(stream, head_len).await?;
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[4..]);
    hasher.update(&head);
    if hasher.finalize() != crc {
        return Err(NetError::Malformed("frame fails its checksum"));
    }
    let head = decode(&head).ok_or(NetError::Malformed("unreadable frame"))?;
    let body = read_bytes(stream, body_len).await?.into();
    Ok(Frame { id: fields.get_u64_le(), head, body, size_bytes: head_len + body_len })
}

async fn read_bytes(
    stream: &mut (impl AsyncRead + Unpin),
    len: usize,
) -> Result<Vec<u8>, NetError> {
    let mut bytes = Vec::with_capacity(len).limit(len);
    while bytes.has_remaining_mut() {
        if stream.read_buf(&mut bytes).await? == 0 {
            return Err(NetError::Closed);
        }
    }
    Ok(bytes.into_inner())
}

#[cfg(test)]
mod tests {
    use hex::encode as hex;

    use super::*;

    #[tokio::test]
    async fn the_format_is_pinned() {
        let bytes = [&prelude(7, &"hi", 3)[..], b"abc"].concat();
        assert_eq!(hex(&bytes[4..]), "03000000030000000700000000000000026869616263");
        let frame = read::<String>(&mut &bytes[..]).await.unwrap();
        assert_eq!((frame.id, &frame.head[..], &frame.body[..]), (7, "hi", &b"abc"[..]));
    }

    #[tokio::test]
    async fn any_flipped_bit_or_missing_end_is_refused() {
        let good = prelude(7, &"some head", 0);
        for bit in 0..good.len() * 8 {
            let mut bad = good.to_vec();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(read::<String>(&mut &bad[..]).await.is_err(), "bit {bit}");
            assert!(read::<String>(&mut &good[..bit / 8]).await.is_err());
        }
    }
}
