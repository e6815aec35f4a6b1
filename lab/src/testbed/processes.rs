//! The processes of a testbed and its folder, which go away however their owner ends.
//!
//! A destructor doesn't run after a signal or an abort. So the cleaning is left to a shell that
//! waits for its standard input to close. It leads a process group that the others join, which also
//! keeps a Ctrl-C at the terminal from reaching them before their owner has stopped measuring.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use crate::error::{Error, Result};

/// The folder of the mountpoints.
pub(crate) const MOUNTS: &str = "mounts";

const POLL_PAUSE: Duration = Duration::from_millis(25);

/// Takes the executable, the folder and [`MOUNTS`]. SIGUSR1 ends a process that has no use for it,
/// and one that is stopped once it goes on.
const JANITOR: &str = r#"
trap '' USR1 HUP
read -r _
kill -USR1 0
kill -CONT 0
for try in 1 2 3; do
    for mount in "$2/$3"/*; do "$1" umount --lazy "$mount"; done
    rm -rf "$2" && break
    sleep 1
done
"#;

pub(crate) struct Processes {
    executable: PathBuf,
    pub folder: PathBuf,
    janitor: Child,
    /// Each with its name.
    running: Mutex<Vec<(String, Child)>>,
}

impl Processes {
    /// Makes a private folder within `parent`.
    pub fn new(executable: &Path, parent: &Path) -> Result<Self> {
        let unusable = |source| Error::Folder { path: parent.to_owned(), source };
        let executable = std::path::absolute(executable).map_err(Error::System)?;
        let parent = parent.canonicalize().map_err(unusable)?;
        let folder = tempfile::Builder::new().prefix("weftfs-lab-").tempdir_in(parent);
        let folder = folder.map_err(unusable)?;
        fs::create_dir(folder.path().join(MOUNTS)).map_err(unusable)?;
        let mut shell = Command::new("sh");
        shell.args(["-c", JANITOR, "sh"]).arg(&executable).arg(folder.path()).arg(MOUNTS);
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let janitor = shell.spawn().map_err(Error::System)?;
        Ok(Self { executable, folder: folder.keep(), janitor, running: Mutex::default() })
    }

    fn log(&self, name: &str) -> PathBuf {
        self.folder.join(format!("{name}.log"))
    }

    fn open_log(&self, name: &str) -> Result<File> {
        File::options().append(true).create(true).open(self.log(name)).map_err(Error::System)
    }

    fn last_line(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.log(name)).ok()?.lines().last().map(str::to_owned)
    }

    fn command(&self, name: &str, arguments: &[&OsStr]) -> Result<Command> {
        let mut command = Command::new(&self.executable);
        command.args(arguments).process_group(self.janitor.id().cast_signed());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(self.open_log(name)?);
        Ok(command)
    }

    fn failure(&self, name: &str) -> Error {
        let line =
            self.last_line(name).unwrap_or_else(|| "it left no reason; try again".to_owned());
        Error::Process { name: name.to_owned(), reason: line.replacen("weftfs: ", "", 1) }
    }

    /// Starts a `weftfs` that serves, and returns once it has said so.
    pub fn start(&self, name: &str, arguments: &[&OsStr]) -> Result<()> {
        let mut child = self.command(name, arguments)?.spawn().map_err(Error::System)?;
        let output = child.stdout.take();
        self.running.lock().push((name.to_owned(), child));
        let line = output.and_then(|output| BufReader::new(output).lines().next());
        if let Some(Ok(_)) = line { Ok(()) } else { Err(self.failure(name)) }
    }

    /// Runs a `weftfs` that should make the one called `name` end, and sees to it that it does.
    pub fn stop(&self, name: &str, arguments: &[&OsStr]) -> Result<()> {
        let status = self.command(name, arguments)?.output().map_err(Error::System)?.status;
        self.kill(&[name.to_owned()]);
        if status.success() { Ok(()) } else { Err(self.failure(name)) }
    }

    /// Runs a `weftfs` to its end, for as long as `go_on` succeeds. Returns its last line.
    pub fn run(
        &self,
        name: &str,
        arguments: &[&OsStr],
        go_on: impl Fn() -> Result<()>,
    ) -> Result<String> {
        let mut command = self.command(name, arguments)?;
        let mut child = command.stdout(self.open_log(name)?).spawn().map_err(Error::System)?;
        loop {
            match (child.try_wait().map_err(Error::System)?, go_on()) {
                (Some(status), _) if status.success() => {
                    return Ok(self.last_line(name).unwrap_or_default());
                }
                (Some(_), _) => return Err(self.failure(name)),
                (None, Ok(())) => std::thread::sleep(POLL_PAUSE),
                (None, Err(error)) => {
                    end(vec![(name.to_owned(), child)]);
                    return Err(error);
                }
            }
        }
    }

    /// Sends them all SIGKILL, and returns once they are gone.
    pub fn kill(&self, names: &[String]) {
        end(self.running.lock().extract_if(.., |(name, _)| names.contains(name)).collect());
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        for (_, child) in self.running.lock().iter_mut().filter(|(it, _)| it == name) {
            // The id of one that has been waited for may be another's.
            if let Ok(None) = child.try_wait() {
                let _ = kill_process(Pid::from_child(child), signal);
            }
        }
    }

    /// Fails if one of them has ended by itself.
    pub fn check(&self) -> Result<()> {
        for (name, child) in self.running.lock().iter_mut() {
            if child.try_wait().map_err(Error::System)?.is_some() {
                return Err(self.failure(name));
            }
        }
        Ok(())
    }
}

fn end(mut children: Vec<(String, Child)>) {
    children.iter_mut().for_each(|(_, child)| drop(child.kill()));
    children.iter_mut().for_each(|(_, child)| drop(child.wait()));
}

impl Drop for Processes {
    fn drop(&mut self) {
        end(std::mem::take(self.running.get_mut()));
        // Waiting closes its input.
        let _ = self.janitor.wait();
    }
}
