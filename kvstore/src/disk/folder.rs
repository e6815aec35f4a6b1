//! Making, recognising and locking a data folder.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::{RaftLog, create_atomically, room_for_pieces, sync_parent};
use crate::error::At;
use crate::map::ClusterMap;
use crate::platform::disk;
use crate::records::LogRecord;
use crate::wire::DiskReport;
use crate::{ClusterFile, EngineKind, NodeError, NodeId};

/// Covers all in the folder: log records, commands, engine keys and values, and segments.
const FORMAT: i64 = 2;
const IDENTITY: &str = "node.toml";
const MAX_IDENTITY_BYTES: usize = 1 << 20;

type Lock = Box<dyn Send + Sync>;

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
    _lock: Lock,
}

fn fingerprint(cluster: &ClusterFile) -> String {
    blake3::Hash::from(blake3::derive_key("weftfs 1 folder", &cluster.identity.secret)).to_string()
}

fn lock(path: &Path) -> Result<Lock, NodeError> {
    match disk().hold(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(NodeError::NotAFolder(path.to_owned()))
        }
        held => held.at(path)?.ok_or_else(|| NodeError::FolderBusy(path.to_owned())),
    }
}

impl Folder {
    /// Makes the folder if need be, and holds it if it is empty.
    pub fn claim_empty(path: &Path) -> Result<Lock, NodeError> {
        disk().create_folder(path).at(path)?;
        let lock = lock(path)?;
        if disk().list(path).at(path)?.iter().any(|name| name != "lost+found") {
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
        let text = match disk().read(&file, MAX_IDENTITY_BYTES) {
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
        let (_lock, file) = (lock(path)?, path.join(IDENTITY));
        let Identity { node, incarnation, engine, .. } = Self::identity(path, cluster)?;
        let folder = Self { path: path.to_owned(), node, incarnation, engine, _lock };
        // Another engine would start empty, and the node would have forgotten what it promised.
        let is_other = |it: &EngineKind| *it != engine && disk().exists(&path.join(it.to_string()));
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
        let size_bytes = disk().figures(&self.path).at(&self.path)?.size_bytes;
        Ok(DiskReport { id: disk().id(&self.path).at(&self.path)?, free_bytes, size_bytes })
    }
}
