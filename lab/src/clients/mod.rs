//! The clients that use mounts in a comparison or a fault run, and what they share: interruptible
//! waits, and file calls that hide no error.

pub(crate) mod converge;
pub(crate) mod recorder;
pub(crate) mod register;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::error::{Error, Result};
use crate::{Level, Side};

/// How long a call may take, or one mount to see the other's change, while there is no partition.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
/// The size of each `read` and `write`, as in `cp` and `cat`.
pub(crate) const CALL_BYTES: usize = 128 << 10;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// One directory, as each side's mount shows it.
#[derive(Clone)]
pub(crate) struct SharedDir {
    pub level: Level,
    pub paths: [PathBuf; 2],
}

impl SharedDir {
    pub fn at(&self, side: Side) -> &Path {
        &self.paths[side as usize]
    }
}

/// A run's interrupt flag and random seed. Every wait goes through it, and so ends at an interrupt.
#[derive(Clone, Copy)]
pub(crate) struct Control<'a> {
    pub interrupted: &'a AtomicBool,
    pub seed: u64,
}

impl Control<'_> {
    pub fn check_interrupt(&self) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Returns a generator whose numbers depend on the run's seed and on `stream`.
    pub fn rng(&self, stream: u64) -> SmallRng {
        SmallRng::seed_from_u64(self.seed ^ stream.rotate_right(16))
    }

    pub fn sleep_until(&self, due: Instant) -> Result<()> {
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            self.check_interrupt()?;
            std::thread::sleep(left.min(LONGEST_PAUSE));
        }
        self.check_interrupt()
    }

    /// Polls until `holds`, and returns `false` if that takes longer than [`WAIT_TIMEOUT`].
    pub fn wait(&self, mut holds: impl FnMut() -> bool) -> Result<bool> {
        let start = Instant::now();
        while !holds() {
            if start.elapsed() > WAIT_TIMEOUT {
                return Ok(false);
            }
            self.sleep_until(Instant::now() + (start.elapsed() / 2).min(LONGEST_PAUSE))?;
        }
        Ok(true)
    }

    /// Waits until a file that was written through the other mount shows with its length.
    pub fn wait_for(&self, path: &Path, len: usize) -> Result<()> {
        let is_there = || fs::metadata(path).is_ok_and(|it| it.is_dir() || it.len() == len as u64);
        if self.wait(is_there)? { Ok(()) } else { Err(Error::NeverSeen(path.to_owned())) }
    }

    /// Makes a directory with `files`, and waits until both mounts show them. It is at the top
    /// level, because each component of a path costs reads of the cluster.
    pub fn directory(
        &self,
        top: &SharedDir,
        name: &str,
        files: &[(&str, &[u8])],
    ) -> Result<SharedDir> {
        let paths =
            top.paths.each_ref().map(|top_path| top_path.join(format!("{name}-{}", top.level)));
        self.make_directory(&paths, files).map(|()| SharedDir { level: top.level, paths })
    }

    /// Makes a directory with `files` at the first of `paths`, and waits for the others to show it.
    pub fn make_directory(&self, paths: &[PathBuf], files: &[(&str, &[u8])]) -> Result<()> {
        let Some((here, others)) = paths.split_first() else { return Ok(()) };
        fs::create_dir(here).on_mount(here)?;
        for (name, content) in files {
            store(&here.join(name), content).on_mount(here)?;
        }
        for there in others {
            self.wait_for(there, 0)?;
            for (name, content) in files {
                self.wait_for(&there.join(name), content.len())?;
            }
        }
        Ok(())
    }
}

/// Runs `work` for each item on a thread of its own.
pub(crate) fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let work = &work;
        let spawn = |item| std::thread::Builder::new().spawn_scoped(scope, move || work(item));
        let threads: Vec<_> = items.into_iter().map(spawn).collect();
        let join = |thread: io::Result<std::thread::ScopedJoinHandle<'_, _>>| {
            let joined = thread.map_err(Error::System)?.join();
            joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        threads.into_iter().map(join).collect()
    })
}

/// Closes a file. Dropping it would hide the error of the commit that close-to-open makes then.
pub(crate) fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Creates, writes and closes a file.
pub(crate) fn store(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    content.chunks(CALL_BYTES).try_for_each(|chunk| file.write_all(chunk))?;
    close(file)
}

/// Adds the path to the error of a call on a mount that should not have failed.
pub(crate) trait OnMount<T> {
    fn on_mount(self, path: &Path) -> Result<T>;
}

impl<T> OnMount<T> for io::Result<T> {
    fn on_mount(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Mounted { path: path.to_owned(), source })
    }
}
