//! Builds journals with arbitrary content, for the fuzz targets.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use super::journal::{Found, Journal, Magic};

pub(crate) enum Addition<'a> {
    /// The body of a frame, which gets good checksums.
    Frame(&'a [u8]),
    Bytes(&'a [u8]),
}

fn open(path: &Path) -> Journal {
    let magic: Magic = *fs::read(path).unwrap().first_chunk().unwrap();
    Journal::open(path, &magic).unwrap()
}

/// Appends to the journal at `path`, and checks that recovering a copy yields exactly the added frames.
pub(crate) fn extend<'a>(path: &Path, additions: impl Iterator<Item = Addition<'a>>) {
    let (mut journal, mut written, mut found) = (open(path), Vec::new(), Vec::new());
    let from = journal.len();
    for addition in additions {
        match addition {
            Addition::Frame([]) => {}
            Addition::Frame(body) => {
                written.push((journal.append(&[body]).unwrap(), body.to_vec()))
            }
            Addition::Bytes(bytes) => {
                File::options().append(true).open(path).unwrap().write_all(bytes).unwrap();
                journal = open(path);
            }
        }
    }
    let copy = path.with_extension("copy");
    fs::copy(path, &copy).unwrap();
    let visit = |it: Found<'_>| {
        if let Found::Frame(at, body) = it {
            found.push((at, body.to_vec()));
        }
        Ok(())
    };
    open(&copy).recover(from, visit).unwrap();
    assert_eq!(found, written);
}
