//! Checking that every block of every file is there, and as redundant as the volume promises.

use std::collections::BTreeMap;
use std::sync::Arc;

use weftfs_kv_client::{BlockRef, Error as StoreError};

use super::{Finding, MAX_FILES};
use crate::error::Result;
use crate::format::Content;
use crate::maintenance::Fsck;
use crate::maintenance::scan::Scanner;
use crate::{Error, Ino};

const BLOCKS_AT_ONCE: usize = 4096;

#[derive(Default)]
struct Damage {
    unreadable: u64,
    weak: u64,
    repaired: u64,
}

/// An inode, and the stamp of its content.
type File = (Ino, u64);

pub(super) struct Blocks<'a> {
    fsck: &'a Fsck<'a>,
    waiting: Vec<(File, BlockRef)>,
    count: u64,
    damage: BTreeMap<File, Damage>,
}

impl<'a> Blocks<'a> {
    pub fn new(fsck: &'a Fsck<'a>) -> Self {
        Self { fsck, waiting: Vec::new(), count: 0, damage: BTreeMap::new() }
    }

    fn note(&mut self, file: File, count: fn(&mut Damage) -> &mut u64) {
        if self.damage.len() < MAX_FILES || self.damage.contains_key(&file) {
            *count(self.damage.entry(file).or_default()) += 1;
        }
    }

    pub async fn add(&mut self, ino: Ino, content: &Arc<Content>) -> Result<()> {
        let (file, mut links) = ((ino, content.stamp), content.links());
        while let Some(link) = links.pop() {
            match link.beneath(self.fsck.dblocks).await {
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
        let (store, waiting) = (self.fsck.store, std::mem::take(&mut self.waiting));
        let found = store
            .locate(&waiting.iter().map(|it| it.1).collect::<Vec<_>>(), self.fsck.check.verify)
            .await?;
        self.count += waiting.len() as u64;
        for ((file, block), status) in waiting.into_iter().zip(found) {
            // What is on a node that is away comes back with it, or is rebuilt by the cluster.
            let has_gaps = status.pieces.iter().any(|it| it.is_there == Some(false));
            match status.spare {
                Some(spare) if spare >= store.tolerated_losses() => {}
                None => self.note(file, |it| &mut it.unreadable),
                Some(_) if !(self.fsck.check.repair && has_gaps) => {
                    self.note(file, |it| &mut it.weak)
                }
                Some(_) => match store.repair(block).await {
                    Ok(()) => self.note(file, |it| &mut it.repaired),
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
            match self.fsck.metadata.iblock(ino).await {
                Ok(iblock) if iblock.content.stamp == stamp => {}
                Ok(_) | Err(Error::Stale) => _ = self.damage.remove(&(ino, stamp)),
                Err(error) => return Err(error),
            }
        }
        Ok(self.findings("its blocks"))
    }

    /// Checks the blocks of all snapshots and versions.
    pub async fn check_earlier(mut self, scanner: &Scanner) -> Result<(u64, Vec<Finding>)> {
        let mut earlier = scanner.history();
        while let Some(page) = earlier.next().await? {
            for (ino, content, _) in page.iter().filter(|(.., has_won)| *has_won) {
                self.add(*ino, content).await?;
            }
        }
        self.locate().await?;
        let (mut doubted, mut again) = (std::mem::take(&mut self.damage), scanner.history());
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
        let (m, mut findings) = (self.fsck.store.tolerated_losses(), Vec::new());
        for ((ino, _), Damage { unreadable, weak, repaired }) in self.damage {
            let fragile = format!("would not survive {m} more lost nodes");
            for (count, what, is_mended) in [
                (unreadable, "can't be read", false),
                (weak, &fragile, false),
                (repaired, &fragile, true),
            ] {
                let what = format!("{count} of {blocks} {what}");
                findings.extend((count > 0).then_some(Finding {
                    ino,
                    what,
                    repair: None,
                    is_mended,
                }));
            }
        }
        (self.count, findings)
    }
}
