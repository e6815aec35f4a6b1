//! The operations of a proxy, listed once for a caller, for the wire and for the service.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weftfs_kvstore::{Client, ClusterFile};

use crate::budget::Budget;
use crate::error::Result;
use crate::format::to_bytes;
use crate::local::Local;
use crate::remote::Remote;
use crate::{Attr, AttrChanges, DirEntry, Error, Ino, Lock, NewInode};

const MOUNT_BUDGET_BYTES: usize = 192 << 20;
const MOUNT_RECORD_BYTES: usize = 64 << 20;
const CALL_SECONDS: &str = "weftfs_mount_call_duration_seconds";
const FAILED_CALLS: &str = "weftfs_mount_failed_calls_total";

/// When a session commits writes that nobody has closed or synced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CommitAfter {
    /// When the oldest is five seconds old. A node whose proxy is too old for that acts as for `Close`.
    #[default]
    Default,
    /// When the oldest has this age, which is taken to be from 10 ms to a year.
    Age(Duration),
    /// Never, so that each session is all or nothing.
    Close,
}

impl CommitAfter {
    pub(crate) fn delay(self) -> Option<Duration> {
        match self {
            Self::Default => Some(Duration::from_secs(5)),
            Self::Age(age) => {
                Some(age.clamp(Duration::from_millis(10), Duration::from_hours(24 * 365)))
            }
            Self::Close => None,
        }
    }
}

/// How a volume is to be used.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Options {
    /// Whether writes stay with this mount until the file is closed or synced.
    pub close_to_open: bool,
    /// With close-to-open, how long they stay at most.
    #[serde(skip)]
    pub commit_after: CommitAfter,
    /// How long an operation waits for a cluster that doesn't answer.
    pub timeout: Duration,
    /// The user and group that get the top directory of a volume never mounted before.
    pub first_owner: (u32, u32),
    /// Whether the credential is read-only, so that there is no lease and locks are the mount's own.
    #[serde(skip)]
    pub(crate) is_reader: bool,
    #[serde(skip)]
    pub(crate) is_sequential: bool,
    /// That of an encrypted volume. It never leaves the process, so such a volume needs [`Proxy::connect`].
    #[serde(skip)]
    pub key: Option<crate::EncryptionKey>,
    /// Whether it reads and writes no file's bytes, and so needs no key.
    #[serde(skip)]
    pub(crate) is_upkeep: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            close_to_open: true,
            commit_after: CommitAfter::Default,
            timeout: Duration::from_secs(30),
            first_owner: (0, 0),
            is_reader: false,
            is_sequential: false,
            key: None,
            is_upkeep: false,
        }
    }
}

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
}

/// A file that has just been opened.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Opened {
    /// To be given to [`Proxy::release`] in the end.
    pub handle: Handle,
    /// Its attributes now.
    pub attr: Attr,
    /// The generation of its bytes.
    pub generation: Generation,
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
    /// Unlinks it.
    Replace,
    /// Fails.
    NoReplace,
    /// Needs it, and swaps the two.
    Exchange,
}

/// What setting an extended attribute needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// That it is absent.
    Create,
    /// That it is there.
    Replace,
}

/// What [`Proxy::allocate`] does to a range.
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

/// What [`Proxy::seek`] looks for.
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
    /// Those that have a name.
    pub inodes: u64,
}

/// One mount's view of a volume. Clones share it. It needs a tokio runtime.
///
/// Every future it returns must be run to its end, and [`close`](Self::close) comes last.
#[derive(Clone)]
pub struct Proxy {
    backend: Backend,
    close_to_open: bool,
}

#[derive(Clone)]
enum Backend {
    Local(Arc<Local>),
    Remote(Arc<Remote>),
}

impl Proxy {
    /// Opens the volume called `name`, with the proxy in this process.
    pub async fn connect(cluster: &ClusterFile, name: &str, options: Options) -> Result<Self> {
        let client = Client::connect(cluster, options.timeout).await?;
        let budget = Budget::with_records(MOUNT_BUDGET_BYTES, Some(MOUNT_RECORD_BYTES));
        let local = Local::attach(&client, name, options, budget).await?;
        Ok(Self { backend: Backend::Local(local), close_to_open: options.close_to_open })
    }

