//! Where inodes were at the point that a watch has come to.
//!
//! A notice names inodes, and by the time that it is read they may be elsewhere, or gone. So what is
//! looked up counts only once the notices since have been read too: the first that takes a name from an
//! inode says where it was until then.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;

use crate::error::Result;
use crate::format::{Notice, Spot, What};
use crate::maintenance::tree::{Listing, resolve_path};
use crate::metadata::Metadata;
use crate::{Error, Ino, Kind};

const REMEMBERED: usize = 200_000;

#[derive(Default)]
pub(super) struct Places {
    /// `None` for one that was looked for and not found.
    spots: HashMap<Ino, Option<Spot>>,
    /// For each file with several names, a name within the watched path.
    within: HashMap<Ino, Option<Vec<Bytes>>>,
}

impl Places {
    pub fn make_room(&mut self) {
        if self.spots.len() + self.within.len() > REMEMBERED {
            *self = Self::default();
        }
    }

    /// Takes in all notices that have yet to be passed.
    pub fn look_ahead<'a>(&mut self, notices: impl Iterator<Item = &'a Notice>) {
        let (mut placed, mut further_names) = (HashSet::new(), HashSet::new());
        for Notice { what, ino, spot, .. } in notices {
            let before = match what {
                What::Created | What::Removed => Some(spot),
                What::MovedFrom(from) => Some(from),
                What::Linked => None,
                What::Written | What::Changed => continue,
            };
            match before.filter(|it| !further_names.contains(&(ino, *it))) {
                Some(before) if placed.insert(ino) => {
                    _ = self.spots.insert(*ino, Some(before.clone()))
                }
                Some(_) => {}
                None => _ = further_names.insert((ino, spot)),
            }
        }
    }

    pub fn pass(&mut self, notice: &Notice) {
        match &notice.what {
            What::Created | What::MovedFrom(_) => {
                _ = self.spots.insert(notice.ino, Some(notice.spot.clone()))
            }
            // A directory's stays, as a clock that is ahead can put the removal of its files after its own.
            What::Removed if notice.kind != Kind::Directory => _ = self.spots.remove(&notice.ino),
            What::Removed | What::Linked => {}
            What::Written | What::Changed => return,
        }
        match notice.kind {
            Kind::Directory if notice.what != What::Created => self.within.clear(),
            _ => _ = self.within.remove(&notice.ino),
        }
    }

    pub fn path_of(&self, mut ino: Ino) -> Option<Vec<Bytes>> {
        let mut names = Vec::new();
        while ino != Ino::ROOT {
            // Clocks that differ can put renames in an order that makes a loop.
            let (dir, name) =
                self.spots.get(&ino)?.as_ref().filter(|_| names.len() <= self.spots.len())?;
            names.push(name.clone());
            ino = *dir;
        }
        names.reverse();
        Some(names)
    }

    pub fn path(&self, (dir, name): &Spot) -> Option<Vec<Bytes>> {
        self.path_of(*dir).map(|above| [above, vec![name.clone()]].concat())
    }

    /// Looks up what is not known of the way up from `ino`, and returns whether there was any.
    pub async fn find(&mut self, metadata: &Metadata, mut ino: Ino) -> Result<bool> {
        let (mut has_looked, mut met) = (false, HashSet::new());
        while ino != Ino::ROOT && met.insert(ino) {
            if !self.spots.contains_key(&ino) {
                has_looked = true;
                self.look_up(metadata, ino).await?;
            }
            let Some((dir, _)) = self.spots.entry(ino).or_default() else { break };
            ino = *dir;
        }
        Ok(has_looked)
    }

    async fn look_up(&mut self, metadata: &Metadata, ino: Ino) -> Result<()> {
        let dir = match metadata.iblock(ino).await {
            Ok(iblock) if iblock.links > 0 => iblock.parent,
            Ok(_) | Err(Error::Stale) => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut listing = Listing::of(dir);
        while !self.spots.contains_key(&ino)
            && let Some(entries) = listing.next(metadata).await?
        {
            for entry in entries {
                if entry.ino == ino || self.spots.len() < REMEMBERED / 2 {
                    self.spots.entry(entry.ino).or_insert(Some((dir, entry.name)));
                }
            }
        }
        Ok(())
    }

    /// A name that a file has now within `top`. An iblock knows of one directory only, so this goes through them all.
    pub async fn search(
        &mut self,
        metadata: &Metadata,
        ino: Ino,
        top: &[Bytes],
    ) -> Result<Option<Vec<Bytes>>> {
        if let Some(known) = self.within.get(&ino) {
            return Ok(known.clone());
        }
        let mut left = match resolve_path(metadata, top).await {
            Ok(start) => vec![(start, top.to_vec())],
            Err(Error::NotFound) => Vec::new(),
            Err(error) => return Err(error),
        };
        let mut found =
            left.first().filter(|(start, _)| *start == ino).map(|(_, path)| path.clone());
        while let Some((dir, path)) = left.pop().filter(|_| found.is_none()) {
            let mut listing = Listing::of(dir);
            while let Some(entries) = listing.next(metadata).await? {
                for entry in
                    entries.into_iter().filter(|it| it.ino == ino || it.kind == Kind::Directory)
                {
                    let path = [&path[..], &[entry.name]].concat();
                    if entry.ino == ino { found = Some(path) } else { left.push((entry.ino, path)) }
                }
            }
        }
        self.within.insert(ino, found.clone());
        Ok(found)
    }
}
