//! Finding the cluster and the volume that a path in a mount belongs to.
//!
//! The kernel's mount table names only the volume, and two clusters may each have one of that name.
//! So a mount publishes its *origin*: its cluster's certificate authority, and the path of its
//! cluster file. That reveals no secret, as a command reads the file with its own user's rights.
//! The origin also lists the mount's settings, for a remount to compare its own with.
//!
//! A mount of an earlier release publishes nothing, and two clusters may have been made from one
//! secret. So a command also compares the birth time of the mounted directory, to the nanosecond,
//! with the one stored in the cluster that it has reached.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use weftfs_fs::Location;
use weftfs_kvstore::net::Https;
use weftfs_kvstore::{Client, ClusterFile};
use weftfs_proxy::{Error as ProxyError, Ino, Upkeep};

use crate::args::{COMMAND_TIMEOUT, ClusterArg};
use crate::error::{At, Error, Result};
use crate::maintenance;

/// Returns the cluster's certificate authority, which is the same for every credential.
fn authority(cluster: &ClusterFile) -> Result<Vec<u8>> {
    Ok(BASE64_STANDARD.encode(Https::authority(cluster)?).into_bytes())
}

pub struct Origin {
    authority: Vec<u8>,
    cluster_file: PathBuf,
    /// Each is NAME=VALUE. A mount of an earlier release has none.
    settings: Vec<String>,
}

impl Origin {
    /// Returns the origin of a mount of `cluster`, which was read from `path`.
    pub fn new(cluster: &ClusterFile, path: &Path, settings: Vec<String>) -> Result<Self> {
        // A pipe has no path that another process could use.
        let cluster_file = path.canonicalize().unwrap_or_default();
        Ok(Self { authority: authority(cluster)?, cluster_file, settings })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let fields = [&self.authority[..], self.cluster_file.as_os_str().as_bytes()].into_iter();
        Vec::from_iter(fields.chain(self.settings.iter().map(String::as_bytes))).join(&0)
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = bytes.split(|byte| *byte == 0);
        let authority = fields.next()?.to_vec();
        let cluster_file = OsStr::from_bytes(fields.next()?).into();
        let settings = fields.map(|it| String::from_utf8_lossy(it).into_owned()).collect();
        Some(Self { authority, cluster_file, settings })
    }

    fn is_of(&self, cluster: &ClusterFile) -> bool {
        authority(cluster).is_ok_and(|it| it == self.authority)
    }

    fn load(&self) -> Option<ClusterFile> {
        let path = Some(&self.cluster_file).filter(|path| path.is_file())?;
        ClusterFile::load(path).ok().filter(|cluster| self.is_of(cluster))
    }
}

/// A path in a mounted volume, with the origin of its mount.
pub struct MountedPath {
    /// The path as the user wrote it.
    given: PathBuf,
    pub at: Location,
    origin: Option<Origin>,
}

impl MountedPath {
    pub fn find(path: &Path) -> Result<Self> {
        let at = weftfs_fs::locate(path).ok_or_else(|| Error::NotMounted(path.to_owned()))?;
        let origin = at.origin().at(&at.mountpoint)?.and_then(|bytes| Origin::parse(&bytes));
        Ok(Self { given: path.to_owned(), at, origin })
    }

    pub fn is_mountpoint(&self) -> bool {
        self.at.path == self.at.root
    }

    /// Returns `false` if the mount's origin is another cluster.
    pub fn may_be_in(&self, cluster: &ClusterFile) -> bool {
        self.origin.as_ref().is_none_or(|origin| origin.is_of(cluster))
    }

    /// The value that the mount publishes for the setting `name`.
    pub fn setting(&self, name: &str) -> Option<&str> {
        let mut settings = self.origin.as_ref()?.settings.iter();
        settings.find_map(|it| it.strip_prefix(name)?.strip_prefix('='))
    }

    pub async fn connect(&self, cluster: &ClusterArg) -> Result<Client> {
        Ok(Client::connect(&self.cluster_file(cluster)?, COMMAND_TIMEOUT).await?)
    }

