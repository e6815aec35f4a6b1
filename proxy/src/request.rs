//! The arguments and results of a proxy's calls, other than attributes and locks.

use serde::{Deserialize, Serialize};

use crate::Attr;

/// An open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Handle(pub u64);

/// Stays the same while a file's bytes change only through this proxy's own writes. A caller that
/// caches them drops its cache when it meets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation(pub(crate) u64);

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum OpenMode {
    /// Reading only.
    Read,
    /// Reading and writing.
    Write,
    /// Reading and writing, starting from no bytes.
    Truncate,
    /// Reading, and writing at the end. An append-only file allows no other way of writing.
    Append,
    /// Reading, of the content that is committed now, whatever is committed later.
    Execute,
}

impl OpenMode {
    pub(crate) fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::Execute)
    }
}

/// A file that has just been opened.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Opened {
    /// To be given to [`Proxy::release`](crate::Proxy::release) in the end.
    pub handle: Handle,
    /// Its attributes now.
    pub attr: Attr,
    /// The generation of its bytes.
    pub generation: Generation,
}

/// An open file after [`Proxy::follow`](crate::Proxy::follow).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Followed {
    /// Its attributes now.
    pub attr: Attr,
    /// The generation of its bytes.
    pub generation: Generation,
    /// Whether the session has stayed on bytes that another mount has changed.
    pub is_behind: bool,
}

/// Where a write goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Position {
    /// At this offset.
    At(u64),
    /// After all that any mount has committed before it.
    End,
}

/// What a rename does about an existing target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum RenameMode {
    /// Unlinks the target.
    Replace,
    /// Fails.
    NoReplace,
    /// Swaps the source and the target, which must exist.
    Exchange,
}

/// What setting an extended attribute needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    /// The attribute may or may not exist.
    Any,
    /// The attribute must not exist.
    Create,
    /// The attribute must exist.
    Replace,
}

/// What [`Proxy::allocate`](crate::Proxy::allocate) does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Allocation {
    /// Grows the file to its end. No space is reserved.
    Extend,
    /// Makes it a hole, and keeps the size.
    Punch,
    /// Makes it a hole, and grows the file to its end.
    Zero,
}

/// What [`Proxy::seek`](crate::Proxy::seek) looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seek {
    /// A byte that is not in a hole.
    Data,
    /// A hole. The end of the file is one.
    Hole,
}

/// What `statfs` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// The volume's blocks, before coding.
    pub used_bytes: u64,
    /// What can be added before the first disk is full.
    pub free_bytes: u64,
    /// Number of inodes with at least one link.
    pub inodes: u64,
}
