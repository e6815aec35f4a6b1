//! The clients that make a history: on each mount, one thread for each way of using a file.
//!
//! Both mounts keep to one timetable, so their calls meet. Every file stays small enough to live in
//! its iblock, so that it needs no more nodes than its metadata does.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::RngExt;

use super::settle::settle;
use super::stage::{OnMount, Shared, Stage, close, in_parallel, store};
use crate::Side;
use crate::error::Result;
use crate::history::{Access, Call, Claim, History, LINE_BYTES, Ledger};

/// With these of each mount a ledger stays within 8 KiB.
const MOST_LINES: usize = 500;
const MOST_ACCESSES: usize = 2000;
const LEDGERS: [&str; 3] = ["appended", "locked", "in-place"];

/// When clients make their calls. One that is late goes on at once.
#[derive(Clone, Copy)]
pub(super) struct Timetable {
    pub start: Instant,
    pub length: Duration,
    /// Between reads and writes of whole files.
    pub access_pause: Duration,
    /// Between calls of any other kind.
    pub pause: Duration,
}

impl Timetable {
    fn now_us(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    fn call<T>(&self, side: Side, work: impl FnOnce() -> io::Result<T>) -> (Call, Option<T>) {
        let start_us = self.now_us();
        let outcome = work().ok();
        (Call { side, start_us, end_us: outcome.is_some().then(|| self.now_us()) }, outcome)
    }
}

/// A file that holds one number.
struct Register {
    path: PathBuf,
    /// Without it, each access is a session.
    descriptor: Option<File>,
}

fn digits(value: u64) -> String {
    format!("{value:07}\n")
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

impl Register {
    fn new(path: PathBuf, stays_open: bool) -> Result<Self> {
        let descriptor = stays_open.then(|| open(&path)).transpose().on_mount(&path)?;
        Ok(Self { path, descriptor })
    }

    fn with<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if let Some(file) = &self.descriptor {
            return work(file);
        }
        let file = open(&self.path)?;
        let outcome = work(&file)?;
        close(file).map(|()| outcome)
    }

    fn write(&self, value: u64) -> io::Result<u64> {
        self.with(|file| file.write_all_at(digits(value).as_bytes(), 0)).map(|()| value)
    }

    /// What is not a number is given as one that nobody writes.
    fn read(&self) -> io::Result<u64> {
        let mut bytes = [0; LINE_BYTES];
        let len = self.with(|file| file.read_at(&mut bytes, 0))?;
        let text = str::from_utf8(&bytes[..len]).ok().and_then(|text| text.strip_suffix('\n'));
        Ok(text.and_then(|text| text.parse().ok()).unwrap_or(u64::MAX))
    }
}

/// The files of one history at one level.
pub(super) struct Recorder<'a> {
    stage: &'a Stage<'a>,
    /// Three, so that they fall in different partitions. Names are claimed in the last.
    directories: [Shared; 3],
    /// By side: the two that both use, and the one that B holds open.
    registers: [[Register; 3]; 2],
    history: Mutex<History>,
    /// The contents of the claimed files that were closed without an error.
    created: Mutex<Vec<Vec<u8>>>,
}

