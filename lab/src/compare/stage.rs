//! What every experiment needs: mounts of each level, taking turns, waiting, and a way to be stopped.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::Plan;
use crate::error::{Error, Result};
use crate::{Level, Side, Testbed};

/// How long a call may take, or one mount to see what the other did, while the network is whole.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
/// The size of a `write`. It is that of `cp` and `cat`.
pub(crate) const CALL_BYTES: usize = 128 << 10;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Before a partition, for what is under way to reach every replica.
const CALM: Duration = Duration::from_millis(500);

pub(super) struct Stage<'a> {
    pub plan: &'a Plan,
    pub testbed: &'a Testbed,
    pub interrupted: &'a AtomicBool,
    /// Is told the share of the experiment that is done, and what comes next.
    pub progress: &'a (dyn Fn(f64, &str) + Sync),
}

/// One directory, as each side's mount shows it.
#[derive(Clone)]
pub(super) struct Shared {
    pub level: Level,
    pub paths: [PathBuf; 2],
}

impl Shared {
    pub fn at(&self, side: Side) -> &Path {
        &self.paths[side as usize]
    }
}

impl Stage<'_> {
    pub fn go_on(&self) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub fn announce(&self, done: usize, of: usize, next: &str) -> Result<()> {
        (self.progress)(done as f64 / of as f64, next);
        self.go_on()
    }

    /// Each `stream` has numbers of its own.
    pub fn rng(&self, stream: u64) -> SmallRng {
        SmallRng::seed_from_u64(self.plan.seed ^ stream.rotate_right(16))
    }

    pub fn sleep_until(&self, due: Instant) -> Result<()> {
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            self.go_on()?;
            std::thread::sleep(left.min(LONGEST_PAUSE));
        }
        self.go_on()
    }

    /// Whether it came about within [`PATIENCE`].
    pub fn wait(&self, mut holds: impl FnMut() -> bool) -> Result<bool> {
        let start = Instant::now();
        while !holds() {
            if start.elapsed() > PATIENCE {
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

    /// Gives each of `count` a turn in every round, so that a slow spell falls on them all. There is
    /// one round, and up to `most` as long as another fits in `budget`.
    pub fn take_turns(
        &self,
        count: usize,
        most: usize,
        budget: Duration,
        mut turn: impl FnMut(usize, usize) -> Result<()>,
    ) -> Result<()> {
        let start = Instant::now();
        for round in 0..most {
            if round > 0 && start.elapsed().mul_f64(1.0 + 1.0 / round as f64) > budget {
                break;
            }
            for position in 0..count {
                self.go_on()?;
                turn((position + round) % count, round)?;
            }
        }
        Ok(())
    }

    /// Runs `work` on the top directories of new mounts of each level, one on each side.
    pub fn mounted<T>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&[Shared]) -> Result<T>,
    ) -> Result<T> {
        let pair = |&level: &Level| {
            self.go_on()?;
            let mount =
                |side| self.testbed.mount(level.model.name(), side, level.close_to_open, timeout);
            Ok(Shared { level, paths: [mount(Side::A)?, mount(Side::B)?] })
        };
        let tops = self.plan.levels.iter().map(pair).collect::<Result<Vec<_>>>()?;
        let outcome = work(&tops)?;
        self.unmount(tops.iter().flat_map(|top| &top.paths)).map(|()| outcome)
    }

    pub fn unmount<'a>(&self, mountpoints: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
        self.testbed.check()?;
        // It complains of the writes that failed in a partition, and ends the mount all the same.
        mountpoints.for_each(|path| drop(self.testbed.unmount(path)));
        Ok(())
    }

    /// A new directory with these files, once both mounts show them. It lies at the top, because
    /// each component of a path costs reads of the cluster.
    pub fn directory(&self, top: &Shared, name: &str, files: &[(&str, &[u8])]) -> Result<Shared> {
        let paths =
            top.paths.each_ref().map(|top_path| top_path.join(format!("{name}-{}", top.level)));
        let [here, there] = &paths;
        fs::create_dir(here).on_mount(here)?;
        for (name, content) in files {
            store(&here.join(name), content).on_mount(here)?;
        }
        self.wait_for(there, 0)?;
        files
            .iter()
            .try_for_each(|(name, content)| self.wait_for(&there.join(name), content.len()))?;
        Ok(Shared { level: top.level, paths })
    }

    /// Cuts off side B with m nodes, so that side A keeps every majority. Returns when it did so.
    pub fn cut(&self) -> Result<Instant> {
        self.testbed.wait_healthy()?;
        self.sleep_until(Instant::now() + CALM + 4 * self.plan.hop())?;
        self.testbed.cut(self.plan.code.m());
        Ok(Instant::now())
    }

    /// Heals the cut that was made at `cut` once it has lasted its time, or at an interrupt.
    pub fn heal(&self, cut: Instant) -> Instant {
        let (_, healed) = (self.sleep_until(cut + self.plan.partition_length()), Instant::now());
        self.testbed.heal();
        healed
    }
}

/// Each on a thread of its own.
pub(super) fn in_parallel<I: Send, T: Send>(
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

/// Dropping a file hides the error of its close, and with close-to-open that is the commit's.
pub(super) fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Creates, writes and closes a file.
pub(super) fn store(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    content.chunks(CALL_BYTES).try_for_each(|chunk| file.write_all(chunk))?;
    close(file)
}

/// For a call on a mount that has no reason to fail.
pub(super) trait OnMount<T> {
    fn on_mount(self, path: &Path) -> Result<T>;
}

impl<T> OnMount<T> for io::Result<T> {
    fn on_mount(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Mounted { path: path.to_owned(), source })
    }
}
