//! Making, recognising and locking a data folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::{RaftLog, create_atomically, disk_bytes, room_for_pieces, sync_parent};
use crate::error::At;
use crate::map::ClusterMap;
use crate::records::LogRecord;
use crate::wire::DiskReport;
use crate::{ClusterFile, EngineKind, NodeError, NodeId};

/// Covers all in the folder: log records, commands, engine keys and values, and segments.
const FORMAT: i64 = 2;
const IDENTITY: &str = "node.toml";

#[derive(Deserialize)]
struct Identity {
    node: NodeId,
    incarnation: u64,
    engine: EngineKind,
    cluster: String,
}

/// A data folder that this process holds, until the value is dropped or the process ends.
pub(crate) struct Folder {
    pub path: PathBuf,
    pub node: NodeId,
    /// Random, and so that of no other folder that is made for this id.
    pub incarnation: u64,
    pub engine: EngineKind,
    lock: File,
}

fn fingerprint(cluster: &ClusterFile) -> String {
    blake3::Hash::from(blake3::derive_key("weftfs 1 folder", &cluster.identity.secret)).to_string()
}

fn lock(path: &Path) -> Result<File, NodeError> {
    let folder = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Err(NodeError::NotAFolder(path.to_owned()));
        }
        opened => opened.at(path)?,
    };
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => Err(NodeError::FolderBusy(path.to_owned())),
        Err(TryLockError::Error(error)) => Err(error).at(path),
    }
}

impl Folder {
    /// Makes the folder if need be, and holds it if it is empty.
    pub fn claim_empty(path: &Path) -> Result<File, NodeError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).at(path)?;
        let lock = lock(path)?;
        if fs::read_dir(path).at(path)?.flatten().any(|entry| entry.file_name() != "lost+found") {
            return Err(NodeError::NotEmpty(path.to_owned()));
        }
        Ok(lock)
    }

    /// Fills a folder that [`Self::claim_empty`] holds.
    pub fn create(
        path: &Path,
        cluster: &ClusterFile,
        map: Arc<ClusterMap>,
        (node, engine): (NodeId, EngineKind),
    ) -> Result<(), NodeError> {
        RaftLog::create(path, &[LogRecord::Map(map)])?;
        // TOML has no larger numbers, and zero stands for unknown.
        let incarnation = rand::random_range(1..=i64::MAX);
        let text = format!(
            "format = {FORMAT}\nnode = {}\nincarnation = {incarnation}\nengine = \"{engine}\"\ncluster = \"{}\"\n",
            node.0,
            fingerprint(cluster)
        );
        create_atomically(&path.join(IDENTITY), text.as_bytes())
            .and_then(|()| sync_parent(path))
            .at(path)
    }

    /// The node whose folder this is, whether it is running or not.
    pub fn owner(path: &Path, cluster: &ClusterFile) -> Result<NodeId, NodeError> {
        Ok(Self::identity(path, cluster)?.node)
    }

    fn identity(path: &Path, cluster: &ClusterFile) -> Result<Identity, NodeError> {
        let file = path.join(IDENTITY);
        let text = match fs::read(&file) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Err(NodeError::NotAFolder(path.to_owned()));
            }
            read => read.at(&file)?,
        };
        let table: toml::Table = toml::from_slice(&text).unwrap_or_default();
        let format = table.get("format").and_then(toml::Value::as_integer);
        if format != Some(FORMAT) {
            let found = format.map_or("none".to_owned(), |format| format.to_string());
            return Err(NodeError::UnknownFormat { path: file, found, known: FORMAT.to_string() });
        }
        let identity: Identity =
            table.try_into().map_err(|_| NodeError::Damaged(format!("{file:?}")))?;
        if identity.cluster != fingerprint(cluster) {
            return Err(NodeError::OtherCluster(path.to_owned()));
        }
        Ok(identity)
    }

    pub fn open(path: &Path, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let (lock, file) = (lock(path)?, path.join(IDENTITY));
        let Identity { node, incarnation, engine, .. } = Self::identity(path, cluster)?;
        let folder = Self { path: path.to_owned(), node, incarnation, engine, lock };
        // Another engine would start empty, and the node would have forgotten what it promised.
        let is_other = |it: &EngineKind| *it != engine && path.join(it.to_string()).exists();
        match EngineKind::ALL.into_iter().find(is_other) {
            Some(found) => Err(NodeError::OtherEngine { path: file, found }),
            None => Ok(folder),
        }
    }

    pub fn engine_path(&self) -> PathBuf {
        self.path.join(self.engine.to_string())
    }

    /// Whether some process holds the folder at `path`.
    pub fn is_held(path: &Path) -> bool {
        matches!(lock(path), Err(NodeError::FolderBusy(_)))
    }

    pub fn disk(&self) -> Result<DiskReport, NodeError> {
        let free_bytes = room_for_pieces(&self.path).at(&self.path)?;
        let device = self.lock.metadata().at(&self.path)?.dev();
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let id = u64::from(crc32fast::hash(&boot)) << 32 ^ device;
        Ok(DiskReport { id, free_bytes, size_bytes: disk_bytes(&self.path).at(&self.path)? })
    }
}