impl<'a> Recorder<'a> {
    /// No process may be started from here until [`Self::finish`].
    pub fn new(stage: &'a Stage, top: &Shared, name: &str) -> Result<Self> {
        let zero = digits(0);
        let registers = ["value", "held"].map(|name| (name, zero.as_bytes()));
        let ledgers = LEDGERS.map(|name| (name, &[][..]));
        let directories = [
            stage.directory(top, &format!("{name}-0"), &[&registers[..1], &ledgers].concat())?,
            stage.directory(top, &format!("{name}-1"), &registers)?,
            stage.directory(top, &format!("{name}-2"), &[])?,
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
        Ok(Self { stage, directories, registers, history, created })
    }

    pub fn record(&self, times: &Timetable) -> Result<()> {
        let clients =
            [Self::access, Self::hold_open, Self::append, Self::lock, Self::overwrite, Self::claim];
        let threads = Side::BOTH.into_iter().flat_map(|side| clients.map(|client| (client, side)));
        in_parallel(threads, |(client, side)| {
            client(self, side, times);
            self.stage.go_on()
        })
        .map(drop)
    }

    /// The numbers of a client's calls, each when it is due.
    fn turns(
        &self,
        times: &Timetable,
        pause: Duration,
        most: usize,
    ) -> impl Iterator<Item = usize> {
        (0..most).take_while(move |turn| {
            let due = pause * *turn as u32;
            due.max(times.start.elapsed()) < times.length
                && self.stage.sleep_until(times.start + due).is_ok()
        })
    }

    fn access(&self, side: Side, times: &Timetable) {
        let (mut rng, mut writes_from) = (self.stage.rng(3 + side as u64), Instant::now());
        for turn in self.turns(times, times.access_pause, MOST_ACCESSES) {
            let (file, is_write) = (rng.random_range(0..2), rng.random_ratio(2, 5));
            let register = &self.registers[side as usize][file];
            let is_write = is_write && Instant::now() >= writes_from;
            let new = 2 * turn as u64 + side as u64 + 1;
            let (call, found) =
                times.call(side, || if is_write { register.write(new) } else { register.read() });
            if is_write && found.is_none() {
                // Or else a side that can only read would spend all its time on failing writes.
                writes_from = Instant::now() + self.stage.plan.outage_timeout();
            }
            let value = if is_write { Some(new) } else { found };
            let access = value.map(|value| Access { call, file, is_write, value });
            self.history.lock().accesses.extend(access);
        }
    }

    fn hold_open(&self, side: Side, times: &Timetable) {
        let (register, is_write) = (&self.registers[side as usize][2], side == Side::A);
        for turn in self.turns(times, times.pause, MOST_LINES) {
            let new = turn as u64 + 1;
            let (call, found) =
                times.call(side, || if is_write { register.write(new) } else { register.read() });
            let value = if is_write { Some(new) } else { found };
            let access = value.map(|value| Access { call, file: 0, is_write, value });
            self.history.lock().held_open.extend(access);
        }
    }

    /// `add` says whether it tried to write.
    fn add_lines(
        &self,
        side: Side,
        times: &Timetable,
        ledger: usize,
        add: impl Fn(&Path, usize, &[u8]) -> io::Result<bool>,
    ) {
        let path = self.directories[0].at(side).join(LEDGERS[ledger]);
        for turn in self.turns(times, times.pause, MOST_LINES) {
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
            // A wait could last as long as the lease of a holder that is cut off.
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
        for name in self.turns(times, times.pause, MOST_LINES) {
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

    /// Adds how the files stand once the mounts agree.
    pub fn finish(self) -> Result<History> {
        let Self { stage, directories, registers, history, created } = self;
        drop(registers);
        // Two sequential mounts could agree on an old state, but not after a commit of each.
        for side in Side::BOTH {
            let path = directories[1].at(side).join(format!("done-{side:?}"));
            stage.wait(|| store(&path, b"done").is_ok())?;
        }
        let (mut history, created) = (history.into_inner(), created.into_inner());
        let wanted = directories.iter().zip([&[][..], &[], &created]);
        let found = in_parallel(wanted, |(directory, files)| settle(stage, directory, files))?;
        history.ending = found.iter().map(|(ending, _)| *ending).sum();
        for (ledger, name) in ledgers(&mut history).into_iter().zip(LEDGERS) {
            ledger.content = found[0].1.as_ref().map(|listing| {
                let content = listing.get(std::ffi::OsStr::new(name));
                String::from_utf8_lossy(content.map_or(&[], Vec::as_slice)).into_owned()
            });
        }
        Ok(history)
    }
}

/// In the order of [`LEDGERS`].
fn ledgers(history: &mut History) -> [&mut Ledger; 3] {
    [&mut history.appended, &mut history.locked, &mut history.in_place]
}
