//! Why an operation on a volume failed.

use serde::{Deserialize, Serialize};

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
        "a file's index can't be read, so nothing was deleted; run `weftfs fsck`, and delete that file with its snapshots and versions"
    )]
    Unmarkable,
    #[error("{0} mounts did not say what they have open, so nothing was deleted; try again")]
    Unpinned(usize),
    #[error("the volume is encrypted; mount it with --key-file, and without --proxy")]
    NoKey,
    #[error("the key is not this volume's; give the key file that it was created with")]
    WrongKey,
    #[error("the volume is not encrypted; leave out --key-file, or create one with it")]
    NotEncrypted,
    #[error("the volume has been mounted, and can no longer be encrypted; create another")]
    InUse,
    #[error("that is not an access control list")]
    BadAcl,
    #[error("a label is a file name without control characters; choose another")]
    BadLabel,
    #[error("there is a snapshot named {0:?} already; choose another label, or delete that one")]
    SnapshotExists(String),
    #[error("there is no snapshot named {0:?}; `weftfs snapshot list` shows those there are")]
    NoSuchSnapshot(String),
    #[error("a volume has at most {} snapshots; delete one first", crate::MAX_SNAPSHOTS)]
    TooManySnapshots,
    #[error("a snapshot can't be changed; clone it, and change the clone")]
    Frozen,
    #[error("there is no such version; `weftfs versions` shows those there are")]
    NoSuchVersion,
    #[error("{0}")]
    CursorTooOld(String),
}

impl Error {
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
}

impl From<weftfs_kvstore::Error> for Error {
    fn from(error: weftfs_kvstore::Error) -> Self {
        match error {
            weftfs_kvstore::Error::Full(_) => Self::Full(error.to_string()),
            weftfs_kvstore::Error::Quota(_) => Self::Quota(error.to_string()),
            weftfs_kvstore::Error::BlockLost { .. } => Self::Lost(error.to_string()),
            weftfs_kvstore::Error::NoSuchSnapshot => Self::Stale,
            weftfs_kvstore::Error::CursorTooOld => Self::CursorTooOld(error.to_string()),
            _ => Self::Cluster(error.to_string()),
        }
    }
}
