//! Reading values from arguments and files, and escaping them for output.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use clap::Args;
use weftfs_kvstore::MAX_KEYSPACE_VALUE_BYTES;

use crate::error::{At, Error, Result};

#[derive(Args)]
pub struct ValueArgs {
    /// Up to 4 MiB [default: standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Take the value from this file, or for - from standard input
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
}

impl ValueArgs {
    pub fn read(self) -> Result<Bytes> {
        match (self.value, self.file.filter(|path| path != Path::new("-"))) {
            (Some(value), _) => Ok(value.into_vec().into()),
            (None, Some(path)) => read_file(&path),
            (None, None) => read_all(std::io::stdin(), Path::new("standard input")),
        }
    }
}

pub fn read_file(path: &Path) -> Result<Bytes> {
    read_all(File::open(path).at(path)?, path)
}

fn read_all(source: impl Read, name: &Path) -> Result<Bytes> {
    let mut bytes = Vec::new();
    source.take(MAX_KEYSPACE_VALUE_BYTES as u64 + 1).read_to_end(&mut bytes).at(name)?;
    match bytes.len() {
        ..=MAX_KEYSPACE_VALUE_BYTES => Ok(bytes.into()),
        _ => Err(Error::ValueTooLarge(name.to_owned())),
    }
}

/// Escapes `bytes` so that they fit in one tab-separated field. `printf %b` reverses it.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c.is_control() || c == '\\' {
                true => {
                    _ = write!(text, "{}", c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii())
                }
                false => text.push(c),
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_can_break_a_line_or_steer_a_terminal() {
        assert_eq!(
            escaped("é \"a\"\t\\\n\u{1b}[m\u{9b}".as_bytes()),
            r#"é "a"\t\\\n\x1b[m\xc2\x9b"#
        );
        assert_eq!(escaped(b"a\xff\0"), r"a\xff\x00");
    }
}