    /// The command's cluster file if that is of the mount's cluster, and otherwise the mount's own.
    fn cluster_file(&self, cluster: &ClusterArg) -> Result<ClusterFile> {
        let Some(origin) = &self.origin else { return cluster.load() };
        let given = if cluster.is_named() { Some(cluster.load()?) } else { cluster.load().ok() };
        given.filter(|it| origin.is_of(it)).or_else(|| origin.load()).ok_or_else(|| {
            Error::NoFileOfCluster { path: self.given.clone(), used: origin.cluster_file.clone() }
        })
    }

    /// Returns whether this path's mount shows the volume that `upkeep` has open.
    pub async fn is_in(&self, upkeep: &Upkeep) -> Result<bool> {
        let shown = self.at.mountpoint.metadata().at(&self.at.mountpoint)?;
        let stored = match upkeep.attr(Ino(shown.ino())).await {
            Err(ProxyError::Stale | ProxyError::NotFound) => return Ok(false),
            stored => stored?,
        };
        // Before Linux 6.6 the kernel passes on no birth time. The change time identifies a volume
        // as well, but moves with each new entry, so it is used only for a mount without an origin.
        let changed = Duration::new(shown.ctime().unsigned_abs(), shown.ctime_nsec() as u32);
        let is_same = match shown.created() {
            Ok(born) => born == SystemTime::from(stored.btime),
            Err(_) => {
                self.origin.is_some()
                    || UNIX_EPOCH.checked_add(changed) == Some(stored.ctime.into())
            }
        };
        // A mount of a subdirectory stays with that directory, while its path may pass to another.
        if is_same && self.find_root(upkeep).await? != Some(stored.ino) {
            return Err(Error::RootMoved(self.at.mountpoint.clone()));
        }
        Ok(is_same)
    }

    /// Returns the inode that now has the path which the kernel lists for the mounted directory.
    async fn find_root(&self, upkeep: &Upkeep) -> Result<Option<Ino>> {
        let mut ino = Ino::ROOT;
        for name in &self.at.root {
            ino = match upkeep.lookup(ino, name.as_bytes()).await {
                Err(ProxyError::NotFound | ProxyError::NotDirectory) => return Ok(None),
                found => found?.ino,
            };
        }
        Ok(Some(ino))
    }

    /// Returns `false` if the two mounts' volume names or origins differ.
    pub fn may_share_volume_with(&self, other: &Self) -> bool {
        let origins = self.origin.as_ref().zip(other.origin.as_ref());
        self.at.volume == other.at.volume && origins.is_none_or(|(a, b)| a.authority == b.authority)
    }

    /// Runs `work` on the volume that the path is in, and on no other of that name.
    pub async fn with_volume<T>(
        &self,
        cluster: &ClusterArg,
        work: impl AsyncFnOnce(&Upkeep) -> Result<T>,
    ) -> Result<T> {
        let client = self.connect(cluster).await?;
        let checked = async |upkeep: &Upkeep| match self.is_in(upkeep).await? {
            true => work(upkeep).await,
            false => Err(Error::OtherCluster(self.given.clone())),
        };
        match maintenance::with_volume(&client, &self.at.volume, checked).await {
            Err(Error::NeverMounted(_)) => Err(Error::OtherCluster(self.given.clone())),
            outcome => outcome,
        }
    }
}

/// Returns a function that adds `path` to the proxy's errors about a path.
pub fn about(path: &Path) -> impl Fn(ProxyError) -> Error {
    move |error| match error {
        ProxyError::Exists => Error::Taken(path.to_owned()),
        ProxyError::Loop => Error::WithinSource(path.to_owned()),
        ProxyError::NotFound
        | ProxyError::NotDirectory
        | ProxyError::NameTooLong
        | ProxyError::BadName => {
            Error::Path { path: path.to_owned(), source: std::io::Error::other(error) }
        }
        error => error.into(),
    }
}
