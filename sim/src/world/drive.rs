//! What a filesystem holds, and what a loss of power leaves of it.
//!
//! Unsynced changes of a file survive one by one, and a write a sector at a time. Those of a folder's
//! names survive up to some point, as under a journal. A failed sync leaves changes that reads still
//! find, and that no later sync writes, as Linux marks their pages clean.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rand::seq::IteratorRandom;
use rand::{random_bool, random_range};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Folder,
    /// A file, by its index in [`Drive::files`].
    File(usize),
}

#[derive(Clone)]
pub(super) enum Change {
    Write(usize, Vec<u8>),
    SetLen(usize),
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::SetLen(len) => file.resize(*len, 0),
            Self::Write(at, bytes) => {
                file.resize(file.len().max(at + bytes.len()), 0);
                file[*at..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }

    fn tear(self, file: &mut Vec<u8>) {
        match (random_range(0..4), self) {
            (0, _) => {}
            (1, Self::Write(at, mut bytes)) => {
                bytes.truncate(random_range(0..=bytes.len()));
                Self::Write(at, bytes).apply(file);
            }
            (2, Self::Write(at, bytes)) => {
                file.resize(file.len().max(at + bytes.len()), 0);
                let (first, rest) =
                    bytes.split_at(bytes.len().min(at.wrapping_neg() % SECTOR_BYTES));
                let mut at = at;
                for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                    if random_bool(0.5) {
                        file[at..][..sector.len()].copy_from_slice(sector);
                    }
                    at += sector.len();
                }
            }
            (_, whole) => whole.apply(file),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Content {
    /// The bytes that a read returns.
    pub bytes: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Change>,
    has_failed_sync: bool,
    pub punched_bytes: usize,
}

impl Content {
    pub fn change(&mut self, change: Change) {
        change.apply(&mut self.bytes);
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|change| change.apply(&mut self.synced));
    }

    /// Drops most unsynced writes. The size is kept in the inode, which a later sync does write.
    pub fn fail_sync(&mut self) {
        self.unsynced.retain(|change| matches!(change, Change::SetLen(_)) || random_bool(0.3));
        self.unsynced.push(Change::SetLen(self.bytes.len()));
        self.has_failed_sync = true;
    }

    /// Drops the pages that count as clean.
    pub fn uncache(&mut self) {
        if std::mem::take(&mut self.has_failed_sync) {
            self.bytes.clone_from(&self.synced);
            self.unsynced.iter().for_each(|change| change.apply(&mut self.bytes));
        }
    }
}

type NameChanges = Vec<(PathBuf, Option<Entry>)>;

#[derive(Clone, Default)]
pub(super) struct Drive {
    pub names: BTreeMap<PathBuf, Entry>,
    pub files: Vec<Content>,
    synced_names: BTreeMap<PathBuf, Entry>,
    /// The unsynced changes of names, by folder. Each batch is atomic.
    unsynced_names: BTreeMap<PathBuf, Vec<NameChanges>>,
}

fn apply(names: &mut BTreeMap<PathBuf, Entry>, changes: &NameChanges) {
    for (path, entry) in changes {
        names.retain(|other, _| !other.starts_with(path) || entry.is_some());
        names.extend(entry.map(|entry| (path.clone(), entry)));
    }
}

impl Drive {
    /// Sets or removes names of one folder.
    pub fn name(&mut self, changes: NameChanges) {
        apply(&mut self.names, &changes);
        let folder = changes[0].0.parent().expect("the root has no name").to_owned();
        self.unsynced_names.entry(folder).or_default().push(changes);
    }

    pub fn sync_folder(&mut self, folder: &Path) {
        let batches = self.unsynced_names.remove(folder).unwrap_or_default();
        batches.iter().for_each(|changes| apply(&mut self.synced_names, changes));
    }

    /// The files at or under `path`.
    pub fn under<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = (&'a Path, usize)> {
        self.names.iter().filter_map(move |(name, entry)| match entry {
            Entry::File(file) if name.starts_with(path) => Some((name.as_path(), *file)),
            _ => None,
        })
    }

    pub fn cut_power(&mut self) {
        for batches in std::mem::take(&mut self.unsynced_names).into_values() {
            let kept = &batches[..random_range(0..=batches.len())];
            kept.iter().for_each(|changes| apply(&mut self.synced_names, changes));
        }
        self.names.clear();
        for (path, entry) in &self.synced_names {
            if path.parent().is_some_and(|it| it.parent().is_none() || self.names.contains_key(it))
            {
                self.names.insert(path.clone(), *entry);
            }
        }
        self.synced_names = self.names.clone();
        for file in &mut self.files {
            file.unsynced.drain(..).for_each(|change| change.tear(&mut file.synced));
            file.bytes.clone_from(&file.synced);
        }
    }

    /// Flips a bit of a file that `is_victim`, and says where. Rot takes time, so all that was
    /// written is on disk by then.
    pub fn rot(&mut self, is_victim: impl Fn(&Path) -> bool) -> Option<(PathBuf, usize)> {
        self.files.iter_mut().for_each(Content::sync);
        let files = self.under(Path::new("/")).filter(|(path, _)| is_victim(path));
        let (path, file) =
            files.choose(&mut rand::rng()).map(|(path, it)| (path.to_owned(), it))?;
        let file = &mut self.files[file];
        // Zeros that were written ahead are mostly spared, as nothing reads them.
        let places = 0..file.synced.len().min(file.bytes.len());
        let tries = (0..1000).map_while(|_| places.clone().choose(&mut rand::rng()));
        let at = tries.max_by_key(|at| file.synced[*at] != 0)?;
        let bit = 1 << random_range(0..8);
        [&mut file.bytes, &mut file.synced].into_iter().for_each(|bytes| bytes[at] ^= bit);
        Some((path, at))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_loss_of_power_keeps_what_was_synced_and_any_part_of_the_rest() {
        let outcome = |_| {
            let mut drive = Drive::default();
            drive.files.push(Content::default());
            drive.name(vec![("/kept".into(), Some(Entry::File(0)))]);
            drive.files[0].change(Change::Write(0, vec![1; 100]));
            drive.files[0].sync();
            drive.sync_folder(Path::new("/"));
            drive.name(vec![("/late".into(), Some(Entry::File(0)))]);
            drive.files[0].change(Change::Write(100, vec![2; 2000]));
            drive.cut_power();
            let (old, new) = drive.files[0].bytes.split_at(100);
            assert!(drive.names.contains_key(Path::new("/kept")) && old == [1; 100]);
            let state = match (new.len(), new.contains(&0)) {
                (0, _) => "dropped",
                (2000, true) => "holed",
                (2000, false) => "whole",
                _ => "short",
            };
            (drive.names.len(), state)
        };
        assert_eq!((0..2000).map(outcome).collect::<BTreeSet<_>>().len(), 2 * 4);
    }
}
