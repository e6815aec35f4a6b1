//! A **tape** records every change to a filesystem in order, and can replay what a power loss would leave.
//!
//! It guarantees no more than POSIX does. A file's bytes and length are safe once the file is synced, and a
//! name once its directory is. Any subset of the unsynced sectors may have reached the disk, and any prefix
//! of a directory's unsynced changes.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

pub type Ino = u64;
pub const ROOT: Ino = 1;
const SECTOR_BYTES: u64 = 512;
const PAGE_BYTES: u64 = 4096;

#[derive(Clone)]
pub enum Event {
    Write(u64, Vec<u8>),
    Resize(u64),
    Punch(Range<u64>),
    /// Entries of a directory that change in one step.
    Names(Vec<(OsString, Option<Ino>)>),
    /// A sync, with the path that the inode was created under. A directory's path ends in '/'.
    Sync(String),
}

#[derive(Clone, Default)]
pub struct Inode {
    pub is_directory: bool,
    pub entries: BTreeMap<OsString, Ino>,
    pub len: u64,
    /// Pages by offset. The map is sparse, because engines create large files that are mostly holes.
    pub pages: BTreeMap<u64, Vec<u8>>,
}

/// Splits `range` at each multiple of `unit`.
fn split(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let starts = (range.start / unit * unit..range.end).step_by(unit as usize);
    starts.map(move |start| start.max(range.start)..range.end.min(start + unit))
}

/// The page that `range` lies in, and the range within that.
fn locate(range: &Range<u64>) -> (u64, Range<usize>) {
    let page = range.start / PAGE_BYTES * PAGE_BYTES;
    (page, (range.start - page) as usize..(range.end - page) as usize)
}

impl Inode {
    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let (mut bytes, hole) = (Vec::new(), vec![0; PAGE_BYTES as usize]);
        for part in split(range.start.min(self.len)..range.end.min(self.len), PAGE_BYTES) {
            let (page, within) = locate(&part);
            bytes.extend_from_slice(&self.pages.get(&page).unwrap_or(&hole)[within]);
        }
        bytes
    }

    fn write(&mut self, at: u64, mut bytes: &[u8]) {
        self.len = self.len.max(at + bytes.len() as u64);
        for part in split(at..at + bytes.len() as u64, PAGE_BYTES) {
            let (page, within) = locate(&part);
            let page = self.pages.entry(page).or_insert_with(|| vec![0; PAGE_BYTES as usize]);
            page[within.clone()].copy_from_slice(bytes.split_off(..within.len()).unwrap());
        }
    }

    fn zero(&mut self, range: Range<u64>) {
        for (start, page) in self.pages.range_mut(locate(&range).0..range.end) {
            let part = range.start.max(*start)..range.end.min(start + PAGE_BYTES);
            page[locate(&part).1].fill(0);
        }
    }

    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Write(at, bytes) => self.write(*at, bytes),
            Event::Resize(len) => {
                self.pages.split_off(len);
                self.zero(*len..len + PAGE_BYTES);
                self.len = *len;
            }
            Event::Punch(range) => self.zero(range.clone()),
            Event::Names(changes) => {
                for (name, ino) in changes {
                    match ino {
                        Some(ino) => self.entries.insert(name.clone(), *ino),
                        None => self.entries.remove(name),
                    };
                }
            }
            Event::Sync(_) => {}
        }
    }

    /// Applies some of the events that were not synced.
    fn tear(&mut self, unsynced: &[&Event], rng: &mut SmallRng) {
        let reached = &unsynced[..rng.random_range(0..=unsynced.len())];
        let is_whole = self.is_directory || rng.random_bool(0.3);
        let odds = [0.5, 0.9, 0.99][rng.random_range(0..3)];
        let mut cached = self.clone();
        for event in if is_whole { reached } else { unsynced } {
            cached.apply(event);
            match event {
                _ if is_whole => self.apply(event),
                Event::Write(at, bytes) => {
                    let end = at + bytes.len() as u64;
                    for part in split(*at..end, SECTOR_BYTES).filter(|_| rng.random_bool(odds)) {
                        // A sector reaches the disk whole, including earlier writes to it.
                        let start = part.start / SECTOR_BYTES * SECTOR_BYTES;
                        self.write(start, &cached.read(start..start + SECTOR_BYTES));
                    }
                    self.len = self.len.max(if rng.random() { end } else { 0 });
                }
                _ if rng.random() => self.apply(event),
                _ => {}
            }
        }
    }
}

