//! The report's tables as rows of text, the header first, for both the terminal and the page.

use std::collections::BTreeSet;

use super::Report;
use crate::experiments::availability::Probe;
use crate::experiments::files::FileCost;
use crate::experiments::staleness::Staleness;
use crate::format::{self, percent, time};
use crate::history::Tally;
use crate::quantiles::Quantiles;
use crate::{Level, Side};

pub(super) type Rows = Vec<Vec<String>>;

const SPREAD_HEAD: [&str; 6] = ["Median", "Middle half", "p99", "Least", "Most", "Samples"];

fn row(cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    cells.into_iter().map(|cell| cell.to_string()).collect()
}

/// Makes a table with a row of quantiles for each timing, after its labels.
fn timing_rows<const N: usize>(
    head: [&str; N],
    timings: impl IntoIterator<Item = ([String; N], Quantiles)>,
) -> Rows {
    let line = |(labels, it): ([String; N], Quantiles)| {
        let half = format!("{} to {}", time(it.p25_ms), time(it.p75_ms));
        let [median, p99, least, most] = [it.median_ms, it.p99_ms, it.min_ms, it.max_ms].map(time);
        row(labels.into_iter().chain([median, half, p99, least, most, it.samples.to_string()]))
    };
    let head = row(head.into_iter().chain(SPREAD_HEAD));
    [head].into_iter().chain(timings.into_iter().map(line)).collect()
}

impl Report {
    pub(super) fn sizes(&self) -> BTreeSet<usize> {
        self.files.iter().map(|cost| cost.size_bytes).collect()
    }

    /// A row for each level, with the medians and the counts that matter most.
    pub fn overview(&self) -> Vec<Vec<String>> {
        let levels = &self.settings.levels;
        let mut rows: Rows = vec![row(["Level"])];
        rows.extend(levels.iter().map(|level| row([level])));
        let mut column = |head: &str, cell: &dyn Fn(Level) -> Option<String>| {
            let cells: Vec<_> = levels.iter().map(|level| cell(*level)).collect();
            if cells.iter().any(Option::is_some) {
                let cells = cells.into_iter().map(|cell| cell.unwrap_or_else(|| "-".to_owned()));
                let cells = [head.to_owned()].into_iter().chain(cells);
                rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
            }
        };
        let sizes = self.sizes();
        for size in sizes.first().into_iter().chain(sizes.last()).collect::<BTreeSet<_>>() {
            let cost =
                |level| self.files.iter().find(|it| (it.level, it.size_bytes) == (level, *size));
            let size = format::size(*size);
            column(&format!("Write {size}"), &|level| Some(time(cost(level)?.write.median_ms)));
            column(&format!("Read {size}"), &|level| Some(time(cost(level)?.read.median_ms)));
        }
        column("Command", &|level| {
            let cost = self.command.iter().find(|cost| cost.level == level)?;
            let time = cost.time.filter(|_| cost.failures.is_empty()).map(|it| time(it.median_ms));
            Some(time.unwrap_or_else(|| "FAILED".to_owned()))
        });
        column("Anomaly kinds", &|level| Some(self.seen(level)?.len().to_string()));
        let availability = |level| self.availability.iter().find(|it| it.level == level);
        column("Majority", &|level| Some(percent(availability(level)?.on(Side::A))));
        column("Minority", &|level| Some(percent(availability(level)?.on(Side::B))));
        column("Converged", &|level| {
            Some(availability(level)?.converged_ms.map_or("never".to_owned(), time))
        });
        column("Promises", &|level| {
            let is_broken = self.counts().any(|(of, _, count)| of == level && count.is_violation());
            if is_broken {
                Some("BROKEN".to_owned())
            } else {
                self.seen(level).map(|_| "kept".to_owned())
            }
        });
        rows
    }

    /// The medians of each model's iblock operations, and of a no-op, under their names.
    pub(super) fn iblock_timings(&self) -> Vec<(String, Option<crate::Model>, Quantiles)> {
        let Some(iblocks) = &self.iblocks else { return Vec::new() };
        let mut timings = vec![
            ("no-op, another machine".to_owned(), None, iblocks.noop),
            ("no-op, same machine".to_owned(), None, iblocks.noop_local),
        ];
        let named =
            |verb, model: crate::Model, it| (format!("{verb}, {}", model.name()), Some(model), it);
        timings.extend(iblocks.models.iter().map(|it| named("write", it.model, it.write)));
        timings.extend(iblocks.models.iter().map(|it| named("read", it.model, it.read)));
        timings
    }

    pub(super) fn iblock_rows(&self) -> Rows {
        timing_rows(
            ["Operation"],
            self.iblock_timings().into_iter().map(|(name, _, it)| ([name], it)),
        )
    }

    pub(super) fn file_rows(&self, times: fn(&FileCost) -> Quantiles) -> Rows {
        let line = |it: &FileCost| ([format::size(it.size_bytes), it.level.to_string()], times(it));
        timing_rows(["Size", "Level"], self.files.iter().map(line))
    }

    pub(super) fn replica_rows(&self) -> Rows {
        let lines = self.replicas.iter().flat_map(|it| {
            let labels = |what: &str| {
                [format!("{} ({})", it.replicas, it.code), it.level.to_string(), what.to_owned()]
            };
            [(labels("iblock"), it.iblock_write), (labels("file"), it.file_write)]
        });
        timing_rows(["Replicas (code)", "Level", "Write of"], lines)
    }

    pub(super) fn command_rows(&self) -> Rows {
        timing_rows(
            ["Level"],
            self.command.iter().filter_map(|it| Some(([it.level.to_string()], it.time?))),
        )
    }

    pub(super) fn staleness_rows(&self, points: fn(&Staleness) -> Vec<(String, Tally)>) -> Rows {
        let labels = self.staleness.first().map(points).unwrap_or_default().into_iter();
        let head = row(["Quorums".to_owned()].into_iter().chain(labels.map(|(label, _)| label)));
        let line = |it: &Staleness| {
            let cells = points(it).into_iter().map(|(_, it)| format!("{} of {}", it.found, it.of));
            row([it.quorums.to_string()].into_iter().chain(cells))
        };
        [head].into_iter().chain(self.staleness.iter().map(line)).collect()
    }

    pub(super) fn availability_rows(&self) -> Rows {
        let kinds = |side| Probe::ALL.map(|probe| format!("{side}: {}", probe.describe()));
        let head = ["Level".to_owned()]
            .into_iter()
            .chain(["Majority", "Minority"].into_iter().flat_map(kinds));
        let lines = self.availability.iter().map(|it| {
            let cells = it.served.iter().map(|it| format!("{} of {}", it.tally.found, it.tally.of));
            row([it.level.to_string()].into_iter().chain(cells))
        });
        [row(head)].into_iter().chain(lines).collect()
    }
}
