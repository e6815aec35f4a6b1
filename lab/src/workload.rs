//! The file workloads. Each makes its files before it starts timing, and checks what it reads.
//!
//! Data is random, so neither compression nor deduplication helps.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::seq::index;
use rustix::fs::{Advice, fadvise};

use crate::clients::in_parallel;
use crate::error::{At, Error, Result};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const WRITERS: usize = 8;

/// One thing to measure. Its rate is in `unit`s, and higher is better.
pub struct Workload {
    /// The name that `--only` takes.
    pub name: &'static str,
    /// The unit of the workload's rate.
    pub unit: &'static str,
    /// What it does, in a few words.
    pub about: &'static str,
    pub(crate) run: fn(&Workdir) -> Result<f64>,
}

const fn workload(
    name: &'static str,
    unit: &'static str,
    about: &'static str,
    run: fn(&Workdir) -> Result<f64>,
) -> Workload {
    Workload { name, unit, about, run }
}

/// All workloads, in the order in which they run.
pub static WORKLOADS: [Workload; 9] = [
    workload("seq_write", "MiB/s", "1 MiB writes, then fsync", seq_write),
    workload("seq_read", "MiB/s", "1 MiB reads", seq_read),
    workload("rand_read", "reads/s", "4 KiB at random places", rand_read),
    workload("log_fsync", "appends/s", "4 KiB, fsync after each", log_fsync),
    workload("create", "files/s", "4 KiB each, one writer", create),
    workload("create_fsync_8", "files/s", "4 KiB each, eight writers, fsync each", create_fsync_8),
    workload("list_stat", "files/s", "as ls -l", list_stat),
    workload("read_small", "files/s", "open, read 4 KiB, close", read_small),
    workload("delete", "files/s", "as rm -r", delete),
];

/// An empty directory, as the writer and the reader see it.
pub(crate) struct Workdir<'a> {
    pub writer: PathBuf,
    pub reader: PathBuf,
    pub scale: f64,
    /// How long the reader may take to see what was written.
    pub timeout: Duration,
    pub interrupted: &'a AtomicBool,
}

impl Workdir<'_> {
    /// Returns random bytes for `count` pieces of `len` bytes, times the scale.
    fn data(&self, count: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; ((count as f64 * self.scale) as usize).max(1) * len];
        rand::fill(&mut bytes[..]);
        bytes
    }

    /// Calls `step` for each item, until the user interrupts.
    fn each<T>(
        &self,
        mut items: impl Iterator<Item = T>,
        mut step: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        items.try_for_each(|item| match self.interrupted.load(Ordering::Relaxed) {
            true => Err(Error::Interrupted),
            false => step(item),
        })
    }

    fn write(&self, name: &str, data: &[u8], sync: bool) -> Result<()> {
        let path = &self.writer.join(name);
        let mut file = File::create(path).at(path)?;
        self.each(data.chunks(MIB), |chunk| file.write_all(chunk).at(path))?;
        if sync { file.sync_all().at(path) } else { Ok(()) }
    }

    /// Waits until the reader has the file, and drops its pages from the kernel's cache.
    fn cold(&self, name: &str, len: usize) -> Result<PathBuf> {
        let (path, start) = (self.reader.join(name), Instant::now());
        while !fs::metadata(&path).is_ok_and(|found| found.len() == len as u64) {
            if self.interrupted.load(Ordering::Relaxed) {
                return Err(Error::Interrupted);
            }
            if start.elapsed() > self.timeout {
                return Err(Error::NotShared(path));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let file = File::open(&path).at(&path)?;
        // Failures are ignored, as this is only advice. The sync lets it drop dirty pages too.
        let _ = (file.sync_data(), fadvise(&file, 0, None, Advice::DontNeed));
        Ok(path)
    }

    fn large_file(&self, mebibytes: usize) -> Result<(PathBuf, Vec<u8>)> {
        let data = self.data(mebibytes, MIB);
        self.write("large", &data, true)?;
        Ok((self.cold("large", data.len())?, data))
    }

    /// Writes a numbered file for each page of `data`, and returns the files a second.
    fn small_files(&self, data: &[u8], writers: usize, sync: bool) -> Result<f64> {
        let share = |writer| {
            let pages = data.chunks(PAGE).enumerate().skip(writer).step_by(writers);
            self.each(pages, |(number, page)| self.write(&number.to_string(), page, sync))
        };
        rate(data.len() / PAGE, || in_parallel(0..writers, share).map(drop))
    }
}

fn rate(units: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| units as f64 / start.elapsed().as_secs_f64())
}

