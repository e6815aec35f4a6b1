//! The clients that record a history: on each of two mounts, a thread for each way to use a file.
//!
//! A *register* is a file that holds one number, a *ledger* one to which lines are added, and a
//! *claim* an exclusive create. Both mounts keep to one timetable, so their calls overlap. Every
//! file stays small enough to live in its iblock, so it needs no more nodes than its metadata.

use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::RngExt;

use super::converge::converge;
use super::register::{Register, digits, number, open};
use super::{Control, SharedDir, close, in_parallel, store};
use crate::Side;
use crate::error::Result;
use crate::history::{Access, Call, Claim, History, LINE_BYTES, Ledger};

/// With this many lines from each mount, a ledger stays within 8 KiB.
const MAX_LINES: usize = 500;
const MAX_ACCESSES: usize = 2000;
const LEDGERS: [&str; 3] = ["appended", "locked", "in-place"];

/// When clients make their calls. A client that is late makes its next call at once.
#[derive(Clone, Copy)]
pub(crate) struct Timetable {
    pub start: Instant,
    pub length: Duration,
    /// The interval between reads and writes of registers.
    pub access_pause: Duration,
    /// The interval between calls of any other kind.
    pub pause: Duration,
    /// How long a call takes to fail without a quorum.
    pub timeout: Duration,
}

impl Timetable {
    /// Yields the numbers of a client's calls, each when it is due.
    pub fn turns(
        &self,
        control: &Control,
        pause: Duration,
        most: usize,
    ) -> impl Iterator<Item = usize> {
        (0..most).take_while(move |turn| {
            let due = pause * *turn as u32;
            due.max(self.start.elapsed()) < self.length
                && control.sleep_until(self.start + due).is_ok()
        })
    }

    pub fn now_us(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    fn call<T>(&self, side: Side, work: impl FnOnce() -> io::Result<T>) -> (Call, Option<T>) {
        let start_us = self.now_us();
        let outcome = work().ok();
        (Call { side, start_us, end_us: outcome.is_some().then(|| self.now_us()) }, outcome)
    }
}

/// The files of one history at one level.
pub(crate) struct Recorder<'a> {
    control: &'a Control<'a>,
    /// Three directories, so that they fall in different partitions. Names are claimed in the last.
    directories: [SharedDir; 3],
    /// Each side's registers: two that both sides read and write, and one that B holds open.
    registers: [[Register; 3]; 2],
    history: Mutex<History>,
    /// The contents of the claimed files that were closed without an error.
    created: Mutex<Vec<Vec<u8>>>,
}

impl<'a> Recorder<'a> {
    /// Creates and opens the files. No thread that shares their descriptors may start a process
    /// until [`Self::finish`].
    pub fn new(control: &'a Control, top: &SharedDir, name: &str) -> Result<Self> {
        let zero = digits(0);
        let registers = ["value", "held"].map(|name| (name, zero.as_bytes()));
        let ledgers = LEDGERS.map(|name| (name, &[][..]));
        let directories = [
            control.directory(top, &format!("{name}-0"), &[&registers[..1], &ledgers].concat())?,
            control.directory(top, &format!("{name}-1"), &registers)?,
            control.directory(top, &format!("{name}-2"), &[])?,
        ];
        let registers = |side| {
            let path = |at: usize, name| directories[at].at(side).join(name);
            let stays_open = !top.level.close_to_open;
            Result::Ok([
                Register::new(path(0, "value"), stays_open)?,
                Register::new(path(1, "value"), stays_open)?,
                Register::new(path(1, "held"), stays_open || side == Side::B)?,
            ])
        };
        let registers = [registers(Side::A)?, registers(Side::B)?];
        let (history, created) = Default::default();
        Ok(Self { control, directories, registers, history, created })
    }

    pub fn record(&self, times: &Timetable) -> Result<()> {
        let clients =
            [Self::access, Self::hold_open, Self::append, Self::lock, Self::overwrite, Self::claim];
        let threads = Side::BOTH.into_iter().flat_map(|side| clients.map(|client| (client, side)));
        in_parallel(threads, |(client, side)| {
            client(self, side, times);
            self.control.check_interrupt()
        })
        .map(drop)
    }

    fn access(&self, side: Side, times: &Timetable) {
        let (mut rng, mut writes_from) = (self.control.rng(3 + side as u64), Instant::now());
        for turn in times.turns(self.control, times.access_pause, MAX_ACCESSES) {
            let (file, is_write) = (rng.random_range(0..2), rng.random_ratio(2, 5));
            let register = &self.registers[side as usize][file];
            let is_write = is_write && Instant::now() >= writes_from;
            let new = 2 * turn as u64 + side as u64 + 1;
            let (call, found) =
                times.call(side, || if is_write { register.write(new) } else { register.read() });
            if is_write && found.is_none() {
                // Without a pause, a side that can only read would spend its time on failing writes.
                writes_from = Instant::now() + times.timeout;
            }
            let value = if is_write { Some(new) } else { found };
            let access = value.map(|value| Access { call, file, is_write, value });
            self.history.lock().accesses.extend(access);
        }
    }

