//! What a command needs of its own process: a runtime, signals, and running as a server.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;
use weftfs_supervisor::{Daemon, Launcher};

use crate::args::ProcessFlags;
use crate::error::{At, Result};
use crate::log::LogFile;
use crate::output::say;

const MAX_WORKERS: usize = 8;
/// The kernel may send SIGHUP a moment before it takes the terminal away.
const HANGUP_PAUSE: Duration = Duration::from_millis(100);

/// It is set in a server that is a daemon or has a log file.
static ROTATION: OnceLock<Rotation> = OnceLock::new();

/// What a server needs to take SIGHUP for a request to reopen its log.
struct Rotation {
    log: Option<Arc<LogFile>>,
    /// Whether it runs in the foreground of a terminal, and not under nohup.
    ends_with_terminal: bool,
}

/// Runs `work` on this thread, and doesn't wait for the tasks that it leaves behind.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    run_to_end(Builder::new_current_thread().enable_all().build()?, work)
}

pub fn workers() -> Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Ok(Builder::new_multi_thread().worker_threads(cores.min(MAX_WORKERS)).enable_all().build()?)
}

/// Like [`block_on`], on a runtime with a thread for each core.
pub fn block_on_workers<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    run_to_end(workers()?, work)
}

fn run_to_end<T>(runtime: Runtime, work: impl Future<Output = T>) -> T {
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Returns a future that completes at SIGTERM, SIGINT or a SIGHUP that means to stop. From this call
/// on, those signals no longer end the process.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // Under nohup, SIGHUP stays ignored.
    let is_heard = ROTATION.get().is_some() || !ignores_hangup();
    let mut hangups = is_heard.then(|| signal(SignalKind::hangup())).transpose()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            Some(()) = async { final_hangup(hangups.as_mut()?).await } => {}
        }
    })
}

/// Reopens the log at each SIGHUP, until one means that the process is to stop.
async fn final_hangup(hangups: &mut Signal) -> Option<()> {
    loop {
        hangups.recv().await?;
        let Some(Rotation { log, ends_with_terminal }) = ROTATION.get() else { return Some(()) };
        if let Some(log) = log {
            log.reopen();
        }
        if *ends_with_terminal {
            tokio::time::sleep(HANGUP_PAUSE).await;
            if !has_terminal() {
                return Some(());
            }
        }
    }
}

fn has_terminal() -> bool {
    File::open("/dev/tty").is_ok()
}

fn ignores_hangup() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & 1 != 0)
}

/// While this lives, a signal to stop raises `flag` instead of ending the process.
pub struct Interrupt {
    pub flag: Arc<AtomicBool>,
    _runtime: Runtime,
}

impl Interrupt {
    pub fn watch() -> Result<Self> {
        let (runtime, flag) = (workers()?, Arc::new(AtomicBool::new(false)));
        let (stop, raised) = (runtime.block_on(async { stop_signal() })?, flag.clone());
        runtime.spawn(async move {
            stop.await;
            raised.store(true, Ordering::Relaxed);
        });
        Ok(Self { flag, _runtime: runtime })
    }
}

/// This process as a long-running server, with its log and its pid files.
pub struct Server {
    is_detached: bool,
    log: Option<Arc<LogFile>>,
    pid_files: Vec<PathBuf>,
}

impl Server {
    /// Starts the log, whose default is `level`. With `--daemon`, it instead runs this program
    /// again in the background, and returns `None` once that is ready.
    pub fn start(flags: &ProcessFlags, level: LevelFilter) -> Result<Option<Self>> {
        let is_detached = flags.daemon && Daemon::is_this_process();
        if flags.daemon && !is_detached {
            let mut again = Launcher::current()?.command(std::env::args_os().skip(1));
            say(Daemon::spawn(&mut again)?.wait()?);
            return Ok(None);
        }
        let open = |path: &PathBuf| LogFile::open(path).map(Arc::new).at(path);
        let log = flags.log_file.as_ref().map(open).transpose()?;
        let format = flags.log_format.unwrap_or_default();
        crate::log::init(log.clone(), format, level, &flags.log_level);
        if is_detached || log.is_some() {
            let ends_with_terminal = !is_detached && has_terminal() && !ignores_hangup();
            ROTATION.get_or_init(|| Rotation { log: log.clone(), ends_with_terminal });
        }
        Ok(Some(Self { is_detached, log, pid_files: Vec::new() }))
    }

    /// Writes a pid file, which is removed when the server is dropped.
    pub fn write_pid(&mut self, path: &Path) -> Result<()> {
        fs::write(path, format!("{}\n", std::process::id())).at(path)?;
        self.pid_files.push(std::path::absolute(path).at(path)?);
        Ok(())
    }

    /// Prints the line that says that the server is ready. A daemon's parent then returns.
    pub fn ready(&self, report: impl std::fmt::Display) {
        say(report);
        if self.is_detached {
            Daemon::release_parent(self.log.as_ref().map(|log| log.file()).as_deref());
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let own = format!("{}\n", std::process::id());
        for path in &self.pid_files {
            // A newer process may have overwritten the file by now.
            if fs::read_to_string(path).is_ok_and(|pid| pid == own) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
