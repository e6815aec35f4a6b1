//! What is wrong with one inode, and the batch that repairs the first such thing.
//!
//! It depends on the records alone, so two looks at the same state find the same. No repair deletes
//! a file that has a claim, and each leaves marks, so that what it leads to is checked in turn.

use bytes::Bytes;
use serde::Serialize;
use weftfs_kv_client::{Batch, Record, Version};

use super::survey::{Claim, Survey};
use crate::error::Result;
use crate::format::keys::{Part, Place};
use crate::format::{Entry, Iblock, Versioned, encode, keys};
use crate::metadata::merge_iblocks;
use crate::{Error, Ino, Kind, MAX_NAME_BYTES};

pub(crate) const LOST_AND_FOUND: &str = "lost+found";
const CHILDREN_AT_ONCE: usize = 256;
const NAME_TRIES: usize = 100;

#[derive(Serialize)]
pub(super) enum Finding {
    /// Nothing can be said while some replicas are away.
    Undecided,
    /// Changes that were made concurrently clash.
    Clash(Batch),
    /// A change shows in only some of its partitions. The rest may yet come.
    HalfDone(Batch),
    /// An inode, with its claim of this version, is cut off, and there is no lost+found.
    NoLostAndFound(Ino, Option<Version>),
}

impl Survey<'_> {
    /// `marked` are the places where its names have changed. `None` if it is sound.
    pub async fn check(&mut self, ino: Ino, marked: &[Place]) -> Result<Option<Finding>> {
        let (claims, iblocks) = (self.claims(ino).await?, self.iblocks(ino).await?);
        // The claim may be on a replica that is away, and then the entry is the file's only name.
        if (self.is_complete || iblocks.iter().all(|iblock| iblock.links == 0))
            && let Some(finding) = self.check_unclaimed(ino, marked, &claims).await?
        {
            return Ok(Some(finding));
        }
        let values: Vec<_> = iblocks.iter().map(|iblock| iblock.value.clone()).collect();
        let Some(merged) = merge_iblocks(&values) else {
            return self.check_deleted(ino, &claims).await;
        };
        for claim in &claims {
            if let Some(finding) = self.check_claim(claim).await? {
                return Ok(Some(finding));
            }
        }
        let is_orphan = !self.siblings(keys::orphan(ino)).await?.is_empty();
        if let Some(finding) = match (&claims[..], merged.is_directory()) {
            ([_, older, ..], true) => Some(Finding::Clash(self.withdrawal(older).await?)),
            ([claim], true) => self.check_ancestors(claim).await?,
            ([], false) if was_written_unaware(&iblocks, is_orphan) => Some(
                self.rescue(Entry { name: "unlinked".into(), ino, kind: merged.kind }, None)
                    .await?,
            ),
            _ => None,
        } {
            return Ok(Some(finding));
        }
        let is_directory = merged.is_directory();
        match self.check_iblock(ino, &iblocks, merged, &claims).await? {
            None if is_directory && (ino == Ino::ROOT || !claims.is_empty()) => {
                self.recount(ino).await
            }
            None if is_directory => self.check_children(ino).await,
            finding => Ok(finding),
        }
    }

    /// Has `batch` drop the entries for `ino` at `place`, and leave those of other inodes.
    async fn drop_entries(&mut self, batch: &mut Batch, ino: Ino, place: Place) -> Result<()> {
        for entry in self.entries(place).await?.iter().filter(|entry| entry.ino == ino) {
            batch.discard(place.key(), entry.version);
            recount_later(batch, place.dir, entry.kind);
        }
        Ok(())
    }

    async fn withdrawal(&mut self, claim: &Claim) -> Result<Batch> {
        let mut batch = Batch::default();
        batch.expect(claim.key(), Some(claim.entry.version)).delete(claim.key());
        self.drop_entries(&mut batch, claim.entry.ino, claim.place).await?;
        recount_later(&mut batch, claim.place.dir, claim.entry.kind);
        Ok(batch)
    }

    async fn check_unclaimed(
        &mut self,
        ino: Ino,
        marked: &[Place],
        claims: &[Claim],
    ) -> Result<Option<Finding>> {
        for place in marked.iter().filter(|place| claims.iter().all(|it| it.place != **place)) {
            let mut batch = Batch::default();
            self.drop_entries(&mut batch, ino, *place).await?;
            if !batch.mutations.is_empty() {
                batch.expect(keys::claim(ino, *place), None);
                return Ok(Some(Finding::HalfDone(batch)));
            }
        }
        Ok(None)
    }

    async fn check_deleted(&mut self, ino: Ino, claims: &[Claim]) -> Result<Option<Finding>> {
        match claims.first() {
            _ if !self.is_complete => Ok(Some(Finding::Undecided)),
            Some(claim) => Ok(Some(Finding::HalfDone(self.withdrawal(claim).await?))),
            None => self.check_children(ino).await,
        }
    }

    /// Its directory must be there, and its entry must be the one that shows.
    async fn check_claim(&mut self, claim: &Claim) -> Result<Option<Finding>> {
        let (Claim { place, entry }, mut batch) = (claim, Batch::default());
        let entries = self.entries(*place).await?;
        let is_own = |other: &Versioned<Entry>| other.ino == entry.ino;
        if !(self.is_complete || entries.iter().any(is_own)) {
            // The claim's deletion may be on a replica that is away.
            return Ok(Some(Finding::Undecided));
        }
        if place.dir != Ino::ROOT && self.claims(place.dir).await?.is_empty() {
            let parents = self.iblocks(place.dir).await?;
            return Ok(Some(if parents.is_empty() && !self.is_complete {
                Finding::Undecided
            } else if parents.iter().any(|parent| parent.links > 0) {
                batch.put(keys::mark(place.dir), Bytes::new());
                Finding::HalfDone(batch)
            } else {
                self.rescue(entry.value.clone(), Some(claim)).await?
            }));
        }
        Ok(match entries.split_first() {
            Some((shown, hidden)) if is_own(shown) => {
                for other in hidden {
                    if is_own(other) {
                        batch.discard(place.key(), other.version);
                    } else if self.is_complete {
                        // It may have been found sound just before this one came.
                        batch.put(keys::name_mark(other.ino, *place), Bytes::new());
                    }
                }
                (!batch.mutations.is_empty()).then_some(Finding::Clash(batch))
            }
            Some((_, hidden)) => {
                let batch =
                    self.moving(entry.value.clone(), Some(claim), place.dir, ".conflict-").await?;
                Some(if hidden.iter().any(is_own) {
                    Finding::Clash(batch)
                } else {
                    Finding::HalfDone(batch)
                })
            }
            None => {
                batch.expect(claim.key(), Some(entry.version)).expect(place.key(), None);
                batch.put(place.key(), encode(&entry.value));
                batch.put(keys::name_mark(entry.ino, *place), Bytes::new());
                recount_later(&mut batch, place.dir, entry.kind);
                Some(Finding::HalfDone(batch))
            }
        })
    }

    /// Of directories that were moved into each other, the one that was moved last is taken out.
    async fn check_ancestors(&mut self, claim: &Claim) -> Result<Option<Finding>> {
        let mut chain = vec![claim.clone()];
        while let Some(dir) =
            chain.last().map(|claim| claim.place.dir).filter(|dir| *dir != Ino::ROOT)
        {
            if let Some(start) = chain.iter().position(|claim| claim.entry.ino == dir) {
                let last = chain[start..].iter().max_by_key(|it| (it.entry.version, it.entry.ino));
                let last = last.unwrap_or(claim);
                return self.rescue(last.entry.value.clone(), Some(last)).await.map(Some);
            }
            // Without one it is that directory's children that are cut off, and they are marked.
            let Some(above) = self.claims(dir).await?.into_iter().next() else { break };
            chain.push(above);
        }
        Ok(None)
    }

    /// Folds the siblings into one, with the link count and the parent that the claims give.
    async fn check_iblock(
        &mut self,
        ino: Ino,
        iblocks: &[Versioned<Iblock>],
        mut due: Iblock,
        claims: &[Claim],
    ) -> Result<Option<Finding>> {
        due.links = if ino == Ino::ROOT { 1 } else { claims.len().try_into().unwrap_or(u32::MAX) };
        due.parent =
            claims.first().filter(|_| due.is_directory()).map_or(due.parent, |it| it.place.dir);
        let (mut batch, key) = (Batch::default(), Part::Iblock.of(ino));
        let Some((shown, hidden)) = iblocks.split_first() else { return Ok(None) };
        for sibling in hidden {
            batch.discard(key.clone(), sibling.version);
        }
        if shown.value != due {
            batch.put(key.clone(), encode(&due));
        }
        match (self.siblings(keys::orphan(ino)).await?, due.links) {
            ([], 0) => batch.put(keys::orphan(ino), Bytes::new()),
            ([_, ..], 1..) => batch.delete(keys::orphan(ino)),
            _ => &mut batch,
        }
        .expect(key, Some(shown.version));
        Ok((!batch.mutations.is_empty()).then_some(Finding::Clash(batch)))
    }

    async fn recount(&mut self, dir: Ino) -> Result<Option<Finding>> {
        let key = Part::Subdirectories.of(dir);
        let counter = self.siblings(key.clone()).await?.first().cloned();
        // A counter at zero has no version to tell one moment from another.
        let modified = self.siblings(Part::Modified.of(dir)).await?.first().map(|it| it.version);
        let mut missing = counter.as_ref().map_or(0, Record::counter).wrapping_neg();
        let count = |entry: Entry| {
            missing = missing.wrapping_add((entry.kind == Kind::Directory).into());
            true
        };
        self.list(dir, count).await?;
        let mut batch = Batch::default();
        batch.expect(key.clone(), counter.map(|it| it.version)).add(key, missing);
        batch.expect(Part::Modified.of(dir), modified);
        Ok((missing != 0).then_some(Finding::Clash(batch)))
    }

    /// What a removed directory still holds is marked, and so found to be cut off.
    async fn check_children(&mut self, dir: Ino) -> Result<Option<Finding>> {
        let mut batch = Batch::default();
        let mark = |entry: Entry| {
            batch.put(keys::name_mark(entry.ino, Place::of(dir, &entry.name)), Bytes::new());
            batch.mutations.len() < CHILDREN_AT_ONCE
        };
        self.list(dir, mark).await?;
        Ok((!batch.mutations.is_empty()).then_some(Finding::Clash(batch)))
    }

    /// Moves an inode to lost+found, or to the top directory if a file has that name.
    async fn rescue(&mut self, entry: Entry, from: Option<&Claim>) -> Result<Finding> {
        let lost_and_found = self.entries(Place::of(Ino::ROOT, LOST_AND_FOUND.as_bytes())).await?;
        let dir = match lost_and_found.first() {
            None => return Ok(Finding::NoLostAndFound(entry.ino, from.map(|it| it.entry.version))),
            Some(lost_and_found)
                if lost_and_found.kind == Kind::Directory && lost_and_found.ino != entry.ino =>
            {
                lost_and_found.ino
            }
            Some(_) => Ino::ROOT,
        };
        Ok(Finding::Clash(self.moving(entry, from, dir, ".").await?))
    }

    /// Gives an inode a name in `dir` that ends with `joint` and its number, in place of `from`.
    async fn moving(
        &mut self,
        entry: Entry,
        from: Option<&Claim>,
        dir: Ino,
        joint: &str,
    ) -> Result<Batch> {
        for tries in 0..NAME_TRIES {
            let name =
                with_suffix(&entry.name, &format!("{joint}{:x}{}", entry.ino.0, "_".repeat(tries)));
            let place = Place::of(dir, &name);
            if self.entries(place).await?.iter().any(|other| other.ino != entry.ino) {
                continue;
            }
            let mut batch = match from {
                Some(claim) => self.withdrawal(claim).await?,
                None => Batch::default(),
            };
            let value = encode(&Entry { name, ..entry });
            let taken = self.entries(place).await?.first().map(|own| own.version);
            batch.put(keys::claim(entry.ino, place), value.clone());
            batch.expect(place.key(), taken).put(place.key(), value);
            recount_later(&mut batch, dir, entry.kind);
            return Ok(batch);
        }
        Err(Error::Exists)
    }
}

