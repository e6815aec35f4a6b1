//! Why a volume could not be mounted or unmounted.

use std::io;
use std::path::PathBuf;

const OPTION_NAMES: &str = "allow_other, allow_root, nonempty, hard, soft, or one that mount(8) lists for all filesystems, such as ro";

/// A failure to mount or unmount. Each message is one line that names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum MountError {
    #[error("/dev/fuse is missing; run `modprobe fuse`, or give the container that device")]
    NoDevice,
    #[error("cannot open /dev/fuse ({0}); let this user read and write it, as with mode 0666")]
    Device(io::Error),
    #[error(
        "fusermount3 is missing, and only root can mount without it; install the fuse3 package"
    )]
    NoHelper,
    #[error("cannot use {path:?} as a mountpoint ({source}); give an existing, empty directory")]
    Mountpoint { path: PathBuf, source: io::Error },
    #[error(
        "mountpoint {0:?} is busy, as a filesystem is already mounted there; unmount that first"
    )]
    Occupied(PathBuf),
    #[error("mountpoint {0:?} is not empty; use another, or hide its files with -o nonempty")]
    NotEmpty(PathBuf),
    #[error("{0:?} is not a mount option; use {OPTION_NAMES}")]
    UnknownOption(String),
    #[error("cannot mount at {path:?} ({reason}); check the mount options and this user's rights")]
    Refused { path: PathBuf, reason: String },
    #[error("cannot mount {path:?} of the volume ({reason}); give the path of a directory in it")]
    Subdirectory { path: PathBuf, reason: String },
    #[error("a remount can't change {0}; unmount, and mount again")]
    Fixed(String),
    #[error("{0:?} has files open for writing, so it can't become read-only; close them first")]
    Writers(PathBuf),
    #[error("cannot remount {path:?} ({source}); run this as root")]
    Remount { path: PathBuf, source: io::Error },
    #[error("the mount's last writes could not be committed ({0}); unmount it, or try again")]
    Uncommitted(String),
    #[error(
        "the process of the mount at {0:?} doesn't answer; continue it, or unmount with --lazy"
    )]
    Unresponsive(PathBuf),
    #[error("no weftfs volume is mounted at {0:?}; check the path")]
    NotMounted(PathBuf),
    #[error("{0:?} is busy; end the programs that use it, or unmount with --lazy")]
    Busy(PathBuf),
    #[error("cannot unmount {path:?} ({reason}); run this as the user who mounted it")]
    Unmount { path: PathBuf, reason: String },
    #[error("unmounted, but the last writes to some files are lost ({0}); write them again")]
    WritesLost(String),
    #[error("the connection to the kernel failed ({0}); mount again")]
    Kernel(io::Error),
}

/// Joins the lines of another program's message into one.
pub(crate) fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
