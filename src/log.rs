//! The log of a node, a mount or the HTTP API.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// One item of `--log-level`: `LEVEL`, or `TARGET=LEVEL` for the targets with that prefix.
#[derive(Clone, Debug)]
pub struct Directive {
    target: Option<String>,
    /// `None` for an empty item, as from `WEFTFS_LOG=`, which changes nothing.
    level: Option<LevelFilter>,
}

impl FromStr for Directive {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (target, level) = text.split_once('=').map_or((None, text), |it| (Some(it.0), it.1));
        let level = (!level.is_empty()).then(|| level.parse()).transpose();
        let remedy = "write off, error, warn, info, debug or trace, alone or after TARGET=";
        Ok(Self { target: target.map(str::to_owned), level: level.map_err(|_| remedy)? })
    }
}

/// The file of `--log-file`, which can be opened again after it has been renamed.
pub struct LogFile {
    /// It is absolute, as a daemon changes its working directory.
    path: PathBuf,
    file: Mutex<File>,
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: std::path::absolute(path)?, file: Mutex::new(append_to(path)?) })
    }

    pub fn file(&self) -> MutexGuard<'_, File> {
        self.file.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Goes on in the file that has the path now. So do standard output and standard error, if they
    /// led to the old one.
    pub fn reopen(&self) {
        let new = match append_to(&self.path) {
            Ok(new) => new,
            Err(error) => return tracing::warn!("cannot reopen {:?} ({error})", self.path),
        };
        let mut file = self.file();
        if is_same_file(io::stdout(), &*file) {
            let _ = rustix::stdio::dup2_stdout(&new);
        }
        if is_same_file(io::stderr(), &*file) {
            let _ = rustix::stdio::dup2_stderr(&new);
        }
        *file = new;
    }
}

impl Write for &LogFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

fn is_same_file(a: impl AsFd, b: impl AsFd) -> bool {
    let both = rustix::fs::fstat(a).ok().zip(rustix::fs::fstat(b).ok());
    both.is_some_and(|(a, b)| (a.st_dev, a.st_ino) == (b.st_dev, b.st_ino))
}

fn filter(default: LevelFilter, directives: &[Directive]) -> Targets {
    let base = Targets::new().with_default(default);
    directives.iter().fold(base, |filter, it| match (&it.target, it.level) {
        (Some(target), Some(level)) => filter.with_target(target, level),
        (None, Some(level)) => filter.with_default(level),
        (_, None) => filter,
    })
}

/// Starts logging to `file`, or to standard error. With any directive, each line names its target,
/// and a span that is enabled logs its duration when it ends.
pub fn init(
    file: Option<Arc<LogFile>>,
    format: LogFormat,
    default: LevelFilter,
    directives: &[Directive],
) {
    let is_detailed = directives.iter().any(|it| it.level.is_some());
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(file.map_or_else(|| BoxMakeWriter::new(std::io::stderr), BoxMakeWriter::new))
        .log_internal_errors(false)
        .with_target(is_detailed)
        .with_span_events(if is_detailed { FmtSpan::CLOSE } else { FmtSpan::NONE });
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter(default, directives)).init();
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn directives_apply_by_target_and_a_mistyped_level_is_refused() {
        let logs_debug = |text: &str| {
            let directives: Vec<_> = text.split(',').map(|it| it.parse().unwrap()).collect();
            let filter = filter(LevelFilter::INFO, &directives);
            ["weftfs_proxy", "raft"].map(|target| filter.would_enable(target, &Level::DEBUG))
        };
        assert_eq!(logs_debug(""), [false, false]);
        assert_eq!(logs_debug("debug,raft=warn"), [true, false]);
        assert_eq!(logs_debug("raft=debug"), [false, true]);
        assert!("degub".parse::<Directive>().is_err());
    }
}
