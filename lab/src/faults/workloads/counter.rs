//! A number in a file, which clients read and increase under an exclusive `flock`.
//!
//! Locks on an eventual volume exclude only the users of one mount, so there each has its own file.

use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use serde::Serialize;

use super::{Attempt, Check, Client};
use crate::Model;
use crate::clients::close;
use crate::clients::converge::Listing;
use crate::clients::register::{digits, number, open, read_number};

const PAUSE: Duration = Duration::from_secs(2);
/// The lock is polled, as a blocking call could wait for the whole lease of a holder that has died.
const LOCK_TRIES: usize = 8;
const LOCK_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Increment {
    #[serde(flatten)]
    pub attempt: Attempt,
    /// The value that was read under the lock, if the attempt got that far.
    read: Option<u64>,
}

fn file_of(mount: usize, model: Model) -> usize {
    if model == Model::Eventual { mount } else { 0 }
}

fn lock(file: &File) -> io::Result<()> {
    for _ in 1..LOCK_TRIES {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            locked => return Ok(locked?),
        }
    }
    Ok(file.try_lock()?)
}

pub(super) fn run(&Client { round, mount, control, times, log }: &Client) {
    let path = round.path(mount, "counters").join(file_of(mount, round.level.model).to_string());
    for _ in times.turns(control, PAUSE, usize::MAX) {
        let mut read = None;
        let attempt = Attempt::make(mount, times, || {
            let file = open(&path)?;
            lock(&file)?;
            let old = *read.insert(read_number(&file)?);
            file.write_all_at(digits(old.saturating_add(1)).as_bytes(), 0)?;
            file.unlock()?;
            close(file)
        });
        log.lock().increments.push(Increment { attempt, read });
    }
}

/// Checks that no increment was lost or invented. `restarted` says which mounts were killed.
pub(super) fn check(
    all: &[Increment],
    files: &Listing,
    model: Model,
    restarted: &[bool],
) -> Vec<Check> {
    let check_file = |(file, was_restarted): (usize, &bool)| {
        let last = files.get(OsStr::new(&file.to_string())).map_or(u64::MAX, |it| number(it));
        let own = all.iter().filter(|it| file_of(it.attempt.mount, model) == file);
        let reads: Vec<_> = own.filter_map(|it| Some((it.attempt, it.read?))).collect();
        // An increment is lost if another that succeeded began from the same number, or a later
        // read missed it.
        let is_lost = |(at, &(attempt, read)): (usize, &(Attempt, u64))| {
            let undoes = |&(other, found): &(Attempt, u64)| {
                found <= read && attempt.has_succeeded_before(other.start_us)
            };
            let is_twin = |&(other, found): &(Attempt, u64)| found == read && other.has_succeeded();
            last <= read || reads.iter().any(undoes) || reads[..at].iter().any(is_twin)
        };
        let acknowledged = reads.iter().enumerate().filter(|(_, it)| it.0.has_succeeded());
        let is_unwritten = |value: u64| value > 0 && reads.iter().all(|it| it.1 != value - 1);
        let values = reads.iter().map(|it| it.1).chain([last]);
        // A new mount doesn't know what the old one wrote.
        let may_forget = model == Model::Eventual && *was_restarted;
        [
            Check::new("lost increments", may_forget, acknowledged.map(is_lost)),
            Check::new("counts that nobody wrote", false, values.map(is_unwritten)),
        ]
    };
    restarted.iter().enumerate().flat_map(check_file).collect()
}

#[cfg(test)]
mod tests {
    use super::super::violations;
    use super::*;

    /// Each has its start, whether it succeeded, and what it read.
    fn found(
        all: &[(u64, bool, u64)],
        last: u64,
        model: Model,
        restarted: bool,
    ) -> Vec<&'static str> {
        let increment =
            |&(start, ok, read)| Increment { attempt: Attempt::at(start, ok), read: Some(read) };
        let all: Vec<_> = all.iter().map(increment).collect();
        violations(check(&all, &[("0".into(), digits(last).into())].into(), model, &[restarted]))
    }

    #[test]
    fn an_increment_that_failed_may_count_or_not_and_no_other_may_be_lost() {
        let found = |all: &[_], last| found(all, last, Model::Sequential, true);
        assert!(found(&[(0, true, 0), (10, false, 1), (20, true, 1)], 2).is_empty());
        assert!(found(&[(0, true, 0), (10, false, 1), (20, true, 2)], 3).is_empty());
        assert!(found(&[(0, true, 1), (0, true, 0)], 2).is_empty());
        assert_eq!(found(&[(0, true, 0), (0, true, 0)], 1), ["lost increments"]);
        assert_eq!(found(&[(0, true, 0), (10, false, 0)], 1), ["lost increments"]);
        assert_eq!(found(&[(0, true, 0), (10, true, 1)], 1), ["lost increments"]);
        assert_eq!(found(&[(0, true, 0)], 2), ["counts that nobody wrote"]);
        assert_eq!(found(&[(0, true, 5)], 6), ["counts that nobody wrote"]);
    }

    #[test]
    fn an_eventual_counter_may_go_back_only_with_its_mount() {
        let again = [(0, true, 0), (10, true, 0)];
        assert_eq!(found(&again, 1, Model::Eventual, false), ["lost increments"]);
        assert!(found(&again, 1, Model::Eventual, true).is_empty());
    }
}
