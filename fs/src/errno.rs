//! The one place where an error becomes an errno.

use std::time::{Duration, Instant};

use fuser::Errno;
use parking_lot::Mutex;
use weftfs_proxy::{Error, ErrorKind};

const LOG_PAUSE: Duration = Duration::from_secs(1);

/// Why a request is refused.
pub(crate) struct Refusal(pub Errno);

pub(crate) type Result<T> = std::result::Result<T, Refusal>;

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(match error {
            Error::NotFound => Errno::ENOENT,
            Error::Exists => Errno::EEXIST,
            Error::NotDirectory => Errno::ENOTDIR,
            Error::IsDirectory => Errno::EISDIR,
            Error::NotEmpty => Errno::ENOTEMPTY,
            Error::NameTooLong => Errno::ENAMETOOLONG,
            Error::BadName | Error::BadAcl | Error::BadRange | Error::Loop => Errno::EINVAL,
            Error::WrongKind | Error::RequestTooLarge => Errno::EINVAL,
            Error::TooManyLinks => Errno::EMLINK,
            Error::FileTooLarge => Errno::EFBIG,
            Error::NoXattr => Errno::ENODATA,
            Error::XattrsTooLarge => Errno::ENOSPC,
            Error::Stale => Errno::ESTALE,
            Error::NotWritable => Errno::EBADF,
            Error::WouldBlock => Errno::EAGAIN,
            Error::Deadlock => Errno::EDEADLK,
            Error::TooManyLocks => Errno::ENOLCK,
            Error::Full(_) | Error::NameCollision => logged(&error, Errno::ENOSPC),
            Error::Quota(_) => logged(&error, Errno::EDQUOT),
            Error::ReadOnly | Error::Frozen => Errno::EROFS,
            Error::Protected => Errno::EPERM,
            Error::Cluster(_) if error.kind() == ErrorKind::Unsupported => {
                logged(&error, Errno::EOPNOTSUPP)
            }
            _ => logged(&error, Errno::EIO),
        })
    }
}

/// Logs the cause, at most once a second, of an error whose errno says too little.
fn logged(error: &Error, errno: Errno) -> Errno {
    static LAST: Mutex<Option<Instant>> = Mutex::new(None);
    let mut last = LAST.lock();
    if last.is_none_or(|last| last.elapsed() > LOG_PAUSE) {
        *last = Some(Instant::now());
        tracing::warn!("{error}");
    }
    errno
}
