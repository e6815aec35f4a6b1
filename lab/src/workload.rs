//! The file workloads. Each makes the files it needs, off the clock, and checks what it reads.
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

use crate::error::{At, Error, Result};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const WRITERS: usize = 8;

/// One thing to measure. Its rate is in `unit`s, and higher is better.
pub struct Workload {
    /// As in `--only`.
    pub name: &'static str,
    /// Of its rate.
    pub unit: &'static str,
    /// What it does, in a few words.
    pub about: &'static str,
    pub(crate) run: fn(&Site) -> Result<f64>,
}

const fn workload(
    name: &'static str,
    unit: &'static str,
    about: &'static str,
    run: fn(&Site) -> Result<f64>,
) -> Workload {
    Workload { name, unit, about, run }
}

/// In the order in which they run.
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
pub(crate) struct Site<'a> {
    pub writer: PathBuf,
    pub reader: PathBuf,
    pub scale: f64,
    /// How long the reader may take to see what was written.
    pub patience: Duration,
    pub interrupted: &'a AtomicBool,
}

impl Site<'_> {
    /// `count`, scaled, pieces of `len` bytes.
    fn data(&self, count: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; ((count as f64 * self.scale) as usize).max(1) * len];
        rand::fill(&mut bytes[..]);
        bytes
    }

    /// Takes `step` for each item, unless the user has had enough.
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
            if start.elapsed() > self.patience {
                return Err(Error::NotShared(path));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let file = File::open(&path).at(&path)?;
        // Only advice, and only clean pages go.
        let _ = (file.sync_data(), fadvise(&file, 0, None, Advice::DontNeed));
        Ok(path)
    }

    fn large_file(&self, mebibytes: usize) -> Result<(PathBuf, Vec<u8>)> {
        let data = self.data(mebibytes, MIB);
        self.write("large", &data, true)?;
        Ok((self.cold("large", data.len())?, data))
    }

    /// Files named by number, one for each page of `data`. Returns their rate.
    fn small_files(&self, data: &[u8], writers: usize, sync: bool) -> Result<f64> {
        let share = |writer| {
            let pages = data.chunks(PAGE).enumerate().skip(writer).step_by(writers);
            self.each(pages, |(number, page)| self.write(&number.to_string(), page, sync))
        };
        rate(data.len() / PAGE, || {
            std::thread::scope(|scope| {
                let threads: Vec<_> =
                    (0..writers).map(|it| scope.spawn(move || share(it))).collect();
                let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                };
                threads.into_iter().try_for_each(join)
            })
        })
    }
}

fn rate(units: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| units as f64 / start.elapsed().as_secs_f64())
}

fn expect(is_right: bool, path: &Path) -> Result<()> {
    if is_right { Ok(()) } else { Err(Error::WrongData(path.to_owned())) }
}

fn seq_write(site: &Site) -> Result<f64> {
    let data = site.data(256, MIB);
    rate(data.len() / MIB, || site.write("large", &data, true))
}

fn seq_read(site: &Site) -> Result<f64> {
    let ((path, data), mut buffer) = (site.large_file(256)?, vec![0; MIB]);
    rate(data.len() / MIB, || {
        let mut file = File::open(&path).at(&path)?;
        site.each(data.chunks(MIB), |chunk| {
            file.read_exact(&mut buffer).at(&path)?;
            expect(buffer == chunk, &path)
        })
    })
}

fn rand_read(site: &Site) -> Result<f64> {
    let ((path, data), mut buffer) = (site.large_file(128)?, [0; PAGE]);
    let pages = index::sample(&mut rand::rng(), data.len() / PAGE, 2 * data.len() / MIB);
    rate(pages.len(), || {
        let file = File::open(&path).at(&path)?;
        site.each(pages.iter().map(|page| page * PAGE), |offset| {
            file.read_exact_at(&mut buffer, offset as u64).at(&path)?;
            expect(buffer == data[offset..][..PAGE], &path)
        })
    })
}

fn log_fsync(site: &Site) -> Result<f64> {
    let (path, data) = (site.writer.join("log"), site.data(250, PAGE));
    let rate = rate(data.len() / PAGE, || {
        let mut file = File::options().append(true).create(true).open(&path).at(&path)?;
        site.each(data.chunks(PAGE), |page| {
            file.write_all(page).and_then(|()| file.sync_all()).at(&path)
        })
    })?;
    let path = site.cold("log", data.len())?;
    expect(fs::read(&path).at(&path)? == data, &path).map(|()| rate)
}

fn create(site: &Site) -> Result<f64> {
    site.small_files(&site.data(1000, PAGE), 1, false)
}

fn create_fsync_8(site: &Site) -> Result<f64> {
    site.small_files(&site.data(1000, PAGE), WRITERS, true)
}

/// Small files that the reader can see. It has touched none of them but to drop their pages.
fn populated(site: &Site, drop_pages: bool) -> Result<Vec<u8>> {
    let data = site.data(1000, PAGE);
    site.small_files(&data, WRITERS, false)?;
    site.write("done", b"!", true)?;
    site.cold("done", 1)?;
    // On one mount the writer's pages are the reader's.
    if drop_pages && site.reader == site.writer {
        site.each(0..data.len() / PAGE, |number| site.cold(&number.to_string(), PAGE).map(drop))?;
    }
    Ok(data)
}

fn list_stat(site: &Site) -> Result<f64> {
    let (data, dir) = (populated(site, false)?, &site.reader);
    rate(data.len() / PAGE + 1, || {
        let mut total = 0;
        site.each(fs::read_dir(dir).at(dir)?, |entry| {
            entry.and_then(|entry| fs::metadata(entry.path())).map(|it| total += it.len()).at(dir)
        })?;
        expect(total == data.len() as u64 + 1, dir)
    })
}

fn read_small(site: &Site) -> Result<f64> {
    let data = populated(site, true)?;
    rate(data.len() / PAGE, || {
        site.each(data.chunks(PAGE).enumerate(), |(number, page)| {
            let path = site.reader.join(number.to_string());
            expect(fs::read(&path).at(&path)? == page, &path)
        })
    })
}

fn delete(site: &Site) -> Result<f64> {
    let data = populated(site, false)?;
    rate(data.len() / PAGE + 1, || fs::remove_dir_all(&site.writer).at(&site.writer))
}
