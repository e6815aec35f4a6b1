//! The user's own command, timed in an empty directory of side A's mount at every level.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use serde::Serialize;

use super::{Harness, UserCommand};
use crate::clients::{SharedDir, WAIT_TIMEOUT};
use crate::error::{Error, Result};
use crate::quantiles::Quantiles;
use crate::{Level, Side};

const OUTPUT_BYTES: u64 = 2000;
const POLL_PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug, Serialize)]
pub(crate) struct CommandCost {
    pub level: Level,
    /// The times of the runs that succeeded.
    pub time: Option<Quantiles>,
    pub failures: Vec<Failure>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Failure {
    pub reason: String,
    /// The end of its standard output and standard error.
    pub output: String,
}

pub(crate) fn run(harness: &Harness, command: &UserCommand) -> Result<Vec<CommandCost>> {
    harness.mounted(WAIT_TIMEOUT, |tops| {
        let (mut outcomes, mut done) = (vec![(Vec::new(), Vec::new()); tops.len()], 0);
        harness.take_turns(tops.len(), command.runs, Duration::MAX, |at, round| {
            let next = format!("your command at {}", tops[at].level);
            harness.announce(done, tops.len() * command.runs, &next)?;
            done += 1;
            let directory = harness.directory(&tops[at], &format!("command-{round}"), &[])?;
            match once(harness, command, &directory).map_err(Error::System)? {
                Ok(time) => outcomes[at].0.push(time),
                Err(failure) => outcomes[at].1.push(failure),
            }
            harness.check_interrupt()
        })?;
        let costs = tops.iter().zip(outcomes).map(|(top, (times, failures))| CommandCost {
            level: top.level,
            time: Quantiles::of(&times),
            failures,
        });
        Ok(costs.collect())
    })
}

fn once(
    harness: &Harness,
    command: &UserCommand,
    directory: &SharedDir,
) -> io::Result<std::result::Result<Duration, Failure>> {
    let output = tempfile::tempfile_in(&harness.plan.data)?;
    let mut shell = Command::new("sh");
    shell.args(["-c", "--", &command.line]).current_dir(directory.at(Side::A)).process_group(0);
    shell.env("WEFTFS_LEVEL", directory.level.to_string());
    shell.env("WEFTFS_OTHER_SIDE", directory.at(Side::B));
    shell.envs(std::env::current_dir().map(|dir| ("WEFTFS_STARTED_IN", dir)));
    shell.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
    let start = Instant::now();
    let mut child = shell.spawn()?;
    // The shell is reaped only after its group is killed, so that its id can't have been reused.
    let (pid, peek) = (Pid::from_child(&child), WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT);
    let is_running = || matches!(waitid(WaitId::Pid(pid), peek | WaitIdOptions::EXITED), Ok(None));
    while is_running() && start.elapsed() < command.timeout && harness.check_interrupt().is_ok() {
        std::thread::sleep(POLL_PAUSE);
    }
    let (time, is_late) = (start.elapsed(), is_running());
    let _ = kill_process_group(pid, Signal::KILL);
    let reason = match child.wait()? {
        status if status.success() => return Ok(Ok(time)),
        _ if is_late => format!("still running after {:?}", command.timeout),
        status => status.to_string(),
    };
    Ok(Err(Failure { reason, output: tail(&output)? }))
}

fn tail(file: &File) -> io::Result<String> {
    let len = file.metadata()?.len();
    let mut bytes = vec![0; len.min(OUTPUT_BYTES) as usize];
    file.read_exact_at(&mut bytes, len.saturating_sub(OUTPUT_BYTES))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
