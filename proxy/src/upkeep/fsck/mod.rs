//! Checking a volume while it is in use.
//!
//! One pass over the records finds suspects, in memory that doesn't grow with the volume. Each is
//! then looked at again, and is a problem only if its records have stayed as they were meanwhile.

mod blocks;
mod ledger;
mod names;
mod paths;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use weftfs_kvstore::{Batch, Outcome, Reach};

use self::blocks::Blocks;
use self::ledger::Ledger;
use super::census::Census;
use super::{Progress, Report, Upkeep};
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Entry, Iblock, decode};
use crate::{Error, Ino};

/// The most files that one run reports.
const MAX_FILES: usize = 10_000;
/// One mend can leave another to be made, such as a name for a file whose bad entry went.
const REPAIR_PASSES: usize = 4;

/// How to check.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Check {
    /// Whether to mend what can be mended.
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
    /// Whether it has been put right.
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
    /// Those of the first 10,000 files that have any.
    pub problems: Vec<Problem>,
}

/// A problem, and the change of records that mends it.
struct Finding {
    ino: Ino,
    what: String,
    mend: Option<Batch>,
    is_mended: bool,
}

struct Pass<'a> {
    upkeep: &'a Upkeep,
    census: Census,
    check: Check,
    report: Report<'a>,
    checked: Checked,
    ledger: Ledger,
    /// Those that the ledger would miss.
    suspects: BTreeSet<Ino>,
    findings: Vec<Finding>,
}

impl Upkeep {
    /// Checks every name, link count and block.
    pub async fn check(&self, check: Check, report: &(dyn Fn(Progress) + Sync)) -> Result<Checked> {
        if check.repair && self.local.options.is_reader {
            return Err(Error::ReadOnly);
        }
        let mut mended = Vec::new();
        let mut left = REPAIR_PASSES;
        loop {
            left -= 1;
            let (checked, ledger, suspects, findings) = Default::default();
            let census = self.census(Reach::Reachable);
            let pass =
                Pass { upkeep: self, census, check, report, checked, ledger, suspects, findings };
            let (mut checked, has_tried) = pass.run().await?;
            if !has_tried || left == 0 {
                checked.problems.splice(..0, mended);
                return Ok(checked);
            }
            mended.extend(checked.problems.into_iter().filter(|it| it.is_mended));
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
            paths::of(&self.census, self.findings.iter().map(|it| it.ino).collect()).await?;
        let mut has_tried = false;
        for Finding { ino, what, mend, mut is_mended } in self.findings {
            if let Some(batch) = mend.filter(|_| self.check.repair) {
                has_tried = true;
                is_mended = self.upkeep.local.records.commit(batch).await? != Outcome::Conflict;
            }
            let paths = paths.get(&ino).cloned().unwrap_or_default();
            self.checked.problems.push(Problem { ino, paths, what, is_mended });
        }
        Ok((self.checked, has_tried))
    }

    fn note(&mut self, ino: Ino, what: impl ToString, mend: Option<Batch>) {
        if self.findings.len() < MAX_FILES {
            self.findings.push(Finding { ino, what: what.to_string(), mend, is_mended: false });
        }
    }

    fn suspect(&mut self, ino: Ino) {
        if self.suspects.len() < MAX_FILES {
            self.suspects.insert(ino);
        }
    }

    async fn read_inodes(&mut self) -> Result<()> {
        let (census, total) =
            (self.upkeep.census(Reach::Reachable), self.upkeep.local.inode_count().await?);
        let (mut pages, mut ancestry) = (census.pages(keys::inodes), paths::Ancestry::new());
        let mut blocks = Blocks::new(self.upkeep, self.check);
        while let Some(page) = pages.next().await? {
            let mut iblocks = BTreeMap::new();
            for (key, record) in page {
                match keys::part_of(&key) {
                    Some((ino, Part::Iblock)) => _ = iblocks.insert(ino, Some(record)),
                    Some((ino, Part::Subdirectories)) => {
                        self.ledger.subdirectories(ino, record.counter().wrapping_neg())
                    }
                    _ => {}
                }
            }
            if census.eventual.is_some() {
                let merged = census
                    .records
                    .get(&iblocks.keys().map(|ino| Part::Iblock.of(*ino)).collect::<Vec<_>>())
                    .await?;
                iblocks.values_mut().zip(merged).for_each(|(scanned, merged)| *scanned = merged);
            }
            for (ino, record) in iblocks.into_iter().filter_map(|(ino, it)| Some((ino, it?))) {
                self.checked.inodes += 1;
                match decode::<Iblock>(&record.value) {
                    Err(error) => self.note(ino, error, None),
                    Ok(iblock) => {
                        self.ledger.iblock(ino, &iblock);
                        if iblock.is_directory()
                            && iblock.links > 0
                            && ancestry.is_in_loop(&census, ino, iblock.parent).await?
                        {
                            self.suspect(ino);
                        }
                        blocks.add(ino, &iblock.content).await?;
                    }
                }
            }
            let done = self.checked.inodes;
            (self.report)(Progress { stage: "checking files", done, total: total.max(done) });
        }
        let earlier = Blocks::new(self.upkeep, self.check).check_earlier(&census);
        for (count, findings) in [blocks.finish().await?, earlier.await?] {
            self.checked.blocks += count;
            self.findings.extend(findings);
        }
        Ok(())
    }

    async fn read_names(&mut self) -> Result<()> {
        let census = self.upkeep.census(Reach::Reachable);
        let (mut pages, mut done) = (census.pages(keys::all_entries), 0);
        while let Some(page) = pages.next().await? {
            let dirs: BTreeSet<_> =
                page.iter().filter_map(|(key, _)| keys::entry_dir(key)).collect();
            let live = names::live_directories(&census, dirs).await?;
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
            (self.report)(Progress {
                stage: "checking names",
                done,
                total: self.checked.inodes.max(done),
            });
        }
        let mut pages = census.pages(keys::orphans);
        while let Some(page) = pages.next().await? {
            page.iter()
                .filter_map(|(key, _)| keys::last_number(&key.name))
                .for_each(|ino| self.ledger.orphan(Ino(ino)));
        }
        Ok(())
    }
}
