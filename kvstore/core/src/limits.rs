//! The size limits of blocks, keys, values and batches.

/// The largest block.
pub const MAX_BLOCK_BYTES: usize = 4 << 20;
/// The longest record key.
pub const MAX_KEY_BYTES: usize = 1 << 10;
/// The largest record value.
pub const MAX_VALUE_BYTES: usize = 256 << 10;
/// The largest value of a keyspace.
pub const MAX_KEYSPACE_VALUE_BYTES: usize = MAX_BLOCK_BYTES;
/// The most that the keys and values of one batch may add up to.
pub const MAX_BATCH_BYTES: usize = 1 << 20;