/// How much of the unsynced data a power loss destroys.
#[derive(Clone, Copy, Debug)]
pub enum Loss {
    All,
    /// A random part of it, chosen with this seed.
    Torn(u64),
}

#[derive(Clone, Default)]
pub struct Tape {
    pub events: Vec<(Ino, Event)>,
    pub directories: Vec<Ino>,
}

impl Tape {
    /// The positions to test: just before each sync, when the most is unsynced, and the end.
    pub fn points(&self) -> Vec<usize> {
        let is_sync = |at: &usize| matches!(self.events[*at].1, Event::Sync(_));
        (0..self.events.len()).filter(is_sync).chain([self.events.len()]).collect()
    }

    /// A copy of the tape in which the syncs of the chosen paths have no effect.
    pub fn without_syncs(&self, is_left_out: impl Fn(&str) -> bool) -> Self {
        let mut tape = self.clone();
        for (ino, event) in &mut tape.events {
            if matches!(event, Event::Sync(path) if is_left_out(path)) {
                // No inode has this number. The event stays, so that positions don't shift.
                *ino = 0;
            }
        }
        tape
    }

    /// Fills `folder` as a loss of power after `point` events would leave it.
    pub fn restore(&self, point: usize, loss: Loss, folder: &Path) {
        let mut histories = BTreeMap::<Ino, Vec<&Event>>::new();
        for (ino, event) in &self.events[..point] {
            histories.entry(*ino).or_default().push(event);
        }
        let mut rng = match loss {
            Loss::All => None,
            Loss::Torn(seed) => Some(SmallRng::seed_from_u64(seed << 32 | point as u64)),
        };
        let mut left = vec![(ROOT, folder.to_owned())];
        while let Some((ino, path)) = left.pop() {
            let history = histories.get(&ino).map_or(&[][..], Vec::as_slice);
            let last_sync = history.iter().rposition(|event| matches!(event, Event::Sync(_)));
            let (synced, unsynced) = history.split_at(last_sync.map_or(0, |at| at + 1));
            let is_directory = self.directories.contains(&ino);
            let mut inode = Inode { is_directory, ..Inode::default() };
            synced.iter().for_each(|event| inode.apply(event));
            rng.iter_mut().for_each(|rng| inode.tear(unsynced, rng));
            if is_directory {
                fs::create_dir_all(&path).unwrap();
                left.extend(inode.entries.iter().map(|(name, ino)| (*ino, path.join(name))));
            } else {
                let file = File::create(path).unwrap();
                inode.pages.iter().for_each(|(at, page)| file.write_all_at(page, *at).unwrap());
                file.set_len(inode.len).unwrap();
            }
        }
    }
}

#[test]
fn only_what_was_synced_is_sure_to_be_left() {
    let name = |name: &str, ino| (ROOT, Event::Names(vec![(name.into(), Some(ino))]));
    let sync = |ino| (ino, Event::Sync(String::new()));
    let write = |ino, at, byte| (ino, Event::Write(at, vec![byte; 2000]));
    let events = [name("a", 2), sync(ROOT), write(2, 0, 1), sync(2), write(2, 2000, 2)];
    let events = [&events[..], &[name("b", 3), write(3, 0, 3), sync(3)]].concat();
    let tape = Tape { events, directories: vec![ROOT] };
    let left = |loss| {
        let folder = tempfile::tempdir().unwrap();
        tape.restore(8, loss, folder.path());
        (fs::read(folder.path().join("a")).unwrap(), folder.path().join("b").exists())
    };
    assert_eq!(left(Loss::All), (vec![1; 2000], false));
    let torn: Vec<_> = (0..50).map(|seed| left(Loss::Torn(seed))).collect();
    assert!(torn.iter().all(|(bytes, _)| bytes.starts_with(&[1; 2000])));
    assert!(torn.iter().any(|(bytes, _)| bytes.contains(&0) && bytes.ends_with(&[2])));
    assert!(torn.iter().any(|(_, has_b)| *has_b));
}
