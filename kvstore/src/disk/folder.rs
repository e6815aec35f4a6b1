//! Making, recognising and locking a data folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{RaftLog, create_atomically, room_for_pieces, sync_parent};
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
    engine: EngineKind,
    cluster: String,
}

/// A data folder that this process holds, until the value is dropped or the process ends.
pub(crate) struct Folder {
    pub path: PathBuf,
    pub node: NodeId,
    pub engine: EngineKind,
    lock: File,
}

fn fingerprint(cluster: &ClusterFile) -> String {
    blake3::Hash::from(blake3::derive_key("weftfs 1 folder", &cluster.secret)).to_string()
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
    pub fn create(
        path: &Path,
        cluster: &ClusterFile,
        node: NodeId,
        engine: EngineKind,
    ) -> Result<(), NodeError> {
        if !cluster.nodes().contains_key(&node) {
            return Err(NodeError::NotListed(node));
        }
        let map = ClusterMap::founding(cluster.nodes().clone(), cluster.engines.clone());
        map.admits(node, engine)?;
        DirBuilder::new().recursive(true).mode(0o700).create(path).at(path)?;
        let _lock = lock(path)?;
        if fs::read_dir(path).at(path)?.flatten().any(|entry| entry.file_name() != "lost+found") {
            return Err(NodeError::NotEmpty(path.to_owned()));
        }
        RaftLog::create(path, &[LogRecord::Map(map.into())])?;
        let text = format!(
            "format = {FORMAT}\nnode = {}\nengine = \"{engine}\"\ncluster = \"{}\"\n",
            node.0,
            fingerprint(cluster)
        );
        create_atomically(&path.join(IDENTITY), text.as_bytes())
            .and_then(|()| sync_parent(path))
            .at(path)
    }

    pub fn open(path: &Path, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let lock = lock(path)?;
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
        let Identity { node, engine, .. } = identity;
        let folder = Self { path: path.to_owned(), node, engine, lock };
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
        Ok(DiskReport { id, free_bytes })
    }
}
