//! The file that holds an encrypted volume's key: 64 hexadecimal digits.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use weftfs_proxy::EncryptionKey;

use crate::error::{At, Error, Result};
use crate::output::say;

const MAX_FILE_BYTES: u64 = 4096;

/// Reads a key, tolerating the byte-order marks, UTF-16 and line endings that editors add.
pub fn read(path: &Path) -> Result<EncryptionKey> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|it| it.take(MAX_FILE_BYTES).read_to_end(&mut bytes)).at(path)?;
    let marks: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
    let text = marks.into_iter().find_map(|mark| bytes.strip_prefix(mark)).unwrap_or(&bytes);
    let text: String =
        text.iter().filter(|byte| **byte != 0).map(|byte| char::from(*byte)).collect();
    text.parse().map_err(|why| Error::KeyFile(path.to_owned(), why))
}

/// Reads a key, or generates one. A new file is synced before anything is encrypted with it.
pub fn read_or_create(path: &Path) -> Result<EncryptionKey> {
    let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return read(path),
        created => created.at(path)?,
    };
    let key = EncryptionKey::generate();
    let folder = std::path::absolute(path).at(path)?.with_file_name("");
    writeln!(file, "{}", key.to_text())
        .and_then(|()| file.sync_all())
        .and_then(|()| File::open(folder)?.sync_all())
        .at(path)?;
    say(format_args!("wrote a new key to {}; without it the volume can't be read", path.display()));
    Ok(key)
}
