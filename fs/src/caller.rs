//! The thread that has made a request.
//!
//! A request gives only its user, its group and its id. The rest comes from `/proc`, where the thread may be
//! *hidden*: it is outside the mount's PID namespace, or `/proc` is missing or is that of another namespace.

use std::fs;

use fuser::{Request, RequestId};

const CAP_FSETID: u32 = 4;
const PF_EXITING: u64 = 4;
/// The signals that don't end a process by default.
const HARMLESS_SIGNALS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
];

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub request: RequestId,
    pub uid: Option<u32>,
    gid: Option<u32>,
    /// The thread's id, or zero if it is outside the mount's PID namespace.
    pub thread: u32,
}

/// What is becoming of a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Running,
    /// Its process has called `exit`, and the kernel is closing its files. No signal reaches it.
    Exiting,
    /// A signal is ending it.
    Killed,
}

/// The value of a line of `/proc/PID/status`.
fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

fn mask(status: &str, name: &str) -> Option<u128> {
    u128::from_str_radix(field(status, name)?.trim(), 16).ok()
}

fn fate_of(status: &str, stat: &str) -> Option<Fate> {
    // The fields after the command's name, of which the first is number 3 in proc(5).
    let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    let number = |at: usize| fields.get(at - 3)?.parse::<u64>().ok();
    if number(9)? & PF_EXITING != 0 {
        let has_signal = number(52).is_some_and(|exit_code| exit_code & 0x7f != 0);
        return Some(if has_signal { Fate::Killed } else { Fate::Exiting });
    }
    let harmless = HARMLESS_SIGNALS.iter().fold(0, |all, signal| all | 1 << (signal - 1));
    let handled = mask(status, "SigBlk")? | mask(status, "SigIgn")? | mask(status, "SigCgt")?;
    let pending = mask(status, "SigPnd")? | mask(status, "ShdPnd")?;
    Some(if pending & !(handled | harmless) != 0 { Fate::Killed } else { Fate::Running })
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self {
            request: request.request_id(),
            uid: request.uid(),
            gid: request.gid(),
            thread: request.pid(),
        }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// One of the thread's files in `/proc`, unless the thread is hidden.
    fn read(self, file: &str) -> Option<String> {
        let own = fs::read("/proc/self/status").ok()?;
        // This line has one id for each namespace from that of `/proc` down to the mount's.
        let levels = field(&String::from_utf8_lossy(&own), "NSpid")?.split_whitespace().count();
        let text =
            fs::read(format!("/proc/{}/{file}", self.thread)).ok().filter(|_| levels == 1)?;
        Some(String::from_utf8_lossy(&text).into_owned())
    }

    /// `None` if the thread is hidden.
    pub fn fate(self) -> Option<Fate> {
        fate_of(&self.read("status")?, &self.read("stat")?)
    }

    /// Whether the lock that it waits for is to belong to an open file rather than a process. FUSE doesn't
    /// say, so this looks at the arguments of its `fcntl`. If it is hidden, the answer is no.
    pub fn locks_for_open_file(self) -> bool {
        let command = format!("{:#x}", libc::F_OFD_SETLKW);
        self.read("syscall").is_some_and(|call| call.split(' ').nth(2) == Some(command.as_str()))
    }

    /// Whether it has `CAP_FSETID`. If it is hidden, only root is taken to have that.
    pub fn may_keep_set_id(self) -> bool {
        let users = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
        let capabilities = self.read("status").and_then(|status| mask(&status, "CapEff"));
        capabilities.map_or(self.is_root(), |all| {
            all >> CAP_FSETID & 1 == 1 && users(&self.thread.to_string()) == users("self")
        })
    }

    /// If it is hidden, only its primary group counts.
    pub fn is_in_group(self, group: u32) -> bool {
        let is_listed = |status: String| {
            field(&status, "Groups")
                .is_some_and(|all| all.split_whitespace().any(|it| it.parse() == Ok(group)))
        };
        self.gid == Some(group) || self.read("status").is_some_and(is_listed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signal_that_ends_the_process_kills() {
        let fate = |signal: i32, caught: u64, flags: u64, exit_code: u32| {
            let pending = 1u64 << (signal - 1);
            let status = format!(
                "SigPnd:\t0\nShdPnd:\t{pending:x}\nSigBlk:\t0\nSigIgn:\t0\nSigCgt:\t{caught:x}\n"
            );
            fate_of(
                &status,
                &format!("7 (a) b) D 1 1 1 0 -1 {flags} {}{exit_code}", "0 ".repeat(42)),
            )
        };
        assert_eq!(fate(libc::SIGQUIT, 0, 0, 0), Some(Fate::Killed));
        assert_eq!(fate(libc::SIGQUIT, u64::MAX, 0, 0), Some(Fate::Running));
        assert_eq!(fate(libc::SIGWINCH, 0, 0, 0), Some(Fate::Running));
        assert_eq!(fate(libc::SIGKILL, 0, PF_EXITING, 1 << 8), Some(Fate::Exiting));
        assert_eq!(fate(libc::SIGCHLD, 0, PF_EXITING, 9), Some(Fate::Killed));
    }
}
