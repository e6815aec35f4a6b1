//! Creating, identifying and locking a data folder, and resetting it after it has lost writes.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::error::At;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::platform::disk;
use weftfs_kv_core::platform::files::{sync_parent, write_whole};
use weftfs_kv_core::wire::DiskReport;
use weftfs_kv_core::{ClusterFile, EngineKind, NodeError, NodeId};

use super::{RaftLog, room_for_pieces};
use crate::marks::Marks;
use crate::progress::ProgressLog;
use crate::raft::LogRecord;

/// The format version of everything in the folder: log records, commands, engine data and segments.
const FORMAT: i64 = 3;
/// This format has no marks file and no engine seals. It is upgraded when the folder is opened.
const PREVIOUS_FORMAT: i64 = 2;
const IDENTITY: &str = "node.toml";
const MAX_TEXT_BYTES: usize = 1 << 20;

type Lock = Box<dyn Send + Sync>;

#[derive(Deserialize)]
struct Identity {
    format: i64,
    node: NodeId,
    incarnation: u64,
    engine: EngineKind,
    cluster: String,
}

impl Identity {
    fn write(&self, folder: &Path) -> Result<(), NodeError> {
        let Self { node: NodeId(node), incarnation, engine, cluster, .. } = self;
        let text = format!(
            "format = {FORMAT}\nnode = {node}\nincarnation = {incarnation}\nengine = \"{engine}\"\ncluster = \"{cluster}\"\n"
        );
        write_whole(&folder.join(IDENTITY), text.as_bytes()).at(folder)
    }
}

/// A data folder that this process has locked, until the value is dropped or the process ends.
pub(crate) struct Folder {
    pub path: PathBuf,
    pub node: NodeId,
    /// A random number that tells this folder from any other that is created for the same node id.
    pub incarnation: u64,
    pub engine: EngineKind,
    _lock: Lock,
}

fn fingerprint(cluster: &ClusterFile) -> String {
    blake3::Hash::from(blake3::derive_key("weftfs 1 folder", &cluster.identity.secret)).to_string()
}

