//! The bytes that clients write. They follow from a unique number, so a read identifies its write.

use bytes::Bytes;

/// The files or keys that all clients read and overwrite.
pub const REGISTERS: [&str; 3] = ["register-0", "register-1", "register-2"];

/// The bytes that stand for `value`. `len` is at least eight.
pub fn content(value: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&value.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes[..8].copy_from_slice(&value.to_le_bytes());
    bytes.into()
}

/// The inverse of [`content`]: zero for no bytes, and `None` for bytes that it doesn't make.
pub fn value_of(bytes: &[u8], len: usize) -> Option<u64> {
    match bytes.first_chunk().copied().map(u64::from_le_bytes) {
        Some(value) => (content(value, len) == bytes).then_some(value),
        None => bytes.is_empty().then_some(0),
    }
}
