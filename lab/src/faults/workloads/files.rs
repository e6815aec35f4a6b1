//! Files too large for an iblock, each written once and read through any mount at any time.
//!
//! A file's bytes follow from a seed, so none need be kept. It is written from its start, so a read
//! may find only a beginning of it, or no file, and never other bytes.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};
use serde::Serialize;

use super::{Attempt, Check, Client};
use crate::Model;
use crate::clients::converge::Listing;
use crate::clients::store;

const PAUSE: Duration = Duration::from_secs(4);
/// From a block with fewer fragments to several dblocks. Up to 50% is added to each size.
const SIZES: [usize; 5] = [9 << 10, 30 << 10, 70 << 10, 200 << 10, 1 << 20];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
struct Content {
    seed: u64,
    len: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Found {
    Whole,
    /// A prefix of the content, or no file.
    Less,
    Other,
}

impl Content {
    fn name(self) -> String {
        self.seed.to_string()
    }

    fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        SmallRng::seed_from_u64(self.seed).fill_bytes(&mut bytes);
        bytes
    }

    fn compare(self, found: &[u8]) -> Found {
        match self.bytes().strip_prefix(found) {
            Some([]) => Found::Whole,
            Some(_) => Found::Less,
            None => Found::Other,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Write {
    #[serde(flatten)]
    pub attempt: Attempt,
    content: Content,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Read {
    #[serde(flatten)]
    pub attempt: Attempt,
    of: Write,
    found: Option<Found>,
}

pub(super) fn write(&Client { round, mount, control, times, log }: &Client) {
    let mut rng = control.rng(100 + mount as u64);
    for _ in times.turns(control, PAUSE, usize::MAX) {
        let least = SIZES[rng.random_range(0..SIZES.len())];
        let content = Content { seed: rng.random(), len: rng.random_range(least..least * 3 / 2) };
        let (path, bytes) = (round.path(mount, "files").join(content.name()), content.bytes());
        let attempt = Attempt::make(mount, times, || store(&path, &bytes));
        log.lock().writes.push(Write { attempt, content });
    }
}

pub(super) fn read(&Client { round, mount, control, times, log }: &Client) {
    let mut rng = control.rng(200 + mount as u64);
    for _ in times.turns(control, PAUSE * 3 / 4, usize::MAX) {
        let Some(of) = log.lock().writes.choose(&mut rng).copied() else { continue };
        let (path, mut bytes) = (round.path(mount, "files").join(of.content.name()), Vec::new());
        let attempt = Attempt::make(mount, times, || match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            read => read.map(|read| bytes = read),
        });
        let found = attempt.has_succeeded().then(|| of.content.compare(&bytes));
        log.lock().reads.push(Read { attempt, of, found });
    }
}

pub(super) fn check(writes: &[Write], reads: &[Read], files: &Listing, model: Model) -> [Check; 3] {
    let last = |it: &Write| {
        let bytes = files.get(OsStr::new(&it.content.name()));
        (it.attempt, bytes.map_or(Found::Less, |bytes| it.content.compare(bytes)))
    };
    let last: Vec<_> = writes.iter().map(last).collect();
    let all = reads.iter().filter_map(|it| it.found).chain(last.iter().map(|it| it.1));
    let due = reads.iter().filter(|it| it.of.attempt.has_succeeded_before(it.attempt.start_us));
    let stale = due.filter_map(|it| Some(it.found? == Found::Less));
    let acknowledged = last.iter().filter(|it| it.0.has_succeeded());
    [
        Check::new("large files with wrong bytes", false, all.map(|it| it == Found::Other)),
        Check::new("stale reads of large files", model != Model::Linearizable, stale),
        Check::new("lost large files", false, acknowledged.map(|it| it.1 == Found::Less)),
    ]
}

#[cfg(test)]
mod tests {
    use super::super::violations;
    use super::*;

    const CONTENT: Content = Content { seed: 7, len: 100 };

    fn write(has_succeeded: bool) -> Write {
        Write { attempt: Attempt::at(10, has_succeeded), content: CONTENT }
    }

    #[test]
    fn a_file_that_was_closed_is_whole_and_any_other_is_a_beginning() {
        let found = |has_succeeded, bytes: Option<&[u8]>| {
            let files = bytes.iter().map(|it| (CONTENT.name().into(), it.to_vec())).collect();
            violations(check(&[write(has_succeeded)], &[], &files, Model::Eventual))
        };
        let whole = CONTENT.bytes();
        assert!(found(true, Some(&whole)).is_empty());
        for less in [None, Some(&whole[..50])] {
            assert!(found(false, less).is_empty());
            assert_eq!(found(true, less), ["lost large files"]);
        }
        for other in [[&[0; 50], &whole[50..]].concat(), [&whole[..], &[0]].concat()] {
            assert_eq!(found(false, Some(&other)), ["large files with wrong bytes"]);
        }
    }

    #[test]
    fn a_linearizable_read_after_the_close_finds_it_all() {
        let found = |start_us, found, model| {
            let read =
                Read { attempt: Attempt::at(start_us, true), of: write(true), found: Some(found) };
            violations(check(&[], &[read], &Listing::new(), model))
        };
        assert_eq!(found(20, Found::Less, Model::Linearizable), ["stale reads of large files"]);
        assert!(found(10, Found::Less, Model::Linearizable).is_empty());
        assert!(found(20, Found::Less, Model::Sequential).is_empty());
        assert_eq!(found(20, Found::Other, Model::Eventual), ["large files with wrong bytes"]);
    }
}