fn expect(is_right: bool, path: &Path) -> Result<()> {
    if is_right { Ok(()) } else { Err(Error::WrongData(path.to_owned())) }
}

fn seq_write(work: &Workdir) -> Result<f64> {
    let data = work.data(256, MIB);
    rate(data.len() / MIB, || work.write("large", &data, true))
}

fn seq_read(work: &Workdir) -> Result<f64> {
    let ((path, data), mut buffer) = (work.large_file(256)?, vec![0; MIB]);
    rate(data.len() / MIB, || {
        let mut file = File::open(&path).at(&path)?;
        work.each(data.chunks(MIB), |chunk| {
            file.read_exact(&mut buffer).at(&path)?;
            expect(buffer == chunk, &path)
        })
    })
}

fn rand_read(work: &Workdir) -> Result<f64> {
    let ((path, data), mut buffer) = (work.large_file(128)?, [0; PAGE]);
    let pages = index::sample(&mut rand::rng(), data.len() / PAGE, 2 * data.len() / MIB);
    rate(pages.len(), || {
        let file = File::open(&path).at(&path)?;
        work.each(pages.iter().map(|page| page * PAGE), |offset| {
            file.read_exact_at(&mut buffer, offset as u64).at(&path)?;
            expect(buffer == data[offset..][..PAGE], &path)
        })
    })
}

fn log_fsync(work: &Workdir) -> Result<f64> {
    let (path, data) = (work.writer.join("log"), work.data(250, PAGE));
    let rate = rate(data.len() / PAGE, || {
        let mut file = File::options().append(true).create(true).open(&path).at(&path)?;
        work.each(data.chunks(PAGE), |page| {
            file.write_all(page).and_then(|()| file.sync_all()).at(&path)
        })
    })?;
    let path = work.cold("log", data.len())?;
    expect(fs::read(&path).at(&path)? == data, &path).map(|()| rate)
}

fn create(work: &Workdir) -> Result<f64> {
    work.small_files(&work.data(1000, PAGE), 1, false)
}

fn create_fsync_8(work: &Workdir) -> Result<f64> {
    work.small_files(&work.data(1000, PAGE), WRITERS, true)
}

/// Writes small files and waits until the reader can see them, without reading any.
fn populated(work: &Workdir, drop_pages: bool) -> Result<Vec<u8>> {
    let data = work.data(1000, PAGE);
    work.small_files(&data, WRITERS, false)?;
    work.write("done", b"!", true)?;
    work.cold("done", 1)?;
    // On one mount the writer's pages are the reader's.
    if drop_pages && work.reader == work.writer {
        work.each(0..data.len() / PAGE, |number| work.cold(&number.to_string(), PAGE).map(drop))?;
    }
    Ok(data)
}

fn list_stat(work: &Workdir) -> Result<f64> {
    let (data, dir) = (populated(work, false)?, &work.reader);
    rate(data.len() / PAGE + 1, || {
        let mut total = 0;
        work.each(fs::read_dir(dir).at(dir)?, |entry| {
            entry.and_then(|entry| fs::metadata(entry.path())).map(|it| total += it.len()).at(dir)
        })?;
        expect(total == data.len() as u64 + 1, dir)
    })
}

fn read_small(work: &Workdir) -> Result<f64> {
    let data = populated(work, true)?;
    rate(data.len() / PAGE, || {
        work.each(data.chunks(PAGE).enumerate(), |(number, page)| {
            let path = work.reader.join(number.to_string());
            expect(fs::read(&path).at(&path)? == page, &path)
        })
    })
}

fn delete(work: &Workdir) -> Result<f64> {
    let data = populated(work, false)?;
    rate(data.len() / PAGE + 1, || fs::remove_dir_all(&work.writer).at(&work.writer))
}