    /// Opens the volume through the node at `address`, or through another once that one is gone.
    pub async fn connect_through(
        address: std::net::SocketAddr,
        cluster: &ClusterFile,
        name: &str,
        options: Options,
    ) -> Result<Self> {
        if options.key.is_some() {
            return Err(Error::NoKey);
        }
        let remote = Remote::connect(address, cluster, name, options).await?;
        Ok(Self { backend: Backend::Remote(remote.into()), close_to_open: options.close_to_open })
    }

    #[cfg(test)]
    pub(crate) fn of(local: Arc<Local>) -> Self {
        Self { close_to_open: local.options.close_to_open, backend: Backend::Local(local) }
    }

    /// As in the [`Options`] that it was opened with.
    pub fn close_to_open(&self) -> bool {
        self.close_to_open
    }

    fn local(&self) -> Option<&Local> {
        if let Backend::Local(local) = &self.backend { Some(local) } else { None }
    }

    /// Whether it ever lends anything: only on a linearizable volume, and in this process.
    pub fn lends(&self) -> bool {
        self.local().is_some_and(|it| it.leases.is_some())
    }

    /// For how long the caller may cache attributes that it has just been given, which may be zero.
    /// It must drop them when they are [recalled](Self::on_recall).
    pub fn lend_attr(&self, attr: &Attr) -> Duration {
        self.local().and_then(|it| it.lend_attr(attr)).unwrap_or_default()
    }

    /// The same for a name, with its attributes unless it is a directory's. A name is not recalled:
    /// whoever changes it waits.
    pub fn lend_name(&self, dir: Ino, name: &[u8], attr: &Attr) -> Duration {
        self.local().and_then(|it| it.lend_name(dir, name, attr)).unwrap_or_default()
    }

    /// `recall` is told of each inode whose lent attributes are about to change, and returns whether
    /// they are dropped. If not, the writer waits as for a name. It must not wait, nor use the proxy.
    pub fn on_recall(&self, recall: impl Fn(Ino) -> bool + Send + Sync + 'static) {
        if let Some(local) = self.local() {
            local.on_recall(recall);
        }
    }
}

