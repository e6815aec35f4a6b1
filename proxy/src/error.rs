//! Why an operation on a volume failed.
//!
//! An [`Error`] crosses the wire to thin mounts, where a variant's position is its number.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::MAX_SNAPSHOTS;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// A refusal that any filesystem would give, or a failure of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("a name can't be empty, \".\" or \"..\", or hold '/' or a zero byte")]
    BadName,
    #[error("another name in the directory has the same hash; choose a different one")]
    NameCollision,
    #[error("a directory can't be moved into itself")]
    Loop,
    #[error("this kind of file doesn't have that operation")]
    WrongKind,
    #[error("the file has too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("a read or write takes at most 4 MiB")]
    RequestTooLarge,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the file's extended attributes would be too large")]
    XattrsTooLarge,
    #[error("the file was deleted")]
    Stale,
    #[error("the file is not open, or the node that had it open is gone; open it again")]
    BadHandle,
    #[error("the file is not open for writing")]
    NotWritable,
    #[error("another owner holds the lock")]
    WouldBlock,
    #[error("the range ends before it starts")]
    BadRange,
    #[error("the file has too many locks")]
    TooManyLocks,
    #[error("this mount was cut off for so long that it lost a lock; open the file again")]
    LockLost,
    #[error("other mounts kept changing the file until the time ran out; try again")]
    Contended,
    #[error("{0}")]
    Full(String),
    /// A change that fails this way may or may not have been made.
    #[error("{0}")]
    Cluster(String),
    #[error("{0} is damaged; restore the file")]
    Damaged(String),
    #[error("{0}; use the weftfs that wrote it")]
    UnknownFormat(String),
    #[error("{0}")]
    Quota(String),
    #[error("the credential is read-only; use one that may write")]
    ReadOnly,
    /// A block that is not where it should be, though every node has answered.
    #[error("{0}")]
    Lost(String),
    #[error("another collection of this volume has begun; let that one finish")]
    Overtaken,
    #[error(
        "a file's index can't be read, so nothing was deleted; check the volume, and delete that file with its snapshots and versions"
    )]
    Unmarkable,
    #[error("{0} mounts did not say what they have open, so nothing was deleted; try again")]
    Unpinned(usize),
    #[error("the volume is encrypted; give its key, and run the proxy in this process")]
    NoKey,
    #[error("the key is not this volume's; give the key that it was created with")]
    WrongKey,
    #[error("the volume is not encrypted; leave out the key")]
    NotEncrypted,
    #[error("the volume has been mounted, and can no longer be encrypted; create another")]
    InUse,
    #[error("that is not an access control list")]
    BadAcl,
    #[error("a label is a file name without control characters; choose another")]
    BadLabel,
    #[error("there is a snapshot named {0:?} already; choose another label, or delete that one")]
    SnapshotExists(String),
    #[error("there is no snapshot named {0:?}")]
    NoSuchSnapshot(String),
    #[error("a volume has at most {} snapshots; delete one first", MAX_SNAPSHOTS)]
    TooManySnapshots,
    #[error("a snapshot can't be changed; clone it, and change the clone")]
    Frozen,
    #[error("there is no such version")]
    NoSuchVersion,
    #[error("{0}")]
    CursorTooOld(String),
    #[error("the file or its directory is immutable or append-only; clear that with chattr")]
    Protected,
    #[error("the lock's holder waits for a lock of this owner; release that one, and try again")]
    Deadlock,
}

