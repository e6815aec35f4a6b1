//! What the clients asked and were told. It outlives their crashes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use weftfs_lab::{Access, Call};
use weftfs_proxy::Ino;

use super::{View, value_of};
use crate::Failure;
use crate::run::Run;
use crate::world::{self, Host, note};

/// One life of one client.
pub type Who = (Host, u64);

/// A file or key to which clients add lines, and from which none takes any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ledger {
    /// With `O_APPEND`, or a keyspace's append.
    Appended,
    /// At the end that was found under a lock, or by compare-and-swap.
    Locked,
    /// With `O_APPEND`, to a file that stays open.
    Logged,
    /// Each line in a place of its own, in a file that all mounts keep open and none locks.
    Striped,
}

impl Ledger {
    /// Those of a volume.
    pub const ALL: [Self; 4] = [Self::Appended, Self::Locked, Self::Logged, Self::Striped];
    /// Those of a keyspace.
    pub const KEYS: [Self; 2] = [Self::Appended, Self::Locked];

    pub fn name(self) -> &'static str {
        ["appended", "locked", "logged", "striped"][self as usize]
    }
}

/// A file that is written once and never unlinked. Only its maker moves it.
#[derive(Clone, Debug)]
pub struct Keepsake {
    pub ino: Ino,
    /// Where it is, and where a rename that failed may have taken it.
    pub places: Vec<(Ino, Bytes)>,
    /// Its bytes without the holes, once they are acknowledged.
    pub data: Option<Bytes>,
}

/// A snapshot that was acknowledged, and that nobody has tried to delete.
#[derive(Clone, Debug)]
pub struct Archived {
    pub label: String,
    /// Those that were closed before it was begun.
    pub keepsakes: Vec<Keepsake>,
}

#[derive(Default)]
pub struct History {
    /// Of the registers.
    pub accesses: RefCell<Vec<Access<Who>>>,
    /// By value.
    pub lines: RefCell<BTreeMap<u64, (Ledger, Call<Who>)>>,
    pub keepsakes: RefCell<Vec<Keepsake>>,
    pub snapshots: RefCell<Vec<Archived>>,
    /// The names that exclusive creates and clones have won.
    pub claims: RefCell<Vec<String>>,
    /// Contents that were stored and are garbage by now, or soon.
    pub discarded: RefCell<Vec<Bytes>>,
    /// A client that finds `None` under its host puts there what it sees.
    pub views: RefCell<BTreeMap<Host, Option<Result<View, String>>>>,
    /// Those that succeeded, and those that failed.
    pub calls: Cell<[u64; 2]>,
    /// The clients that are still at work, each with its last failure.
    busy: RefCell<BTreeMap<Host, String>>,
    last_us: Cell<u64>,
}

impl History {
    /// The time, but never the same twice. So it serves as a value too.
    pub fn stamp(&self) -> u64 {
        self.last_us.set((self.last_us.get() + 1).max(world::now().as_micros() as u64));
        self.last_us.get()
    }

    pub(super) fn enter(&self, host: Host) -> Who {
        self.busy.borrow_mut().insert(host, String::new());
        (host, self.stamp())
    }

    pub(super) fn finish(&self, host: Host) {
        self.busy.borrow_mut().remove(&host);
    }

    pub(super) fn count(&self, (host, _): Who, outcome: &Result<(), String>) {
        let [good, bad] = self.calls.get();
        self.calls.set(if outcome.is_ok() { [good + 1, bad] } else { [good, bad + 1] });
        if let Err(error) = outcome {
            note(format_args!("failed at {error}"));
            self.busy.borrow_mut().insert(host, error.clone());
        }
    }

    pub fn are_all_done(&self, run: &Run) -> Result<(), String> {
        let busy = self.busy.borrow();
        let is_done = busy.is_empty() && run.clients().into_iter().all(Host::is_running);
        if is_done { Ok(()) } else { Err(format!("{busy:?}")) }
    }

    pub fn begin(&self, side: Who) -> Call<Who> {
        Call { side, start_us: self.stamp(), end_us: None }
    }

    /// Has `write` store a new value in a register.
    pub(super) async fn write<E>(
        &self,
        (who, file): (Who, usize),
        write: impl AsyncFnOnce(u64) -> Result<(), E>,
    ) -> Result<(), E> {
        let (call, at) = (self.begin(who), self.accesses.borrow().len());
        let value = call.start_us;
        self.accesses.borrow_mut().push(Access { call, file, is_write: true, value });
        note(format_args!("writes {value} to register {file}"));
        write(value).await?;
        note(format_args!("wrote {value}"));
        self.accesses.borrow_mut()[at].call.end_us = Some(self.stamp());
        Ok(())
    }

    /// Makes the last access of `who` the only one of another client.
    pub(super) fn disown_last(&self, who: Who) {
        if let Some(last) = self.accesses.borrow_mut().iter_mut().rfind(|it| it.call.side == who) {
            last.call.side = (Host(0), self.stamp());
        }
    }

    /// Ends a read of a register.
    pub fn read(&self, run: &Run, mut call: Call<Who>, file: usize, bytes: &[u8]) {
        let Some(value) = value_of(bytes, run.plan.value_bytes[file]) else {
            return run.fail(Failure::Garbled(format!("{} bytes of register {file}", bytes.len())));
        };
        note(format_args!("read {value} from register {file}, since {}", call.start_us));
        call.end_us = Some(self.stamp());
        self.accesses.borrow_mut().push(Access { call, file, is_write: false, value });
    }

    /// Returns the value of a new line, which may or may not get into `ledger`.
    pub(super) fn begin_line(&self, who: Who, ledger: Ledger) -> u64 {
        let call = self.begin(who);
        self.lines.borrow_mut().insert(call.start_us, (ledger, call));
        note(format_args!("adds line {} to {}", call.start_us, ledger.name()));
        call.start_us
    }

    /// Notes whether a line must be in its ledger in the end.
    pub(super) fn promise_line(&self, value: u64, is_promised: bool) {
        note(format_args!("{} line {value}", if is_promised { "added" } else { "lost" }));
        let end_us = is_promised.then(|| self.stamp());
        self.lines.borrow_mut().entry(value).and_modify(|(_, call)| call.end_us = end_us);
    }

    pub(super) fn lines_of(&self, ledger: Ledger) -> usize {
        self.lines.borrow().values().filter(|(its, _)| *its == ledger).count()
    }

    /// Has `add` put a new line into a ledger, or return false if it surely has not.
    pub(super) async fn add_line<E>(
        &self,
        (who, ledger): (Who, Ledger),
        add: impl AsyncFnOnce(u64) -> Result<bool, E>,
    ) -> Result<(), E> {
        let value = self.begin_line(who, ledger);
        if add(value).await? {
            self.promise_line(value, true);
        } else {
            self.lines.borrow_mut().remove(&value);
        }
        Ok(())
    }
}
