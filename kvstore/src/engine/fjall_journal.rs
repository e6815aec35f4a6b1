//! Cutting a torn batch off fjall's journal.
//!
//! The pages of an unsynced write reach the disk in any order, so a loss of power can leave a batch
//! with both its ends and a hole between them. fjall cuts off a batch that lacks its end, but takes
//! this for damage and won't open, or misreads what follows the hole. A hole is told from damage by
//! a whole sector of zeros.
//!
//! ```text
//! batch   start:13 items end:1 xxh3_of_items:8 "FJL\3"
//! ```

use std::fs::{self, File};
use std::io;
use std::path::Path;

use memchr::memmem::Finder;
use xxhash_rust::xxh3::Xxh3;

const START_BYTES: usize = 13;
const END_BYTES: usize = 13;
const TRAILER: &[u8] = b"FJL\x03";
const SECTOR_BYTES: usize = 512;

/// Cuts the journal that was being written at its first bad batch, if that is torn. Nothing from
/// there on was synced. Damage is left for fjall to refuse.
pub(super) fn cut_torn_batch(folder: &Path) -> io::Result<()> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse().ok();
    let paths = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
    let newest: Option<(u64, _)> = paths.filter_map(|path| Some((number(&path)?, path))).max();
    let Some((_, path)) = newest else { return Ok(()) };
    let Some(start) = torn_batch(&fs::read(&path)?) else { return Ok(()) };
    tracing::debug!("cutting an unfinished batch off {path:?} at byte {start}");
    let file = File::options().write(true).open(&path)?;
    file.set_len(start as u64).and_then(|()| file.sync_all())
}

/// Where the first bad batch starts, if it has a hole or no end.
fn torn_batch(journal: &[u8]) -> Option<usize> {
    let (mut start, trailer) = (0, Finder::new(TRAILER));
    while let Some((end, _)) = ends(journal, start, &trailer).find(|(_, is_intact)| *is_intact) {
        start = end;
    }
    // Another format of fjall's would have no batch that this recognises.
    let Some((end, _)) = ends(journal, start, &trailer).next() else {
        return (1..journal.len()).contains(&start).then_some(start);
    };
    let whole_sectors = journal.get(start.next_multiple_of(SECTOR_BYTES)..end)?;
    let mut sectors = whole_sectors.chunks_exact(SECTOR_BYTES);
    sectors.any(|sector| sector == [0; SECTOR_BYTES]).then_some(start)
}

/// Each place where the batch at `start` could end, and whether its checksum says that it does.
fn ends(journal: &[u8], start: usize, trailer: &Finder) -> impl Iterator<Item = (usize, bool)> {
    let (mut hasher, mut hashed) = (Xxh3::new(), start + START_BYTES);
    let first = hashed + END_BYTES - TRAILER.len();
    trailer.find_iter(journal.get(first..).unwrap_or_default()).map(move |found| {
        let at = start + START_BYTES + found;
        hasher.update(&journal[std::mem::replace(&mut hashed, at)..at]);
        (at + END_BYTES, journal[at + 1..at + 9] == hasher.digest().to_le_bytes())
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::EngineKind;

    /// The keys that are left of three batches, once these bytes are put into the second.
    fn left_after(bytes: &[u8]) -> Option<Vec<u8>> {
        let folder = tempfile::tempdir().unwrap();
        let (path, value) = (folder.path().join("fjall"), [TRAILER, &[0; 1500]].concat());
        let engine = EngineKind::Fjall.open(&path).unwrap();
        for (key, value) in [(1, value), (2, vec![7; 4000]), (3, vec![7])] {
            engine.write(vec![(vec![key], Some(value))]).unwrap();
        }
        drop(engine);
        let journal = File::options().write(true).open(path.join("0.jnl")).unwrap();
        journal.write_all_at(bytes, 2048).unwrap();
        let pairs = EngineKind::Fjall.open(&path).ok()?.scan(vec![0]..vec![9]);
        Some(pairs.map(|pair| pair.unwrap().0[0]).collect())
    }

    #[test]
    fn a_hole_is_cut_off_and_damage_is_refused() {
        assert_eq!(left_after(&[]), Some(vec![1, 2, 3]));
        assert_eq!(left_after(&[0; SECTOR_BYTES]), Some(vec![1]));
        assert_eq!(left_after(&[0]), None);
    }
}
