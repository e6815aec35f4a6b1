//! A register: a file that holds one number.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::{OnMount, close};
use crate::error::Result;
use crate::history::LINE_BYTES;

pub(crate) fn digits(value: u64) -> String {
    format!("{value:07}\n")
}

/// Parses a register. Garbage gives `u64::MAX`, which nobody writes.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    let text = str::from_utf8(bytes).ok().and_then(|text| text.strip_suffix('\n'));
    text.and_then(|text| text.parse().ok()).unwrap_or(u64::MAX)
}

pub(crate) fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub(crate) fn read_number(file: &File) -> io::Result<u64> {
    let mut bytes = [0; LINE_BYTES];
    file.read_at(&mut bytes, 0).map(|len| number(&bytes[..len]))
}

pub(super) struct Register {
    path: PathBuf,
    /// The open file. If there is none, each access opens and closes the file.
    descriptor: Option<Mutex<File>>,
}

impl Register {
    pub fn new(path: PathBuf, stays_open: bool) -> Result<Self> {
        let descriptor = stays_open.then(|| open(&path)).transpose().on_mount(&path)?;
        Ok(Self { path, descriptor: descriptor.map(Mutex::new) })
    }

    fn with<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if let Some(mut file) = self.descriptor.as_ref().map(Mutex::lock) {
            let outcome = work(&file);
            // The file's mount has died, and another may have taken its place.
            if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotConnected) {
                *file = open(&self.path)?;
            }
            return outcome;
        }
        let file = open(&self.path)?;
        let outcome = work(&file)?;
        close(file).map(|()| outcome)
    }

    pub fn write(&self, value: u64) -> io::Result<u64> {
        self.with(|file| file.write_all_at(digits(value).as_bytes(), 0)).map(|()| value)
    }

    pub fn read(&self) -> io::Result<u64> {
        self.with(read_number)
    }
}
