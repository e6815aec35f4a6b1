//! Checking that every block of every file is there, and as redundant as the volume promises.

use std::collections::BTreeMap;
use std::sync::Arc;

use weftfs_kvstore::{BlockRef, Error as StoreError};

use super::{Check, Finding, MAX_FILES};
use crate::content::Content;
use crate::error::Result;
use crate::upkeep::Upkeep;
use crate::upkeep::census::Census;
use crate::{Error, Ino};

const BLOCKS_AT_ONCE: usize = 4096;

#[derive(Default)]
struct Damage {
    unreadable: u64,
    weak: u64,
    mended: u64,
}

/// An inode, and the stamp of its content.
type File = (Ino, u64);

pub(super) struct Blocks<'a> {
    upkeep: &'a Upkeep,
    check: Check,
    waiting: Vec<(File, BlockRef)>,
    count: u64,
    damage: BTreeMap<File, Damage>,
}

impl<'a> Blocks<'a> {
    pub fn new(upkeep: &'a Upkeep, check: Check) -> Self {
        Self { upkeep, check, waiting: Vec::new(), count: 0, damage: BTreeMap::new() }
    }

    fn note(&mut self, file: File, count: fn(&mut Damage) -> &mut u64) {
        if self.damage.len() < MAX_FILES || self.damage.contains_key(&file) {
            *count(self.damage.entry(file).or_default()) += 1;
        }
    }

    pub async fn add(&mut self, ino: Ino, content: &Arc<Content>) -> Result<()> {
        let (file, mut links) = ((ino, content.stamp), content.links());
        while let Some(link) = links.pop() {
            match link.beneath(&self.upkeep.local.dblocks).await {
                Ok(beneath) => links.extend(beneath),
                Err(Error::Lost(_) | Error::Damaged(_)) => {
                    self.note(file, |it| &mut it.unreadable);
                    continue;
                }
                Err(error) => return Err(error),
            }
            self.waiting.push((file, link.block));
            if self.waiting.len() == BLOCKS_AT_ONCE {
                self.locate().await?;
            }
        }
        Ok(())
    }

    async fn locate(&mut self) -> Result<()> {
        let (volume, waiting) = (&self.upkeep.volume, std::mem::take(&mut self.waiting));
        let found = volume
            .locate(&waiting.iter().map(|it| it.1).collect::<Vec<_>>(), self.check.verify)
            .await?;
        self.count += waiting.len() as u64;
        for ((file, block), status) in waiting.into_iter().zip(found) {
            // What is on a node that is away comes back with it, or is rebuilt by the cluster.
            let has_gaps = status.pieces.iter().any(|it| it.is_there == Some(false));
            match status.spare {
                Some(spare) if spare >= volume.info().code.m() => {}
                None => self.note(file, |it| &mut it.unreadable),
                Some(_) if !(self.check.repair && has_gaps) => self.note(file, |it| &mut it.weak),
                Some(_) => match volume.mend(block).await {
                    Ok(()) => self.note(file, |it| &mut it.mended),
                    Err(StoreError::BlockLost { .. }) => self.note(file, |it| &mut it.unreadable),
                    Err(error) => return Err(error.into()),
                },
            }
        }
        Ok(())
    }

    /// For the files' own contents. Returns also how many blocks there were.
    pub async fn finish(mut self) -> Result<(u64, Vec<Finding>)> {
        self.locate().await?;
        for (ino, stamp) in self.damage.keys().copied().collect::<Vec<_>>() {
            // The blocks of a content that has been replaced may have been collected.
            match self.upkeep.local.iblock(ino).await {
                Ok(iblock) if iblock.content.stamp == stamp => {}
                Ok(_) | Err(Error::Stale) => _ = self.damage.remove(&(ino, stamp)),
                Err(error) => return Err(error),
            }
        }
        Ok(self.findings("its blocks"))
    }

    /// The same for those of snapshots and versions, from their start.
    pub async fn check_earlier(mut self, census: &Census) -> Result<(u64, Vec<Finding>)> {
        let mut earlier = census.earlier(Some(&self.upkeep.volume));
        while let Some(page) = earlier.next().await? {
            for (ino, content, _) in page.iter().filter(|(.., has_won)| *has_won) {
                self.add(*ino, content).await?;
            }
        }
        self.locate().await?;
        let (mut doubted, mut again) =
            (std::mem::take(&mut self.damage), census.earlier(Some(&self.upkeep.volume)));
        while !doubted.is_empty()
            && let Some(page) = again.next().await?
        {
            let still =
                page.iter().filter_map(|(ino, it, _)| doubted.remove_entry(&(*ino, it.stamp)));
            self.damage.extend(still);
        }
        Ok(self.findings("its blocks in a snapshot or version"))
    }

    fn findings(self, blocks: &str) -> (u64, Vec<Finding>) {
        let (m, mut findings) = (self.upkeep.volume.info().code.m(), Vec::new());
        for ((ino, _), Damage { unreadable, weak, mended }) in self.damage {
            let fragile = format!("would not survive {m} more lost nodes");
            for (count, what, is_mended) in [
                (unreadable, "can't be read", false),
                (weak, &fragile, false),
                (mended, &fragile, true),
            ] {
                let what = format!("{count} of {blocks} {what}");
                findings.extend((count > 0).then_some(Finding {
                    ino,
                    what,
                    mend: None,
                    is_mended,
                }));
            }
        }
        (self.count, findings)
    }
}
