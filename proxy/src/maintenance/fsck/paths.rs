//! The way from an inode up to the top directory.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;
use lru::LruCache;

use crate::Ino;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Entry, Iblock, decode, keys};
use crate::maintenance::scan::Scanner;
use crate::metadata::get;

const KNOWN_DIRECTORIES: NonZero<usize> = NonZero::new(1 << 18).unwrap();
const MAX_PATHS: usize = 16;

async fn parent(scanner: &Scanner, dir: Ino) -> Result<Option<Ino>> {
    let [record] = get(&*scanner.records, [Part::Iblock.of(dir)]).await?;
    let iblock = record.and_then(|it| decode::<Iblock>(&it.value).ok());
    Ok(iblock.filter(|it| it.is_directory() && dir != Ino::ROOT).map(|it| it.parent))
}

/// Whether `dir` is its own ancestor at one instant. Renames can make one walk seem to come round.
pub(super) async fn stays_in_loop(scanner: &Scanner, dir: Ino) -> Result<bool> {
    let (mut way, mut at) = (BTreeMap::new(), dir);
    while at != Ino::ROOT && !way.contains_key(&at) {
        let [Some(record)] = get(&*scanner.records, [Part::Iblock.of(at)]).await? else { break };
        let Ok(iblock) = decode::<Iblock>(&record.value) else { break };
        way.insert(std::mem::replace(&mut at, iblock.parent), Some(record.version));
    }
    let keys: Vec<_> = way.keys().map(|it| Part::Iblock.of(*it)).collect();
    let again = scanner.records.get(&keys).await?.into_iter().map(|it| it.map(|it| it.version));
    Ok(at == dir && !way.is_empty() && again.eq(way.into_values()))
}

/// Directories whose ancestors are known to end.
pub(super) struct Ancestry(LruCache<Ino, ()>);

impl Ancestry {
    pub fn new() -> Self {
        Self(LruCache::sparse(KNOWN_DIRECTORIES))
    }

    /// Whether `dir`, whose parent is `above`, is its own ancestor.
    pub async fn is_in_loop(&mut self, scanner: &Scanner, dir: Ino, above: Ino) -> Result<bool> {
        let (mut way, mut next) = (BTreeSet::from([dir]), Some(above).filter(|_| dir != Ino::ROOT));
        while let Some(at) = next.filter(|at| self.0.get(at).is_none()) {
            if !way.insert(at) {
                return Ok(at == dir);
            }
            next = parent(scanner, at).await?;
        }
        way.into_iter().for_each(|dir| _ = self.0.put(dir, ()));
        Ok(false)
    }
}

type Names = BTreeMap<Ino, Vec<(Ino, Bytes)>>;

async fn find_names(scanner: &Scanner, wanted: &BTreeSet<Ino>, names: &mut Names) -> Result<()> {
    let mut pages = scanner.pages(keys::all_entries);
    while !wanted.is_empty()
        && let Some(page) = pages.next().await?
    {
        let entries = page
            .iter()
            .filter_map(|(key, it)| keys::entry_dir(key).zip(decode::<Entry>(&it.value).ok()));
        for (dir, entry) in entries.filter(|(_, entry)| wanted.contains(&entry.ino)) {
            let found = names.entry(entry.ino).or_default();
            found.extend((found.len() < MAX_PATHS).then_some((dir, entry.name)));
        }
    }
    Ok(())
}

/// It takes one pass over all names for the inodes, and one for their ancestors.
pub(super) async fn of(
    scanner: &Scanner,
    inodes: BTreeSet<Ino>,
) -> Result<BTreeMap<Ino, Vec<PathBuf>>> {
    let (mut names, mut ancestors) = (Names::new(), BTreeSet::new());
    find_names(scanner, &inodes, &mut names).await?;
    for (dir, _) in names.values().flatten() {
        let mut next = Some(*dir);
        while let Some(dir) = next.filter(|dir| *dir != Ino::ROOT && ancestors.insert(*dir)) {
            next = parent(scanner, dir).await?;
        }
    }
    find_names(scanner, &(&ancestors - &inodes), &mut names).await?;
    let path = |(dir, name): &(Ino, Bytes)| {
        let (mut parts, mut at, mut seen) = (vec![name], *dir, BTreeSet::new());
        while let Some((dir, name)) =
            names.get(&at).and_then(|it| it.first()).filter(|_| seen.insert(at))
        {
            parts.push(name);
            at = *dir;
        }
        let mut path = start(at);
        path.extend(parts.iter().rev().map(|part| OsStr::from_bytes(part)));
        path
    };
    let paths = |ino: Ino| {
        names.get(&ino).map_or_else(|| vec![start(ino)], |it| it.iter().map(path).collect())
    };
    Ok(inodes.into_iter().map(|ino| (ino, paths(ino))).collect())
}

fn start(ino: Ino) -> PathBuf {
    if ino == Ino::ROOT { "/".into() } else { format!("#{}", ino.0).into() }
}
