//! Each host's disk as its process sees it, with the ways in which it fails.
//!
//! A path begins with the name of its host, so that an operator can make a node's folder.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::{random_bool, random_range};
use rustix::io::Errno;
use weftfs_kvstore::platform::{self, Figures, File, Opening};

use super::drive::{Change, Content, Drive, Entry};
use super::engine::{self, Tables};
use super::trace::note_detail;
use super::{Host, current, note, now};

const SIZE_BYTES: u64 = 64 << 30;

/// The state of a disk, which faults change.
#[derive(Default)]
pub struct Health {
    /// A piece of work takes up to this long.
    pub latency: Duration,
    /// No work ends before this time.
    pub stalled_until: Duration,
    /// The chance that a call fails with EIO.
    pub errors: f64,
    /// The chance that the sync of a file fails, and drops what it was to write.
    pub failing_syncs: f64,
    /// The free space, if a fault has made the disk nearly full.
    pub free_bytes: Option<u64>,
    /// After how many more changes the process dies, and whether by a loss of power.
    pub crash_after: Option<(u32, bool)>,
    /// Whether a fault has had a call fail, which excuses a node that stops.
    pub has_failed: bool,
}

#[derive(Default)]
pub(super) struct Disk {
    health: Health,
    drive: Drive,
    pub tables: Tables,
}

/// What a call does.
#[derive(Clone, Copy, Debug)]
pub(super) enum Use {
    Read,
    /// A change that needs this many free bytes.
    Change(usize),
    Sync,
}

thread_local! {
    static DISKS: RefCell<BTreeMap<Host, Disk>> = RefCell::default();
}

fn with<T>(host: Host, change: impl FnOnce(&mut Disk) -> T) -> T {
    DISKS.with_borrow_mut(|disks| change(disks.entry(host).or_default()))
}

pub fn health<T>(host: Host, change: impl FnOnce(&mut Health) -> T) -> T {
    with(host, |disk| change(&mut disk.health))
}

/// Where the host's node keeps its data.
pub fn folder(host: Host) -> PathBuf {
    format!("/{host}").into()
}

pub(super) fn host_of(path: &Path) -> Host {
    let number = path.iter().nth(1).and_then(|it| it.to_str()?.strip_prefix("host-")?.parse().ok());
    // The root is synced only to keep the name of a folder, which no fault takes.
    number.map_or(current().host, Host)
}

pub fn wipe(host: Host) {
    with(host, |disk| (disk.drive, disk.tables) = Default::default());
}

/// The files that may rot.
#[derive(Clone, Copy, Debug)]
pub enum Files {
    /// Segments and elements.
    Pieces,
    Log,
    Marks,
    Engine,
}

pub fn rot(host: Host, files: Files) {
    let is_victim = |path: &Path| match files {
        Files::Pieces => path.iter().count() > 3,
        Files::Log => path.ends_with("raft.log"),
        Files::Marks => path.ends_with("marks"),
        Files::Engine => false,
    };
    let rot = |disk: &mut Disk| {
        let flipped = disk.drive.rot(is_victim).map(|(path, at)| format!("byte {at} of {path:?}"));
        if matches!(files, Files::Engine) { disk.tables.rot() } else { flipped }
    };
    if let Some(what) = with(host, rot) {
        note(format_args!("{what} rots on {host}"));
    }
}

/// A host's disk as it was at one instant.
pub struct Backup(Host, Drive, Tables);

impl Backup {
    pub fn of(host: Host) -> Self {
        with(host, |disk| Self(host, disk.drive.clone(), disk.tables.clone()))
    }

    /// Cuts the host's power, and gives it the disk that a loss of power would have left back then.
    pub fn restore(self) {
        let Self(host, mut drive, mut tables) = self;
        host.cut_power();
        drive.cut_power();
        tables.crash();
        with(host, |disk| (disk.drive, disk.tables) = (drive, tables));
    }
}

pub(super) fn delay(host: Host) -> Duration {
    health(host, |it| {
        it.stalled_until.saturating_sub(now()) + random_range(it.latency / 4..=it.latency)
    })
}

