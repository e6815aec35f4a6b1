//! The command lines of `weftfs` processes, and both ends of starting one as a daemon.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::error::Error;

/// The start of the line that a failing `weftfs` prints.
pub const ERROR_PREFIX: &str = "weftfs: ";
/// The environment variable that tells a process that it was started as a daemon.
const DETACHED: &str = "WEFTFS_DETACHED";

/// Builds commands that run one `weftfs` executable.
pub struct Launcher(pub PathBuf);

impl Launcher {
    /// Returns a launcher of the running executable.
    pub fn current() -> Result<Self, Error> {
        Ok(Self(std::env::current_exe()?))
    }

    /// Returns the command `weftfs ARGUMENTS`.
    pub fn command(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(&self.0);
        command.args(arguments);
        command
    }

    /// Returns the command that runs the node whose data is in `folder`.
    pub(crate) fn node(&self, folder: &Path, cluster_file: &Path) -> Command {
        let mut command = self.command(["node", "run", "--cluster"]);
        command.args([cluster_file, folder]);
        command
    }
}

/// Extracts the error message from a failed process's standard error.
pub(crate) fn failure_reason(stderr: &str) -> Option<String> {
    Some(stderr.lines().last()?.trim_start_matches(ERROR_PREFIX).to_owned())
}

/// A background server that has been started and may not be ready yet.
///
/// The parent reads the daemon's standard error until it is closed. The daemon closes it with
/// [`Daemon::release_parent`] once it is ready, or by exiting if it fails.
pub struct Daemon(Child);

impl Daemon {
    /// Starts `command`, whose arguments must include `--daemon`.
    pub fn spawn(command: &mut Command) -> Result<Self, Error> {
        command.env(DETACHED, "1").stdin(Stdio::null());
        Ok(Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?))
    }

    /// Waits until the daemon is ready, passes on its warnings, and returns its standard output.
    pub fn wait(mut self) -> Result<String, Error> {
        fn read(pipe: Option<impl Read>) -> String {
            pipe.and_then(|pipe| io::read_to_string(pipe).ok()).unwrap_or_default()
        }
        let (stderr, stdout) = (read(self.0.stderr.take()), read(self.0.stdout.take()));
        if !stdout.is_empty() {
            let _ = io::stderr().write_all(stderr.as_bytes());
            return Ok(stdout.trim_end().to_owned());
        }
        let status = self.0.wait()?;
        let silent = || format!("the background process ended at its start ({status}); try again");
        let reason = failure_reason(&stderr).unwrap_or_else(silent);
        Err(Error::Failed { name: "daemon".to_owned(), reason })
    }

    /// Returns whether this process was started by [`Daemon::spawn`].
    pub fn is_this_process() -> bool {
        std::env::var_os(DETACHED).is_some()
    }

    /// Lets the parent of this process return from [`Daemon::wait`]. Standard error then goes to
    /// `log`, and the working directory becomes `/` so that it keeps no filesystem busy.
    ///
    /// Only now does the process get a session of its own. While autofs waits for a mount, it blocks
    /// every process that touches the mountpoint, except those in the automounter's process group.
    pub fn release_parent(log: Option<&File>) {
        // This fails only for the leader of a process group, which `spawn` doesn't make it.
        let _ = rustix::process::setsid();
        if let Ok(null) = File::options().write(true).open("/dev/null") {
            let _ = std::env::set_current_dir("/");
            let _ = rustix::stdio::dup2_stdout(&null);
            let _ = rustix::stdio::dup2_stderr(log.unwrap_or(&null));
        }
    }
}
