//! The results of a comparison, and their forms: sentences, a table, JSON, charts and a page.

mod chart;
mod figures;
mod page;
mod summary;
mod tables;
#[cfg(test)]
mod tests;
mod timeline;

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;

use self::summary::Finding;
use crate::Level;
use crate::error::{Error, Result};
use crate::experiments::anomalies::Trial;
use crate::experiments::availability::Availability;
use crate::experiments::command::CommandCost;
use crate::experiments::files::FileCost;
use crate::experiments::iblocks::Iblocks;
use crate::experiments::replicas::ReplicaCost;
use crate::experiments::staleness::Staleness;
use crate::history::{Anomaly, Count};

/// The version of `report.json`. It rises when a field is removed or changes its meaning.
const FORMAT: u32 = 1;
const JSON_FILE: &str = "report.json";
const PAGE_FILE: &str = "report.html";

#[derive(Debug, Default, Serialize)]
pub(crate) struct Settings {
    pub version: &'static str,
    pub is_optimized: bool,
    pub cores: usize,
    pub levels: Vec<Level>,
    pub nodes: usize,
    pub code: String,
    pub delay_ms: f64,
    pub jitter_ms: f64,
    pub seed: u64,
    pub quick: bool,
    pub command: Option<String>,
    /// The number of nodes that a partition leaves with side B.
    pub minority_nodes: usize,
    pub partition_ms: f64,
    /// The mounts' timeout during a partition.
    pub timeout_ms: f64,
}

/// What was measured. An experiment that did not run has left its part empty.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub(crate) settings: Settings,
    pub(crate) took_ms: f64,
    /// Why the run ended early, if it did.
    pub failure: Option<String>,
    pub(crate) iblocks: Option<Iblocks>,
    pub(crate) files: Vec<FileCost>,
    pub(crate) replicas: Vec<ReplicaCost>,
    pub(crate) staleness: Vec<Staleness>,
    pub(crate) command: Vec<CommandCost>,
    pub(crate) anomalies: Vec<Trial>,
    pub(crate) availability: Vec<Availability>,
}

#[derive(Serialize)]
struct Json<'a> {
    format: u32,
    violations: Vec<String>,
    summary: Vec<String>,
    findings: [Finding; 2],
    #[serde(flatten)]
    report: &'a Report,
}

impl Report {
    /// Every experiment's counts, each with its level and its circumstances.
    fn counts(&self) -> impl Iterator<Item = (Level, &'static str, Count)> {
        let trials =
            self.anomalies.iter().map(|it| (it.level, it.condition.describe(), &it.counts));
        let healed = self.availability.iter().map(|it| (it.level, "after a partition", &it.counts));
        let reads = self.files.iter().map(|it| {
            (it.level, "in the timed files", Anomaly::UnwrittenData.count(it.level, it.wrong_reads))
        });
        let histories = trials.chain(healed);
        histories
            .flat_map(|(level, at, all)| all.iter().map(move |it| (level, at, *it)))
            .chain(reads)
    }

    /// One sentence for each promise that a level broke.
    pub fn violations(&self) -> Vec<String> {
        let sentence = |(level, circumstances, Count { anomaly, tally, .. })| {
            let (name, found, of) = (anomaly.describe().0, tally.found, tally.of);
            format!("{level} promises no {name}, and had {found} of {of} {circumstances}.")
        };
        self.counts().filter(|(.., count)| count.is_violation()).map(sentence).collect()
    }

    /// Creates `out` if it is missing, and fails unless the report can be saved there.
    pub fn check_out(out: &Path) -> Result<()> {
        let unusable = |path: &Path, source| Error::Out { path: path.to_owned(), source };
        let made = fs::create_dir_all(out).and_then(|()| tempfile::tempfile_in(out));
        made.map_err(|source| unusable(out, source))?;
        for path in
            [JSON_FILE, PAGE_FILE].map(|name| out.join(name)).iter().filter(|it| it.exists())
        {
            fs::File::options().write(true).open(path).map_err(|source| unusable(path, source))?;
        }
        Ok(())
    }

    /// Writes the JSON, the page and each chart into `out`. Returns the page's path.
    pub fn save(&self, out: &Path) -> Result<PathBuf> {
        let write = |name: &str, text: std::io::Result<String>| {
            let path = out.join(name);
            text.and_then(|text| fs::write(&path, text + "\n"))
                .map_err(|source| Error::Out { path, source })
        };
        let (violations, summary, findings) = (self.violations(), self.summary(), self.findings());
        let json = Json { format: FORMAT, violations, summary, findings, report: self };
        write(JSON_FILE, serde_json::to_string_pretty(&json).map_err(Into::into))?;
        write(PAGE_FILE, Ok(page::page(self).into_string()))?;
        for (name, figure) in figures::ALL {
            let name = format!("{name}.svg");
            match figure(self) {
                Some(chart) => write(&name, Ok(chart.into_string()))?,
                // A chart from an earlier run could be mistaken for this run's.
                None => drop(fs::remove_file(out.join(name))),
            }
        }
        Ok(out.join(PAGE_FILE))
    }
}