fn recount_later(batch: &mut Batch, dir: Ino, kind: Kind) {
    if kind == Kind::Directory {
        batch.put(keys::mark(dir), Bytes::new());
    }
}

/// Whether a mount wrote the file's latest bytes while another unlinked it. A further write may have
/// replaced the unlinked sibling, which leaves the file an orphan with a link.
fn was_written_unaware(iblocks: &[Versioned<Iblock>], is_orphan: bool) -> bool {
    let newest = |is_named: bool| {
        iblocks.iter().filter(|it| (it.links > 0) == is_named).map(|it| it.content.stamp).max()
    };
    (is_orphan || newest(false).is_some()) && newest(true) > newest(false)
}

/// The name is shortened to make room, between characters if it is UTF-8.
fn with_suffix(name: &[u8], suffix: &str) -> Bytes {
    let room = (MAX_NAME_BYTES - suffix.len()).min(name.len());
    let kept = str::from_utf8(name).map_or(room, |text| text.floor_char_boundary(room));
    [&name[..kept], suffix.as_bytes()].concat().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_is_shortened_between_characters() {
        assert_eq!(with_suffix(b"a", ".1"), "a.1");
        assert_eq!(with_suffix("é".repeat(127).as_bytes(), ".1"), "é".repeat(126) + ".1");
        assert_eq!(with_suffix(&[0xff; 255], ".1"), [&[0xff; 253][..], b".1"].concat());
    }
}