/// `repeatable` operations change nothing, so one that got no answer can be sent again.
macro_rules! operations {
    ($(
        $(#[$doc:meta])*
        $repeatable:literal fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;
    )*) => {
        /// A variant's place is its number on the wire, so new ones go last.
        #[derive(Clone, Serialize, Deserialize)]
        #[expect(non_camel_case_types, reason = "each is named after its method")]
        pub(crate) enum Call {
            $($name { $($argument: $type),* }),*
        }

        impl Call {
            pub fn is_repeatable(&self) -> bool {
                match self {
                    $(Self::$name { .. } => $repeatable),*
                }
            }

            /// The result, encoded.
            pub async fn run(self, local: &Local) -> Result<Bytes> {
                let _call = local.fences.enter();
                match self {
                    $(Self::$name { $($argument),* } => {
                        Box::pin(local.$name($($argument),*)).await.map(|output| to_bytes(&output))
                    })*
                }
            }
        }

        impl Proxy {
            $(
                $(#[$doc])*
                pub async fn $name(&self, $($argument: $type),*) -> Result<$output> {
                    let start = Instant::now();
                    let outcome = match &self.backend {
                        Backend::Local(local) => {
                            let _call = local.fences.enter();
                            local.$name($($argument),*).await
                        }
                        Backend::Remote(remote) => {
                            Box::pin(remote.call(Call::$name { $($argument),* })).await
                        }
                    };
                    metrics::histogram!(CALL_SECONDS, "call" => stringify!($name)).record(start.elapsed());
                    if outcome.as_ref().is_err_and(Error::is_failure) {
                        metrics::counter!(FAILED_CALLS, "call" => stringify!($name)).increment(1);
                    }
                    outcome
                }
            )*
        }
    };
}

operations! {
    /// What `name` in `dir` stands for.
    true fn lookup(dir: Ino, name: Bytes) -> Attr;

    /// The attributes. While this mount has the file open with close-to-open, its size and mtime
    /// are the session's.
    true fn getattr(ino: Ino) -> Attr;

    /// The attributes as of the session, which with close-to-open takes no message.
    true fn getattr_open(handle: Handle) -> Attr;

    /// Sets attributes. A size given with a handle is a write to that handle's session.
    false fn setattr(ino: Ino, handle: Option<Handle>, changes: AttrChanges) -> Attr;

    /// The target of a symbolic link.
    true fn readlink(ino: Ino) -> Bytes;

    /// Up to `limit` entries after `cursor`, which is zero at the start. None means the end.
    /// "." and ".." come first.
    true fn readdir(dir: Ino, cursor: u64, limit: u32, with_attrs: bool) -> Vec<DirEntry>;

    /// Makes an inode of any kind.
    false fn make(dir: Ino, name: Bytes, new: NewInode) -> Attr;

    /// Makes a file and opens it for writing. Without a name it lasts until it is released or linked.
    false fn create(dir: Ino, name: Option<Bytes>, new: NewInode) -> Opened;

    /// Gives an inode another name.
    false fn link(ino: Ino, dir: Ino, name: Bytes) -> Attr;

    /// Removes a name that is not a directory's. An open file stays usable, on every mount.
    false fn unlink(dir: Ino, name: Bytes) -> ();

    /// Removes an empty directory.
    false fn rmdir(dir: Ino, name: Bytes) -> ();

    /// Moves a name, atomically.
    false fn rename(dir: Ino, name: Bytes, new_dir: Ino, new_name: Bytes, mode: RenameMode) -> ();

    /// Opens a file, and brings this mount's session up to date with all that is committed.
    false fn open(ino: Ino, mode: OpenMode) -> Opened;

    /// Moves a session that has nothing to commit onto the newest content that this mount has
    /// come across, in a lookup for one. It sends no message.
    true fn refresh(handle: Handle) -> Opened;

    /// Up to `len` bytes, at most 4 MiB. There are fewer only at the end of the file.
    true fn read(handle: Handle, offset: u64, len: u32) -> Bytes;

    /// Writes all of `data`, at most 4 MiB, and returns its offset. An unprivileged write clears
    /// the set-id bits.
    false fn write(handle: Handle, position: Position, data: Bytes, unprivileged: bool) -> u64;

    /// Grows the file or makes a hole in it.
    false fn allocate(handle: Handle, offset: u64, len: u64, allocation: Allocation) -> ();

    /// The first offset of that sort at or after `offset`, if there is one within the file.
    true fn seek(handle: Handle, offset: u64, sought: Seek) -> Option<u64>;

    /// Copies up to `len` bytes by sharing their dblocks, and says how many.
    false fn copy(source: Handle, from: u64, target: Handle, to: u64, len: u64) -> u64;

    /// For `close`: commits if the handle is writable, and drops `lock_owner`'s range locks.
    false fn flush(handle: Handle, lock_owner: u64) -> Generation;

    /// Commits the session, or reports writes that were lost since the last call. If the commit
    /// fails, the writes are kept and tried again.
    false fn fsync(handle: Handle) -> Generation;

    /// Ends a handle: commits what it wrote, and drops the locks taken through it.
    false fn release(handle: Handle) -> ();

    /// A lock of another owner that stands in the way of this one.
    true fn test_lock(handle: Handle, lock: Lock) -> Option<Lock>;

    /// Takes, changes or drops a lock, waiting up to `patience`, at most a second, for others to go.
    /// Taking one brings the session up to date, and dropping one commits it.
    false fn set_lock(handle: Handle, lock: Lock, patience: Duration) -> Generation;

    /// The value of an extended attribute.
    true fn get_xattr(ino: Ino, name: Bytes) -> Bytes;

    /// The names of the extended attributes.
    true fn list_xattrs(ino: Ino) -> Vec<Bytes>;

    /// Sets an extended attribute.
    false fn set_xattr(ino: Ino, name: Bytes, value: Bytes, mode: XattrMode) -> ();

    /// Removes an extended attribute.
    false fn remove_xattr(ino: Ino, name: Bytes) -> ();

    /// How full the volume is.
    true fn usage() -> Usage;

    /// How many other mounts of the volume are alive. It takes a few seconds to tell.
    true fn other_mounts() -> u32;

    /// Commits every session, and reports a lost write that its file may never report.
    false fn sync() -> ();

    /// Commits every session, and gives up all locks and the mount's lease.
    false fn close() -> ();

    /// As [`read`](Self::read), for a cache whose pages may come back through
    /// [`write_pages`](Self::write_pages).
    true fn read_pages(handle: Handle, offset: u64, len: u32) -> Bytes;

    /// Writes cached pages back, and returns `offset`. Bytes that are as they were read count as not
    /// written, and so don't replace another mount's.
    false fn write_pages(handle: Handle, offset: u64, data: Bytes) -> u64;
}