pub(super) fn end_process(host: Host) {
    with(host, |disk| {
        disk.health.crash_after = None;
        disk.tables.crash();
    });
}

pub(super) fn cut_power(host: Host) {
    with(host, |disk| disk.drive.cut_power());
}

/// Makes one call of the process that is running, unless a fault has it fail.
pub(super) fn call<T>(
    host: Host,
    usage: Use,
    work: impl FnOnce(&mut Disk) -> io::Result<T>,
) -> io::Result<T> {
    if current().is_over() {
        return Err(Errno::IO.into());
    }
    if current().host != host {
        return with(host, work);
    }
    if !matches!(usage, Use::Read) {
        let len = if let Use::Change(len) = usage { len } else { usize::MAX };
        note_detail(&len.to_le_bytes(), format_args!("disk: {usage:?}"));
        if let Some((_, is_power)) = health(host, |it| {
            it.crash_after.iter_mut().for_each(|(left, _)| *left = left.saturating_sub(1));
            it.crash_after.take_if(|(left, _)| *left == 0)
        }) {
            let what = if is_power { "loses power" } else { "is killed" };
            note(format_args!("{what} before a {usage:?}"));
            host.crash(is_power);
            return Err(Errno::IO.into());
        }
    }
    with(host, |disk| {
        if disk.health.errors > 0.0 && random_bool(disk.health.errors) {
            disk.health.has_failed = true;
            return Err(Errno::IO.into());
        }
        if let (Use::Change(len), Some(free)) = (usage, &mut disk.health.free_bytes) {
            disk.health.has_failed |= *free < len as u64;
            *free = free.checked_sub(len as u64).ok_or(Errno::NOSPC)?;
        }
        work(disk)
    })
}

fn on_drive<T>(
    path: &Path,
    usage: Use,
    work: impl FnOnce(&mut Drive) -> io::Result<T>,
) -> io::Result<T> {
    call(host_of(path), usage, |disk| work(&mut disk.drive))
}

fn entry(drive: &Drive, path: &Path) -> io::Result<Entry> {
    drive.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
}

struct Open(Host, usize);

impl Open {
    fn call<T>(&self, usage: Use, work: impl FnOnce(&mut Content) -> T) -> io::Result<T> {
        call(self.0, usage, |disk| Ok(work(&mut disk.drive.files[self.1])))
    }
}

impl File for Open {
    fn size_bytes(&self) -> io::Result<u64> {
        self.call(Use::Read, |file| file.bytes.len() as u64)
    }

    fn read_exact_at(&self, bytes: &mut [u8], at: u64) -> io::Result<()> {
        let range = at as usize..at as usize + bytes.len();
        let read = |file: &mut Content| file.bytes.get(range).map(|it| bytes.copy_from_slice(it));
        self.call(Use::Read, read)?.ok_or(ErrorKind::UnexpectedEof.into())
    }

