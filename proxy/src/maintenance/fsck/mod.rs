//! Checking a volume while it is in use.
//!
//! One pass over the records finds suspects, in memory that doesn't grow with the volume. Each is
//! then looked at again, and is a problem only if its records have stayed as they were meanwhile.

mod blocks;
mod ledger;
mod names;
mod paths;

use std::collections::BTreeSet;
use std::path::PathBuf;

use weftfs_kv_client::{Batch, Outcome, Reach};

use self::blocks::Blocks;
use self::ledger::Ledger;
use super::scan::Scanner;
use super::{Progress, Report};
use crate::data::Dblocks;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Entry, Iblock, decode, keys};
use crate::metadata::Metadata;
use crate::store::Store;
use crate::{Error, Ino};

/// The most files that one run reports.
const MAX_FILES: usize = 10_000;
/// One repair can leave another to be made, such as a name for a file whose bad entry went.
const REPAIR_PASSES: usize = 4;

/// How to check.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Check {
    /// Whether to repair what can be repaired.
    pub repair: bool,
    /// Whether the nodes read each piece, rather than look it up.
    pub verify: bool,
}

/// Something that is wrong with one file or directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// Its inode.
    pub ino: Ino,
    /// Its names, from the top directory. A part that has no name is its inode's number.
    pub paths: Vec<PathBuf>,
    /// What is wrong.
    pub what: String,
    /// Whether the problem has been repaired.
    pub is_mended: bool,
}

/// What a check found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Checked {
    /// How many inodes there are.
    pub inodes: u64,
    /// How many blocks they refer to, each counted as often as that.
    pub blocks: u64,
    /// The problems of the first 10,000 files that have any.
    pub problems: Vec<Problem>,
}

/// A problem, and the change of records that repairs it.
struct Finding {
    ino: Ino,
    what: String,
    repair: Option<Batch>,
    is_mended: bool,
}

/// One check of a volume.
pub(crate) struct Fsck<'a> {
    pub metadata: &'a Metadata,
    pub dblocks: &'a Dblocks,
    /// The volume, with a timeout of its own.
    pub store: &'a dyn Store,
    pub check: Check,
    pub report: Report<'a>,
}

/// One pass over all records.
struct Pass<'a> {
    fsck: &'a Fsck<'a>,
    scanner: &'a Scanner,
    checked: Checked,
    ledger: Ledger,
    /// Inodes to look at again that the ledger would miss.
    suspects: BTreeSet<Ino>,
    findings: Vec<Finding>,
}

impl Fsck<'_> {
    pub async fn run(&self) -> Result<Checked> {
        if self.check.repair && self.metadata.committer.is_read_only {
            return Err(Error::ReadOnly);
        }
        let scanner =
            &Scanner::new(self.store.with_reach(Reach::Reachable), &*self.metadata.strategy);
        let mut repaired = Vec::new();
        let mut left = REPAIR_PASSES;
        loop {
            left -= 1;
            let (checked, ledger, suspects, findings) = Default::default();
            let pass = Pass { fsck: self, scanner, checked, ledger, suspects, findings };
            let (mut checked, has_tried) = pass.run().await?;
            if !has_tried || left == 0 {
                checked.problems.splice(..0, repaired);
                return Ok(checked);
            }
            repaired.extend(checked.problems.into_iter().filter(|it| it.is_mended));
        }
    }
}

impl Pass<'_> {
    /// Returns also whether it tried to change a record.
    async fn run(mut self) -> Result<(Checked, bool)> {
        self.read_inodes().await?;
        self.read_names().await?;
        self.examine_suspects().await?;
        let paths =
            paths::of(self.scanner, self.findings.iter().map(|it| it.ino).collect()).await?;
        let mut has_tried = false;
        for Finding { ino, what, repair, mut is_mended } in self.findings {
            if let Some(batch) = repair.filter(|_| self.fsck.check.repair) {
                has_tried = true;
                is_mended = self.fsck.metadata.records.commit(batch).await? != Outcome::Conflict;
            }
            let paths = paths.get(&ino).cloned().unwrap_or_default();
            self.checked.problems.push(Problem { ino, paths, what, is_mended });
        }
        Ok((self.checked, has_tried))
    }

    fn note(&mut self, ino: Ino, what: impl ToString, repair: Option<Batch>) {
        if self.findings.len() < MAX_FILES {
            self.findings.push(Finding { ino, what: what.to_string(), repair, is_mended: false });
        }
    }

    fn suspect(&mut self, ino: Ino) {
        if self.suspects.len() < MAX_FILES {
            self.suspects.insert(ino);
        }
    }

    async fn read_inodes(&mut self) -> Result<()> {
        let (scanner, total) = (self.scanner, self.fsck.metadata.inode_count().await?);
        let (mut pages, mut ancestry) = (scanner.pages(keys::inodes), paths::Ancestry::new());
        let mut blocks = Blocks::new(self.fsck);
        while let Some(mut page) = pages.next().await? {
            for (key, record) in &page {
                if let Some((ino, Part::Subdirectories)) = keys::part_of(key) {
                    self.ledger.subdirectories(ino, record.counter().wrapping_neg());
                }
            }
            page.retain(|(key, _)| keys::is_iblock(key));
            for (key, record) in scanner.merged(page).await? {
                let Some(ino) = keys::first_ino(&key) else { continue };
                self.checked.inodes += 1;
                match decode::<Iblock>(&record.value) {
                    Err(error) => self.note(ino, error, None),
                    Ok(iblock) => {
                        self.ledger.iblock(ino, &iblock);
                        if iblock.is_directory()
                            && iblock.links > 0
                            && ancestry.is_in_loop(scanner, ino, iblock.parent).await?
                        {
                            self.suspect(ino);
                        }
                        blocks.add(ino, &iblock.content).await?;
                    }
                }
            }
            let done = self.checked.inodes;
            (self.fsck.report)(Progress { stage: "checking files", done, total: total.max(done) });
        }
        let earlier = Blocks::new(self.fsck).check_earlier(scanner);
        for (count, findings) in [blocks.finish().await?, earlier.await?] {
            self.checked.blocks += count;
            self.findings.extend(findings);
        }
        Ok(())
    }

    async fn read_names(&mut self) -> Result<()> {
        let scanner = self.scanner;
        let (mut pages, mut done) = (scanner.pages(keys::all_entries), 0);
        while let Some(page) = pages.next().await? {
            let dirs: BTreeSet<_> =
                page.iter().filter_map(|(key, _)| keys::entry_dir(key)).collect();
            let live = names::live_directories(scanner, dirs).await?;
            for (key, record) in page {
                let Some(dir) = keys::entry_dir(&key) else { continue };
                match decode::<Entry>(&record.value) {
                    Ok(entry) if !live.contains(&dir) => self.suspect(entry.ino),
                    Ok(entry) => self.ledger.entry(dir, &entry),
                    Err(error) => {
                        let mut batch = Batch::default();
                        batch.expect(key.clone(), Some(record.version)).delete(key);
                        let is_damaged = matches!(error, Error::Damaged(_));
                        self.note(dir, error, is_damaged.then_some(batch));
                    }
                }
                done += 1;
            }
            (self.fsck.report)(Progress {
                stage: "checking names",
                done,
                total: self.checked.inodes.max(done),
            });
        }
        let mut pages = scanner.pages(keys::orphans);
        while let Some(page) = pages.next().await? {
            page.iter()
                .filter_map(|(key, _)| keys::last_number(&key.name))
                .for_each(|ino| self.ledger.orphan(Ino(ino)));
        }
        Ok(())
    }
}
