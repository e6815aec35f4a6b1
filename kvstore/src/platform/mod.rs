//! The disk, the network and the threads, as a simulator can replace them.
//!
//! A process that has not called [`simulate`] has the real ones. Clocks and randomness are not
//! here: a simulator must replace those of every crate, and so does that below the standard library.
//! The module is public for the simulator, and is not a stable interface.

mod disk;
mod socket;
mod threads;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::OnceLock;

use futures_util::future::{BoxFuture, LocalBoxFuture};

pub(crate) use self::disk::disk;
pub use self::disk::{Disk, Figures, File, Opening};
pub(crate) use self::socket::Listening;
pub use self::socket::{Acceptor, Simulated, Socket};
pub(crate) use self::threads::{Jobs, Thread, blocking, executor, worker};
use crate::NodeError;
pub use crate::engine::OrderedMap;

/// Runs many processes on one thread, and answers each call for the one that is running.
pub trait Simulator: Sync {
    /// In place of the filesystem.
    fn disk(&self) -> &dyn Disk;

    /// In place of the engines that are on disk.
    fn engine(&self, path: &Path) -> Result<Box<dyn OrderedMap>, NodeError>;

    /// Completes when a thread that began to use the disk now would have finished.
    fn disk_delay(&self) -> BoxFuture<'static, ()>;

    /// In place of the size at which the Raft log is rewritten, which a short run never reaches.
    fn checkpoint_bytes(&self) -> usize;

    /// Whether the running process keeps to the wire version and feature level of release 0.1.0.
    fn acts_as_first_release(&self) -> bool {
        false
    }

    /// In place of a TCP connection.
    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Simulated>>;

    /// In place of a TCP listener.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>>;

    /// In place of a thread with a runtime of its own.
    fn spawn(&self, task: LocalBoxFuture<'static, ()>);
}

static SIMULATOR: OnceLock<&dyn Simulator> = OnceLock::new();

/// Replaces the platform for the rest of the process's life. Returns false if that has been done.
pub fn simulate(simulator: &'static dyn Simulator) -> bool {
    SIMULATOR.set(simulator).is_ok()
}

pub(crate) fn simulator() -> Option<&'static dyn Simulator> {
    SIMULATOR.get().copied()
}