    /// Writes in two halves, so that a failure can leave only the first.
    fn write_all_at(&self, parts: &[&[u8]], at: u64) -> io::Result<()> {
        let mut first = parts.concat();
        let second = first.split_off(first.len() / 2);
        let halves = [(at as usize + first.len(), second), (at as usize, first)];
        halves.into_iter().rev().try_for_each(|(at, half)| {
            self.call(Use::Change(half.len()), |file| file.change(Change::Write(at, half)))
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.call(Use::Change(0), |file| file.change(Change::SetLen(len as usize)))
    }

    fn punch_hole(&self, at: u64, len: u64) -> io::Result<()> {
        self.call(Use::Change(0), |file| {
            let len = (len as usize).min(file.bytes.len().saturating_sub(at as usize));
            file.punched_bytes += len / 4096 * 4096;
            if len > 0 {
                file.change(Change::Write(at as usize, vec![0; len]));
            }
        })
    }

    fn sync(&self) -> io::Result<()> {
        call(self.0, Use::Sync, |Disk { health, drive, .. }| {
            let file = &mut drive.files[self.1];
            if health.failing_syncs > 0.0 && random_bool(health.failing_syncs) {
                health.has_failed = true;
                file.fail_sync();
                return Err(Errno::IO.into());
            }
            file.sync();
            Ok(())
        })
    }

    fn uncache_from(&self, _: u64) {
        with(self.0, |disk| disk.drive.files.get_mut(self.1).map(Content::uncache));
    }
}

pub(super) struct Disks;

impl platform::Disk for Disks {
    fn open(&self, path: &Path, opening: Opening) -> io::Result<Box<dyn File>> {
        let creates = matches!(opening, Opening::Replace | Opening::Private);
        let usage = if creates { Use::Change(0) } else { Use::Read };
        let file = on_drive(path, usage, |drive| match (entry(drive, path), opening) {
            (Ok(_), Opening::Private) => Err(ErrorKind::AlreadyExists.into()),
            (Ok(Entry::Folder), _) => Err(ErrorKind::IsADirectory.into()),
            (Ok(Entry::File(file)), _) => {
                if creates {
                    drive.files[file].change(Change::SetLen(0));
                }
                Ok(file)
            }
            (Err(_), _) if creates => {
                entry(drive, path.parent().unwrap_or(path))?;
                drive.name(vec![(path.to_owned(), Some(Entry::File(drive.files.len())))]);
                drive.files.push(Content::default());
                Ok(drive.files.len() - 1)
            }
            (Err(error), _) => Err(error),
        })?;
        Ok(Box::new(Open(host_of(path), file)))
    }

    fn exists(&self, path: &Path) -> bool {
        path.ends_with(engine::FOLDER)
            || with(host_of(path), |it| it.drive.names.contains_key(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        on_drive(from, Use::Change(0), |drive| {
            entry(drive, from)
                .map(|it| drive.name(vec![(from.into(), None), (to.into(), Some(it))]))
        })
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        on_drive(from, Use::Change(0), |drive| match entry(drive, to) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(_) => entry(drive, from).map(|it| drive.name(vec![(to.into(), Some(it))])),
        })
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        on_drive(path, Use::Change(0), |drive| {
            entry(drive, path).map(|_| drive.name(vec![(path.into(), None)]))
        })
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        on_drive(folder, Use::Read, |drive| {
            entry(drive, folder)?;
            let inside = drive.names.keys().filter(|it| it.parent() == Some(folder));
            Ok(inside.filter_map(|it| it.file_name()).map(Into::into).collect())
        })
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        on_drive(folder, Use::Sync, |drive| {
            drive.sync_folder(folder);
            Ok(())
        })
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        on_drive(folder, Use::Change(0), |drive| {
            let mut missing = Vec::from_iter(folder.ancestors());
            missing.retain(|it| it.parent().is_some() && !drive.names.contains_key(*it));
            missing.iter().rev().for_each(|it| drive.name(vec![(it.into(), Some(Entry::Folder))]));
            drive.sync_folder(Path::new("/"));
            Ok(())
        })
    }

    fn remove_folder(&self, folder: &Path) -> io::Result<()> {
        if !folder.ends_with(engine::FOLDER) {
            return self.remove_file(folder);
        }
        call(host_of(folder), Use::Change(0), |disk| {
            disk.tables = Tables::default();
            Ok(())
        })
    }

    /// A host has one process, so the folder's lock is always free.
    fn hold(&self, folder: &Path) -> io::Result<Option<Box<dyn Send + Sync>>> {
        on_drive(folder, Use::Read, |drive| entry(drive, folder))?;
        Ok(Some(Box::new(())))
    }

    fn allocated_bytes(&self, path: &Path) -> u64 {
        with(host_of(path), |Disk { drive, .. }| {
            let files = drive.under(path).map(|(_, file)| &drive.files[file]);
            files.map(|it| it.bytes.len().saturating_sub(it.punched_bytes) as u64).sum()
        })
    }

    fn figures(&self, path: &Path) -> io::Result<Figures> {
        let free_bytes = health(host_of(path), |it| it.free_bytes).unwrap_or(SIZE_BYTES);
        Ok(Figures { free_bytes, size_bytes: SIZE_BYTES })
    }

    fn id(&self, path: &Path) -> io::Result<u64> {
        Ok(host_of(path).0.into())
    }
}
