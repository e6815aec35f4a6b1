//! The report's charts. Each is `None` if its experiment did not run.

use std::collections::BTreeMap;

use maud::Markup;

use super::Report;
use super::chart::{Bar, Lines, Pen, Series, Value, bars};
use crate::experiments::files::{FileCost, LARGE_BYTES};
use crate::experiments::iblocks::IBLOCK_BYTES;
use crate::experiments::replicas::ReplicaCost;
use crate::experiments::staleness::Staleness;
use crate::format::{self, percent, round_time, time};
use crate::history::Tally;
use crate::quantiles::Quantiles;
use crate::{Level, Side};

type Figure = fn(&Report) -> Option<Markup>;

/// All charts, each with the name of its file.
pub(super) const ALL: [(&str, Figure); 12] = [
    ("overview", overview),
    ("iblocks", iblocks),
    ("file-writes", file_writes),
    ("file-reads", file_reads),
    ("replicas-iblock", replicas_iblock),
    ("replicas-file", replicas_file),
    ("staleness-time", staleness_time),
    ("staleness-versions", staleness_versions),
    ("availability-majority", majority),
    ("availability-minority", minority),
    ("convergence", convergence),
    ("command", command),
];

const MEDIANS: &str = "Medians; the marks span the middle half of the samples";

impl From<Quantiles> for Value {
    fn from(times: Quantiles) -> Self {
        Self { middle: times.median_ms, range: Some([times.p25_ms, times.p75_ms]) }
    }
}

impl From<f64> for Value {
    fn from(middle: f64) -> Self {
        Self { middle, range: None }
    }
}

fn level_bar(level: Level, value: impl Into<Value>, note: String) -> Bar {
    Bar { name: level.to_string(), pen: level.into(), value: value.into(), note }
}

pub(super) fn overview(report: &Report) -> Option<Markup> {
    let mut prices = report.prices();
    prices.sort_by_key(|(level, _)| *level);
    let bar = |(level, price): (Level, f64)| {
        let wrong = match report.seen(level).map(|seen| seen.len()) {
            None => String::new(),
            Some(0) => ", no anomaly".to_owned(),
            Some(1) => ", 1 kind of anomaly".to_owned(),
            Some(kinds) => format!(", {kinds} kinds of anomaly"),
        };
        level_bar(level, price, format!("{price:.2}×{wrong}"))
    };
    let titles = [
        "What each level costs, and what it gets wrong",
        "Time to write and read a file, against the cheapest; on and off are close-to-open",
    ];
    bars(titles, 0.0, &prices.into_iter().map(bar).collect::<Vec<_>>())
}

pub(super) fn iblocks(report: &Report) -> Option<Markup> {
    let noop_ms = report.iblocks.as_ref()?.noop.median_ms;
    let bar = |(name, model, it): (String, Option<_>, Quantiles)| {
        let note = format!("{}, {:.2}×", time(it.median_ms), it.median_ms / noop_ms);
        Bar { name, pen: model.map_or(Pen::GREY, Pen::from), value: it.into(), note }
    };
    let title = format!("An iblock of {IBLOCK_BYTES} bytes, against a no-op round trip");
    bars([&title, MEDIANS], 0.0, &report.iblock_timings().into_iter().map(bar).collect::<Vec<_>>())
}

/// A line chart of times against a count, with a line for each name.
#[derive(Default)]
struct Curves {
    labels: BTreeMap<usize, String>,
    series: Vec<Series>,
}

impl Curves {
    fn add(&mut self, name: String, pen: Pen, point: (f64, Value)) {
        match self.series.iter_mut().find(|series| series.name == name) {
            Some(series) => series.points.push(point),
            None => self.series.push(Series { name, pen, points: vec![point] }),
        }
    }

    fn draw(self, title: &str, x_title: &str, is_log: bool) -> Option<Markup> {
        let x_labels = self.labels.into_iter().map(|(x, label)| (x as f64, label)).collect();
        let (titles, series) = ([title, MEDIANS], self.series);
        Lines { titles, x_title, x_labels, is_log, y_label: round_time, series }.draw()
    }
}

fn files(report: &Report, title: &str, times: fn(&FileCost) -> Quantiles) -> Option<Markup> {
    let mut curves = Curves::default();
    for cost in &report.files {
        let x = cost.size_bytes.ilog2();
        curves.labels.insert(x as usize, format::size(cost.size_bytes));
        curves.add(cost.level.to_string(), cost.level.into(), (x.into(), times(cost).into()));
    }
    curves.draw(title, "Size of the file; both scales are logarithmic", true)
}

pub(super) fn file_writes(report: &Report) -> Option<Markup> {
    files(report, "Time to write a file", |cost| cost.write)
}

pub(super) fn file_reads(report: &Report) -> Option<Markup> {
    files(report, "Time to read it through the other mount", |cost| cost.read)
}

