//! The sizes and limits that callers can rely on.

/// The size of a full dblock, and of the aligned chunks that a file is cut into.
pub const DBLOCK_BYTES: u32 = 1 << 20;
/// The largest file: 256 PiB.
pub const MAX_FILE_BYTES: u64 = 1 << 58;

/// The longest name of a file.
pub const MAX_NAME_BYTES: usize = 255;
/// The most snapshots that a volume has at once.
pub const MAX_SNAPSHOTS: usize = 4096;