fn ignoring_absence(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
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
    /// Creates the folder if necessary, and locks it. Fails if it is not empty.
    pub fn claim_empty(path: &Path) -> Result<Lock, NodeError> {
        disk().create_folder(path).at(path)?;
        let lock = lock(path)?;
        if disk().list(path).at(path)?.iter().any(|name| name != "lost+found") {
            return Err(NodeError::NotEmpty(path.to_owned()));
        }
        Ok(lock)
    }

    /// Initialises a folder that [`Self::claim_empty`] has locked.
    pub fn create(
        path: &Path,
        cluster: &ClusterFile,
        map: Arc<ClusterMap>,
        node: (NodeId, EngineKind),
    ) -> Result<(), NodeError> {
        // TOML integers are signed 64-bit, and zero means an unknown incarnation.
        let incarnation = rand::random_range(1..=i64::MAX as u64);
        Self::fill(path, cluster, map, node, incarnation)?;
        sync_parent(path).at(path)
    }

    /// Writes the initial files. `node.toml` is last, because its presence means that the rest exist.
    fn fill(
        path: &Path,
        cluster: &ClusterFile,
        map: Arc<ClusterMap>,
        (node, engine): (NodeId, EngineKind),
        incarnation: u64,
    ) -> Result<(), NodeError> {
        RaftLog::create(path, &[LogRecord::Map(map)])?;
        Marks::create(path, Some(0), &ProgressLog::default())?;
        let cluster = fingerprint(cluster);
        Identity { format: FORMAT, node, incarnation, engine, cluster }.write(path)
    }

    /// The node whose folder this is, whether it is running or not.
    pub fn owner(path: &Path, cluster: &ClusterFile) -> Result<NodeId, NodeError> {
        Ok(Self::identity(path, cluster)?.node)
    }

    fn identity(path: &Path, cluster: &ClusterFile) -> Result<Identity, NodeError> {
        let file = path.join(IDENTITY);
        let text = match disk().read(&file, MAX_TEXT_BYTES) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Err(NodeError::NotAFolder(path.to_owned()));
            }
            read => read.at(&file)?,
        };
        let table: toml::Table = toml::from_slice(&text).unwrap_or_default();
        let format = table.get("format").and_then(toml::Value::as_integer);
        if !matches!(format, Some(FORMAT | PREVIOUS_FORMAT)) {
            let found = format.map_or("none".to_owned(), |format| format.to_string());
            return Err(NodeError::UnknownFormat { path: file, found, known: FORMAT.to_string() });
        }
        let identity: Identity = table.try_into().map_err(|_| NodeError::BadIdentity(file))?;
        if identity.cluster != fingerprint(cluster) {
            return Err(NodeError::OtherCluster(path.to_owned()));
        }
        Ok(identity)
    }

    pub fn open(path: &Path, cluster: &ClusterFile) -> Result<Self, NodeError> {
        let (_lock, file) = (lock(path)?, path.join(IDENTITY));
        // A killed process may have renamed a file, and not have made that durable.
        disk().sync_folder(path).at(path)?;
        let identity = Self::identity(path, cluster)?;
        let Identity { node, incarnation, engine, .. } = identity;
        let folder = Self { path: path.to_owned(), node, incarnation, engine, _lock };
        // Another engine would start empty, and the node would have forgotten what it promised.
        let is_other = |it: &EngineKind| *it != engine && disk().exists(&path.join(it.to_string()));
        if let Some(found) = EngineKind::ALL.into_iter().find(is_other) {
            return Err(NodeError::OtherEngine { path: file, found });
        }
        if identity.format == PREVIOUS_FORMAT {
            Marks::create(path, None, &ProgressLog::default())?;
            identity.write(path)?;
        }
        Ok(folder)
    }

    /// The file's name includes the node's id, so that it doesn't apply to the node's successor.
    fn loss_path(&self) -> PathBuf {
        self.path.join(format!("lost.{}", self.node.0))
    }

    /// Why the node must not serve from this folder, if an earlier run has found that.
    pub fn recorded_loss(&self) -> Result<Option<String>, NodeError> {
        match disk().read(&self.loss_path(), MAX_TEXT_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => Ok(Some(String::from_utf8_lossy(&read.at(&self.path)?).trim().to_owned())),
        }
    }

    /// Records the loss so that later runs refuse to serve too. They might not detect it themselves.
    pub fn record_loss(&self, reason: &str) -> Result<(), NodeError> {
        write_whole(&self.loss_path(), format!("{reason}\n").as_bytes()).at(&self.path)
    }

    /// Resets the marks and the progress, so that the next run accepts the folder's contents as complete.
    pub fn accept_loss(&self) -> Result<(), NodeError> {
        let mut progress = Marks::open(&self.path).map(|(_, it)| it).unwrap_or_default();
        progress.forget_runs(now_micros());
        Marks::create(&self.path, Some(0), &progress)?;
        ignoring_absence(disk().remove_file(&self.loss_path())).at(&self.path)?;
        disk().sync_folder(&self.path).at(&self.path)
    }

    /// Fails unless this folder's node may serve under `map`.
    pub fn check_membership(&self, map: &ClusterMap) -> Result<(), NodeError> {
        map.accepts_own_release()?;
        if let Some(successor) = map.node_with(self.next_incarnation()) {
            return Err(NodeError::LostWrites(format!("{successor} is to take its place")));
        }
        map.recognises(self.node, self.incarnation)
    }

    /// The incarnation that the folder gets if it loses writes. It is derived from the current one, so that a
    /// node that is stopped during its replacement finds its successor in the map again.
    pub fn next_incarnation(&self) -> u64 {
        let hash = blake3::derive_key("weftfs 1 successor", &self.incarnation.to_le_bytes());
        (u64::from_le_bytes(std::array::from_fn(|at| hash[at])) >> 1).max(1)
    }

    /// Resets the folder for the new node `successor`. Records are dropped, but segments stay, as each piece
    /// has checksums. The loss must already be recorded, so that the reset is repeated after a crash.
    pub fn start_afresh(
        &mut self,
        cluster: &ClusterFile,
        map: Arc<ClusterMap>,
        successor: NodeId,
    ) -> Result<(), NodeError> {
        for folder in [self.engine_path(), self.path.join("elements")] {
            ignoring_absence(disk().remove_folder(&folder)).at(&folder)?;
        }
        let (loss, incarnation) = (self.loss_path(), self.next_incarnation());
        Self::fill(&self.path, cluster, map, (successor, self.engine), incarnation)?;
        (self.node, self.incarnation) = (successor, incarnation);
        disk().remove_file(&loss).at(&loss)
    }

    pub fn engine_path(&self) -> PathBuf {
        self.path.join(self.engine.to_string())
    }

    pub fn is_held(path: &Path) -> bool {
        matches!(lock(path), Err(NodeError::FolderBusy(_)))
    }

    pub fn disk(&self) -> Result<DiskReport, NodeError> {
        let free_bytes = room_for_pieces(&self.path).at(&self.path)?;
        let size_bytes = disk().figures(&self.path).at(&self.path)?.size_bytes;
        Ok(DiskReport { id: disk().id(&self.path).at(&self.path)?, free_bytes, size_bytes })
    }
}