fn replicas<'a>(
    title: &str,
    timings: impl Iterator<Item = (&'a ReplicaCost, String, Pen, Quantiles)>,
) -> Option<Markup> {
    let mut curves = Curves::default();
    for (cost, name, pen, times) in timings {
        curves.labels.insert(cost.replicas, format!("{} ({})", cost.replicas, cost.code));
        curves.add(name, pen, (cost.replicas as f64, times.into()));
    }
    curves.draw(title, "Replicas of a record (and the code of blocks)", false)
}

pub(super) fn replicas_iblock(report: &Report) -> Option<Markup> {
    let mut costs: Vec<_> = report.replicas.iter().collect();
    costs.dedup_by_key(|cost| (cost.level.model, cost.replicas));
    let timings = costs.into_iter().map(|cost| {
        (cost, cost.level.model.name().to_owned(), cost.level.model.into(), cost.iblock_write)
    });
    replicas("Writing an iblock, by replica count", timings)
}

pub(super) fn replicas_file(report: &Report) -> Option<Markup> {
    let costs = report.replicas.iter();
    let timings = costs.map(|it| (it, it.level.to_string(), it.level.into(), it.file_write));
    replicas(&format!("Writing a file of {}, by replica count", format::size(LARGE_BYTES)), timings)
}

pub(super) fn after_times(staleness: &Staleness) -> Vec<(String, Tally)> {
    staleness.by_time.iter().map(|it| (round_time(it.after_ms), it.fresh)).collect()
}

pub(super) fn within_versions(staleness: &Staleness) -> Vec<(String, Tally)> {
    staleness.by_versions.iter().map(|it| (format!("k = {}", it.versions), it.within)).collect()
}

fn staleness(
    report: &Report,
    titles: [&str; 2],
    x_title: &str,
    points: fn(&Staleness) -> Vec<(String, Tally)>,
) -> Option<Markup> {
    let numbered = |it| (0..).map(f64::from).zip(points(it));
    let x_labels = numbered(report.staleness.first()?).map(|(x, (label, _))| (x, label)).collect();
    let series = report.staleness.iter().enumerate().map(|(colour, it)| {
        let points =
            numbered(it).filter_map(|(x, (_, it))| Some((x, (it.share()? * 100.0).into())));
        let (name, pen) = (it.quorums.to_string(), Pen { colour, is_hollow: false });
        Series { name, pen, points: points.collect() }
    });
    let y_label = |share| format!("{share:.0}%");
    Lines { titles, x_title, x_labels, is_log: false, y_label, series: series.collect() }.draw()
}

pub(super) fn staleness_time(report: &Report) -> Option<Markup> {
    let titles =
        ["Chance of a fresh read", "Eventual volumes: a write on side A, then a read on side B"];
    staleness(report, titles, "Time from the end of the write to the read", after_times)
}

pub(super) fn staleness_versions(report: &Report) -> Option<Markup> {
    let titles = [
        "Chance of a read at most k versions old",
        "Eventual volumes, while a writer never pauses",
    ];
    staleness(report, titles, "Versions behind the last write that had succeeded", within_versions)
}

fn served(report: &Report, side: Side, title: &str, nodes: usize) -> Option<Markup> {
    let rows = report
        .availability
        .iter()
        .map(|it| level_bar(it.level, it.on(side).share().unwrap_or(0.0), percent(it.on(side))));
    let subtitle = format!("Side {side:?}, with {nodes} of the {} nodes", report.settings.nodes);
    bars([title, &subtitle], 1.0, &rows.collect::<Vec<_>>())
}

pub(super) fn majority(report: &Report) -> Option<Markup> {
    let nodes = report.settings.nodes - report.settings.minority_nodes;
    served(report, Side::A, "Operations that succeed beside the majority", nodes)
}

pub(super) fn minority(report: &Report) -> Option<Markup> {
    let nodes = report.settings.minority_nodes;
    served(report, Side::B, "Operations that succeed beside the minority", nodes)
}

pub(super) fn convergence(report: &Report) -> Option<Markup> {
    let rows = report.availability.iter().map(|it| {
        let note = it.converged_ms.map_or("never".to_owned(), time);
        level_bar(it.level, it.converged_ms.unwrap_or(0.0), note)
    });
    let titles = ["Time to converge", "From the heal until both mounts have listed the same files"];
    bars(titles, 0.0, &rows.collect::<Vec<_>>())
}

pub(super) fn command(report: &Report) -> Option<Markup> {
    let rows = report.command.iter().map(|it| {
        let failed = (!it.failures.is_empty()).then(|| format!("{} failed", it.failures.len()));
        let note = format::list(it.time.map(|it| time(it.median_ms)).into_iter().chain(failed));
        level_bar(it.level, it.time.map_or(0.0.into(), Value::from), note)
    });
    bars(["Time to run your command", MEDIANS], 0.0, &rows.collect::<Vec<_>>())
}
