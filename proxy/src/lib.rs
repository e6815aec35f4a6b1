//! Files and directories in a weftfs volume: iblocks, dblocks, sessions and locks.
//!
//! A [`Proxy`] is one mount's view of a volume. It runs in the caller's process, or on a node that
//! runs a [`Service`]. It knows nothing of FUSE, and checks no permissions: those are for its caller.

mod api;
mod attr;
mod budget;
mod cipher;
mod content;
mod dblocks;
mod error;
mod eventual;
mod features;
mod fence;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lease;
mod local;
mod lock;
mod namespace;
mod packing;
mod reaper;
mod records;
mod remote;
mod service;
mod session;
mod snapshots;
#[cfg(test)]
mod tests;
mod tree;
mod upkeep;
mod versions;
mod watch;

pub use api::{
    Allocation, CommitAfter, Generation, Handle, OpenMode, Opened, Options, Position, Proxy,
    RenameMode, Seek, Usage, XattrMode,
};
pub use attr::{Attr, AttrChanges, DirEntry, Ino, Kind, NewInode, Timestamp};
pub use cipher::EncryptionKey;
pub use content::{DBLOCK_BYTES, MAX_FILE_BYTES};
pub use error::Error;
pub use features::Features;
pub use lock::{Lock, LockKind, LockSpace};
pub use namespace::MAX_NAME_BYTES;
pub use service::Service;
pub use snapshots::{MAX_SNAPSHOTS, Snapshot};
pub use upkeep::{Check, Checked, Collector, Extent, Problem, Progress, Upkeep};
pub use versions::FileVersion;
pub use watch::{Action, Event, Watch};
