//! What commands print: lines, tables, times and progress bars.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use indicatif::{ProgressBar, ProgressStyle};
use weftfs_proxy::Timestamp;

use crate::error::{Error, Result};

/// The latest time that RFC 3339 can express.
const LAST_TIME: Duration = Duration::from_secs(253_402_300_799);

pub fn rfc3339(time: Timestamp) -> String {
    let time = SystemTime::from(time).clamp(UNIX_EPOCH, UNIX_EPOCH + LAST_TIME);
    humantime::format_rfc3339_millis(time).to_string()
}

/// Prints a line. Unlike `println!`, it carries on if the reader has gone away.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Like [`say`], on standard error.
pub fn note(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Writes to standard output, and returns whether anyone still reads it.
pub fn emit(bytes: &[u8]) -> Result<bool> {
    let mut out = std::io::stdout();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).map_err(Error::Output),
    }
}

/// Makes a bar that is drawn on standard error, if that is a terminal.
pub fn progress_bar(template: &str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    ProgressBar::new(steps).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

pub fn table<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    columns(&[head.map(str::to_owned)].into_iter().chain(rows).map(Vec::from).collect::<Vec<_>>())
}

/// Aligns `rows`, for a table whose number of columns is known only at run time.
pub fn columns(rows: &[Vec<String>]) -> String {
    let width = |at: usize| rows.iter().filter_map(|row| row.get(at)).map(String::len).max();
    let line = |row: &Vec<String>| {
        let cell = |(at, cell)| format!("{cell:0$}  ", width(at).unwrap_or(0));
        row.iter().enumerate().map(cell).collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
