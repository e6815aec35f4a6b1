//! Reserved extended attributes, which another process reads to have a mount commit or to learn its
//! *origin*: bytes from whoever started the mount, which say what cluster it belongs to.

use std::io;
use std::path::Path;

use bytes::Bytes;
use rustix::io::Errno;
use weftfs_proxy::Proxy;

pub(crate) const COMMIT: &str = "system.weftfs.commit";
pub(crate) const ORIGIN: &str = "system.weftfs.origin";
const LONGEST_ANSWER_BYTES: usize = 2048;
/// Linux allows no extended attribute to be longer.
const LONGEST_ORIGIN_BYTES: usize = 64 << 10;

/// Commits all open files. The answer is the process id, a space, and the error if there was one.
pub(crate) async fn answer(proxy: &Proxy) -> Bytes {
    let failure = proxy.sync().await.err().map(|error| error.to_string()).unwrap_or_default();
    let mut answer = format!("{} {failure}", std::process::id()).into_bytes();
    answer.truncate(LONGEST_ANSWER_BYTES);
    answer.into()
}

/// Has a mount commit, and returns its process id and error. `None` if it is dead or not ours.
pub(crate) fn commit(mountpoint: &Path) -> Option<(u32, Option<String>)> {
    let mut answer = [0; LONGEST_ANSWER_BYTES];
    let len = rustix::fs::getxattr(mountpoint, COMMIT, &mut answer).ok()?;
    let answer = String::from_utf8_lossy(&answer[..len]);
    let (pid, failure) = answer.split_once(' ')?;
    Some((pid.parse().ok()?, Some(failure.to_owned()).filter(|failure| !failure.is_empty())))
}

/// Asks a mount for its origin. `None` if it has none, or its release doesn't know the attribute.
pub(crate) fn origin(mountpoint: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut origin = vec![0; LONGEST_ORIGIN_BYTES];
    match rustix::fs::getxattr(mountpoint, ORIGIN, &mut origin[..]) {
        Ok(len) => Ok(Some(origin[..len].to_vec())),
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}
