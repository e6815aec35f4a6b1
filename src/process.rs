//! What a long-running command needs of its process: a runtime, a log, signals and daemons.
//!
//! A daemon is this program run again with the same arguments. Its parent reads its standard error
//! until that is closed, which the daemon does when it works, and its exit does when it doesn't.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

use crate::cli::{LogFormat, ProcessFlags};
use crate::error::{self, At, Error, Result};

/// Set for a process that was started as a daemon.
const DETACHED: &str = "WEFTFS_DETACHED";
const MAX_WORKERS: usize = 8;

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

pub fn workers() -> Result<tokio::runtime::Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Ok(Builder::new_multi_thread().worker_threads(cores.min(MAX_WORKERS)).enable_all().build()?)
}

/// Lets the process open as many files as its hard limit allows.
pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Completes at SIGTERM, SIGINT or SIGHUP. From this call on they no longer end the process.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // Under nohup it stays ignored.
    let mut hangup = if ignores_hangup() { None } else { Some(signal(SignalKind::hangup())?) };
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
    })
}

fn ignores_hangup() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & 1 != 0)
}

/// Whether a process that is not a child has ended, waiting up to `limit` for that.
pub fn has_ended(pid: u32, limit: Duration) -> bool {
    let start = Instant::now();
    loop {
        // A first thread is a zombie before the others have closed the process's files.
        let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        if stat.rsplit_once(") ").is_none_or(|(_, state)| state.starts_with('Z') && threads <= 1) {
            return true;
        }
        if start.elapsed() >= limit {
            return false;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A daemon that has been started and may not work yet.
pub struct Daemon(Child);

impl Daemon {
    pub fn spawn(arguments: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(arguments).env(DETACHED, "1");
        Ok(Self(
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?,
        ))
    }

    /// Returns once it works, with what it had to say.
    pub fn wait(mut self) -> Result<String> {
        let read = |pipe: Option<&mut dyn std::io::Read>| {
            pipe.and_then(|pipe| std::io::read_to_string(pipe).ok()).unwrap_or_default()
        };
        let complaints = read(self.0.stderr.as_mut().map(|pipe| pipe as _));
        let report = read(self.0.stdout.as_mut().map(|pipe| pipe as _));
        if !report.is_empty() {
            let _ = std::io::stderr().write_all(complaints.as_bytes());
            return Ok(report.trim_end().to_owned());
        }
        let status = self.0.wait()?;
        Err(Error::Background(match complaints.lines().last() {
            Some(line) => line.trim_start_matches(error::PREFIX).to_owned(),
            None => format!("the background process ended at its start ({status}); try again"),
        }))
    }
}

/// This process, as one that serves.
pub struct Server {
    is_detached: bool,
    log: Option<File>,
    pid_files: Vec<PathBuf>,
}

impl Server {
    /// `None` if the work was handed to a daemon, which now works.
    pub fn start(flags: &ProcessFlags, level: Level) -> Result<Option<Self>> {
        let is_detached = flags.daemon && std::env::var_os(DETACHED).is_some();
        if flags.daemon && !is_detached {
            crate::say(Daemon::spawn(std::env::args_os().skip(1))?.wait()?);
            return Ok(None);
        }
        if is_detached {
            rustix::process::setsid().map_err(std::io::Error::from)?;
        }
        let append = |path: &PathBuf| File::options().append(true).create(true).open(path).at(path);
        let log = flags.log_file.as_ref().map(append).transpose()?;
        let subscriber = tracing_subscriber::fmt().with_max_level(level).with_target(false);
        let writer = match &log {
            Some(log) => BoxMakeWriter::new(log.try_clone()?),
            None => BoxMakeWriter::new(std::io::stderr),
        };
        let subscriber = subscriber.log_internal_errors(false).with_writer(writer);
        match flags.log_format {
            LogFormat::Text => subscriber.init(),
            LogFormat::Json => subscriber.json().flatten_event(true).init(),
        }
        Ok(Some(Self { is_detached, log, pid_files: Vec::new() }))
    }

    /// The file is removed when the server is dropped.
    pub fn write_pid(&mut self, path: &Path) -> Result<()> {
        fs::write(path, format!("{}\n", std::process::id())).at(path)?;
        self.pid_files.push(std::path::absolute(path).at(path)?);
        Ok(())
    }

    /// Says that it works. A daemon then lets go of its parent and of its directory.
    pub fn ready(&self, report: impl std::fmt::Display) {
        crate::say(report);
        if self.is_detached
            && let Ok(null) = File::options().write(true).open("/dev/null")
        {
            let _ = std::env::set_current_dir("/");
            let _ = rustix::stdio::dup2_stdout(&null);
            let _ = rustix::stdio::dup2_stderr(self.log.as_ref().unwrap_or(&null));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let own = format!("{}\n", std::process::id());
        for path in &self.pid_files {
            // A successor may have written it by now.
            if fs::read_to_string(path).is_ok_and(|pid| pid == own) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
