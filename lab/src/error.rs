//! Why a measurement could not be made.

use std::io;
use std::path::{Path, PathBuf};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Each is one line that names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(
        "cannot use {path:?} ({source}); give a writable directory with room, or a lower --scale"
    )]
    Io { path: PathBuf, source: io::Error },
    #[error(
        "{0:?} never showed what was written; give --reader the same directory on another mount"
    )]
    NotShared(PathBuf),
    #[error("{0:?} read as something other than what was written; don't trust this filesystem")]
    WrongData(PathBuf),
    #[error("interrupted; the benchmark's files are removed")]
    Interrupted,
}

/// Adds the path to an I/O error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { path: path.to_owned(), source })
    }
}
