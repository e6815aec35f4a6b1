//! Waiting for two mounts to show the same directory, with every file that was created in it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::{fs, io};

use super::{Control, SharedDir};
use crate::Side;
use crate::error::Result;
use crate::history::{Ending, Tally};

/// The contents of a directory's files, by name.
pub(crate) type Listing = BTreeMap<OsString, Vec<u8>>;

pub(crate) fn list(directory: &Path) -> io::Result<Listing> {
    let file = |entry: fs::DirEntry| Ok((entry.file_name(), fs::read(entry.path())?));
    fs::read_dir(directory)?.map(|entry| file(entry?)).collect()
}

/// Whether both mounts list the same names, with `wanted` among them. It reads no file.
pub(crate) fn lists_alike(directory: &SharedDir, wanted: &[&str]) -> bool {
    let names = |side| -> io::Result<BTreeSet<OsString>> {
        fs::read_dir(directory.at(side))?.map(|entry| Ok(entry?.file_name())).collect()
    };
    names(Side::B).is_ok_and(|there| {
        wanted.iter().all(|name| there.contains(OsStr::new(name)))
            && names(Side::A).is_ok_and(|here| here == there)
    })
}

/// Compares the two sides' listings. Files are matched by content, as the loser of a name conflict
/// is renamed. An unreadable directory counts as diverged, but not as having lost files.
fn judge([here, there]: &[Option<Listing>; 2], created: &[Vec<u8>]) -> Ending {
    let lacks = |listing: &Listing, content| listing.values().all(|found| found != content);
    let is_lost = |content| here.iter().chain(there).any(|listing| lacks(listing, content));
    Ending {
        diverged: Tally::from_iter([here.is_none() || here != there]),
        lost_files: created.iter().map(is_lost).collect(),
    }
}

/// Waits until both sides show the same directory, with a file for each content in `created`.
/// Returns the state then, or at the timeout, and side A's listing.
pub(crate) fn converge(
    control: &Control,
    directory: &SharedDir,
    created: &[Vec<u8>],
) -> Result<(Ending, Option<Listing>)> {
    let mut last = (Ending::default(), None);
    control.wait(|| {
        // B is the side that was cut off, and while it fails there is no point in asking A.
        let there = list(directory.at(Side::B)).ok();
        let here = there.as_ref().and_then(|_| list(directory.at(Side::A)).ok());
        let listings = [here, there];
        let (ending, [here, _]) = (judge(&listings, created), listings);
        last = (ending, here);
        ending.diverged.found + ending.lost_files.found == 0
    })?;
    Ok(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_may_have_any_name_but_must_be_on_both_sides() {
        let listing = |files: &[(&str, &str)]| {
            Some(files.iter().map(|(name, content)| (name.into(), (*content).into())).collect())
        };
        let found = |here, there| {
            let ending = judge(&[here, there], &[b"a".into(), b"b".into()]);
            (ending.diverged.found, ending.lost_files.found)
        };
        let (both, one) = (listing(&[("x", "a"), ("x.conflict", "b")]), listing(&[("x", "a")]));
        assert_eq!(found(both.clone(), both.clone()), (0, 0));
        assert_eq!(found(both.clone(), listing(&[("x", "b"), ("x.conflict", "a")])), (1, 0));
        assert_eq!(found(both, one.clone()), (1, 1));
        assert_eq!(found(one.clone(), one), (0, 1));
        assert_eq!(found(None, None), (1, 0));
    }
}