/// The class of an [`Error`], for a caller that maps errors to statuses or decides whether to retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no such file, extended attribute, snapshot or version.
    NotFound,
    /// There is no such volume.
    NoSuchVolume,
    /// The name or label is taken.
    AlreadyExists,
    /// The request is malformed, past a limit, or not for this type of file.
    InvalidInput,
    /// The cluster does not accept the credential.
    BadCredential,
    /// The credential, the encryption key or the handle does not allow this, or the file is in a snapshot.
    Denied,
    /// The current state is in the way, such as a lock or a directory's entries.
    Conflict,
    /// The inode, handle, lock or cursor is no longer valid. Look it up or open it again.
    Stale,
    /// The cluster is full, or the volume has reached its quota.
    NoSpace,
    /// The cluster did not answer in time. Try again; a change may or may not have been made.
    Unavailable,
    /// Stored data is damaged or lost.
    Damaged,
    /// This release, or this type of volume, can't do that.
    Unsupported,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        use Error::*;
        match self {
            NotFound | NoXattr | NoSuchSnapshot(_) | NoSuchVersion => ErrorKind::NotFound,
            Exists | SnapshotExists(_) => ErrorKind::AlreadyExists,
            NotDirectory | IsDirectory | NameTooLong | BadName | Loop | WrongKind
            | TooManyLinks | FileTooLarge | RequestTooLarge | XattrsTooLarge | BadRange
            | NotEncrypted | BadAcl | BadLabel => ErrorKind::InvalidInput,
            NotWritable | ReadOnly | NoKey | WrongKey | Frozen | Protected => ErrorKind::Denied,
            NotEmpty | NameCollision | WouldBlock | TooManyLocks | Overtaken | InUse
            | TooManySnapshots | Deadlock => ErrorKind::Conflict,
            Stale | BadHandle | LockLost | CursorTooOld(_) => ErrorKind::Stale,
            Full(_) | Quota(_) => ErrorKind::NoSpace,
            Contended | Unpinned(_) => ErrorKind::Unavailable,
            Damaged(_) | Lost(_) | Unmarkable => ErrorKind::Damaged,
            UnknownFormat(_) => ErrorKind::Unsupported,
            Cluster(message) => kind_of_cluster_error(message),
        }
    }

    /// Whether it is more than a refusal that any filesystem would give.
    pub(crate) fn is_failure(&self) -> bool {
        use Error::{Cluster, Contended, Damaged, Full, LockLost, Lost, Quota, UnknownFormat};
        matches!(
            self,
            Cluster(_)
                | Contended
                | Damaged(_)
                | Full(_)
                | LockLost
                | Lost(_)
                | Quota(_)
                | UnknownFormat(_)
        )
    }

    /// Whether it passes by itself, once the cluster can be reached or is less busy.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self, Self::Cluster(_) | Self::Contended)
    }

    pub(crate) fn is_lack_of_space(&self) -> bool {
        matches!(self, Self::Full(_) | Self::Quota(_))
    }
}

pub(crate) const NEVER_MOUNTED: &str =
    "the volume has never been mounted; do that with a credential that may write";
const NODE_IS_TOO_OLD: &str = "the proxy's node is too old";
pub(crate) const NODE_LACKS_CALL: &str = "the proxy's node is too old for this call; upgrade it";
pub(crate) const NODE_HAS_NO_TIMER: &str = "the proxy's node is too old to commit open files by itself; upgrade it, or commit them only on close";

/// Released nodes send a cluster's error to a thin mount as text, so the text is all there is to go by.
/// Only its start counts, as the rest may quote a name or a node's own words.
fn kind_of_cluster_error(message: &str) -> ErrorKind {
    const STARTS: [(&str, ErrorKind); 7] = [
        ("there is no volume named", ErrorKind::NoSuchVolume),
        ("refused the credential", ErrorKind::BadCredential),
        ("the credential doesn't allow", ErrorKind::Denied),
        ("the cursor is not one of this volume", ErrorKind::InvalidInput),
        ("an eventual volume has no order of changes", ErrorKind::Unsupported),
        (NEVER_MOUNTED, ErrorKind::Denied),
        (NODE_IS_TOO_OLD, ErrorKind::Unsupported),
    ];
    let message = match message.split_once(' ') {
        Some((node, rest)) if node.parse::<SocketAddr>().is_ok() => rest,
        _ => message,
    };
    let known = STARTS.iter().find(|(start, _)| message.starts_with(start));
    known.map_or(ErrorKind::Unavailable, |(_, kind)| *kind)
}

impl From<weftfs_kv_client::Error> for Error {
    fn from(error: weftfs_kv_client::Error) -> Self {
        match error {
            weftfs_kv_client::Error::Full(_) => Self::Full(error.to_string()),
            weftfs_kv_client::Error::Quota(_) => Self::Quota(error.to_string()),
            weftfs_kv_client::Error::BlockLost { .. } => Self::Lost(error.to_string()),
            weftfs_kv_client::Error::NoSuchSnapshot => Self::Stale,
            weftfs_kv_client::Error::CursorTooOld => Self::CursorTooOld(error.to_string()),
            _ => Self::Cluster(error.to_string()),
        }
    }
}