    fn hold_open(&self, side: Side, times: &Timetable) {
        let (register, is_write) = (&self.registers[side as usize][2], side == Side::A);
        for turn in times.turns(self.control, times.pause, MAX_LINES) {
            let new = turn as u64 + 1;
            let (call, found) =
                times.call(side, || if is_write { register.write(new) } else { register.read() });
            let value = if is_write { Some(new) } else { found };
            let access = value.map(|value| Access { call, file: 0, is_write, value });
            self.history.lock().held_open.extend(access);
        }
    }

    /// Adds lines to a ledger with `add`, which returns whether it tried to write.
    fn add_lines(
        &self,
        side: Side,
        times: &Timetable,
        ledger: usize,
        add: impl Fn(&Path, usize, &[u8]) -> io::Result<bool>,
    ) {
        let path = self.directories[0].at(side).join(LEDGERS[ledger]);
        for turn in times.turns(self.control, times.pause, MAX_LINES) {
            let line = format!("{side:?}{turn:06}\n");
            let (call, has_tried) = times.call(side, || add(&path, turn, line.as_bytes()));
            if has_tried != Some(false) {
                ledgers(&mut self.history.lock())[ledger].added.push((call, line));
            }
        }
    }

    fn append(&self, side: Side, times: &Timetable) {
        self.add_lines(side, times, 0, |path, _, line| {
            let mut file = File::options().append(true).open(path)?;
            file.write_all(line)?;
            close(file).map(|()| true)
        });
    }

    fn lock(&self, side: Side, times: &Timetable) {
        self.add_lines(side, times, 1, |path, _, line| {
            let mut file = open(path)?;
            // A blocking lock could wait for the whole lease of a holder that is cut off.
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => return Ok(false),
                locked => locked?,
            }
            let end = file.read_to_end(&mut Vec::new())?;
            file.write_all_at(line, end as u64)?;
            file.unlock()?;
            close(file).map(|()| true)
        });
    }

    fn overwrite(&self, side: Side, times: &Timetable) {
        self.add_lines(side, times, 2, |path, turn, line| {
            let file = open(path)?;
            file.write_all_at(line, ((2 * turn + side as usize) * LINE_BYTES) as u64)?;
            close(file).map(|()| true)
        });
    }

    fn claim(&self, side: Side, times: &Timetable) {
        for name in times.turns(self.control, times.pause, MAX_LINES) {
            let file = match File::create_new(self.directories[2].at(side).join(name.to_string())) {
                Ok(file) => Some(file),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => None,
                Err(_) => continue,
            };
            self.history.lock().claims.push(Claim { side, name, has_won: file.is_some() });
            let content = format!("{side:?}{name}").into_bytes();
            if file.is_some_and(|mut it| it.write_all(&content).and_then(|()| close(it)).is_ok()) {
                self.created.lock().push(content);
            }
        }
    }

    /// Closes the files.
    pub fn finish(self) -> Recording {
        let (history, created) = (self.history.into_inner(), self.created.into_inner());
        Recording { directories: self.directories, history, created }
    }
}

/// What the clients did, without the final state of the files.
pub(crate) struct Recording {
    directories: [SharedDir; 3],
    pub history: History,
    created: Vec<Vec<u8>>,
}

impl Recording {
    /// Waits until the mounts agree. Returns the history with the files' final state, and the final
    /// values of the two shared registers.
    pub fn converge(&self, control: &Control) -> Result<(History, [Option<u64>; 2])> {
        // Two sequential mounts could agree on an old state, but not after a commit of each.
        for side in Side::BOTH {
            let path = self.directories[1].at(side).join(format!("done-{side:?}"));
            control.wait(|| store(&path, b"done").is_ok())?;
        }
        let wanted = self.directories.iter().zip([&[][..], &[], &self.created]);
        let found = in_parallel(wanted, |(directory, files)| converge(control, directory, files))?;
        let content = |at: usize, name: &str| {
            let listing = found[at].1.as_ref()?;
            Some(listing.get(OsStr::new(name)).map_or(&[][..], Vec::as_slice))
        };
        let mut history = self.history.clone();
        history.ending = found.iter().map(|(ending, _)| *ending).sum();
        for (ledger, name) in ledgers(&mut history).into_iter().zip(LEDGERS) {
            ledger.content = content(0, name).map(|it| String::from_utf8_lossy(it).into_owned());
        }
        Ok((history, [0, 1].map(|at| content(at, "value").map(number))))
    }
}

/// Returns the history's ledgers in the order of [`LEDGERS`].
fn ledgers(history: &mut History) -> [&mut Ledger; 3] {
    [&mut history.appended, &mut history.locked, &mut history.in_place]
}
