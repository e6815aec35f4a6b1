//! The disk, the network and the threads, behind interfaces that a simulator can replace.
//!
//! A process that has not called [`simulate`] has the real ones. Clocks and randomness are not here: a
//! simulator must replace those for every crate, and so does it below the standard library. The module is
//! public for the simulator, and is not a stable interface.

mod disk;
pub mod files;
mod socket;
mod threads;

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

use futures_util::future::{BoxFuture, LocalBoxFuture};

pub use self::disk::{Disk, Figures, File, Opening, disk};
pub use self::socket::{Acceptor, Simulated, Socket};
pub use self::threads::{Jobs, Thread, blocking, executor, worker};
use crate::NodeError;

/// Runs many simulated processes on one thread. Each call acts for the process that is running.
pub trait Simulator: Sync {
    /// The simulated filesystem.
    fn disk(&self) -> &dyn Disk;

    /// Opens the simulated replacement for an on-disk engine.
    fn engine(&self, path: &Path) -> Result<Box<dyn OrderedMap>, NodeError>;

    /// Completes after the simulated latency of disk work that starts now.
    fn disk_delay(&self) -> BoxFuture<'static, ()>;

    /// The size at which the Raft log is rewritten. A short run would never reach the real one.
    fn checkpoint_bytes(&self) -> usize;

    /// Whether the running process keeps to the wire version and feature level of release 0.1.0.
    fn acts_as_first_release(&self) -> bool {
        false
    }

    /// Opens a simulated connection.
    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Simulated>>;

    /// Opens a simulated listener.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>>;

    /// Runs `task`, which would otherwise have a thread and a runtime of its own.
    fn spawn(&self, task: LocalBoxFuture<'static, ()>);
}

static SIMULATOR: OnceLock<&dyn Simulator> = OnceLock::new();

/// Replaces the platform for the rest of the process. Returns false if it was already replaced.
pub fn simulate(simulator: &'static dyn Simulator) -> bool {
    SIMULATOR.set(simulator).is_ok()
}

pub fn simulator() -> Option<&'static dyn Simulator> {
    SIMULATOR.get().copied()
}

/// A key and its value.
pub type Pair = (Vec<u8>, Vec<u8>);

/// A key-value map without snapshots, from which a node builds a record engine.
///
/// The only call that can be concurrent with a `write` is `sync`.
pub trait OrderedMap: Send + Sync + 'static {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError>;

    /// The first `limit` pairs in `range`, which must not be empty.
    fn page(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, NodeError>;

    /// Sets or deletes keys, atomically. Writes reach the disk in order.
    fn write(&self, changes: Vec<(Vec<u8>, Option<Vec<u8>>)>) -> Result<(), NodeError>;

    /// Returns once all earlier writes are on disk.
    fn sync(&self) -> Result<(), NodeError>;
}
