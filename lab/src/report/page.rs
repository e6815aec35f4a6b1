//! The report as one page that needs no script and fetches nothing. The templates escape all text.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::tables::Rows;
use super::timeline::timeline;
use super::{Report, figures};
use crate::clients::CALL_BYTES;
use crate::experiments::anomalies::{Condition, Trial};
use crate::format::{self, round_time, time};
use crate::history::Count;

const STYLE: &str = include_str!("page.css");
const TITLE: &str = "weftfs: the price of consistency";

pub(super) fn page(report: &Report) -> Markup {
    let has_cost =
        report.iblocks.is_some() || !report.files.is_empty() || !report.replicas.is_empty();
    let sections = [
        ("command", "Your command", (!report.command.is_empty()).then(|| command(report))),
        ("cost", "Cost", has_cost.then(|| cost(report))),
        ("anomalies", "Anomalies", (!report.anomalies.is_empty()).then(|| anomalies(report))),
        ("staleness", "Staleness", (!report.staleness.is_empty()).then(|| staleness(report))),
        (
            "availability",
            "Availability",
            (!report.availability.is_empty()).then(|| availability(report)),
        ),
    ];
    let sections: Vec<_> =
        sections.into_iter().filter_map(|(id, name, body)| Some((id, name, body?))).collect();
    let overview = report.overview();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (TITLE) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                h1 { (TITLE) }
                (setting(report))
                nav { @for (id, name, _) in &sections { a href={ "#" (id) } { (name) } } }
                (banners(report))
                ul.card #summary { @for statement in report.summary() { li { (statement) } } }
                @if overview.iter().any(|row| row.len() > 1) { (table(&overview)) }
                p {
                    "A level is a volume's consistency with close-to-open on or off. Times are medians. "
                    "Majority and minority are the shares of operations that succeeded on each side of "
                    "a partition. The paper is “Evaluating the Price of Consistency in Distributed File "
                    "Storage Services”."
                }
                (charts([figures::overview(report), figures::minority(report)]))
                @for (id, name, body) in sections { section #(id) { h2 { (name) } (body) } }
            }
        }
    }
}

fn setting(report: &Report) -> Markup {
    let it = &report.settings;
    html! {
        p {
            (it.nodes) " nodes with a " (it.code) " code on one machine of " (it.cores) " cores, "
            (round_time(it.delay_ms)) " of delay and " (round_time(it.jitter_ms)) " of jitter each way "
            "between any two, seed " (it.seed) ". weftfs " (it.version) " took " (time(report.took_ms)) "."
            @if it.quick { " This was a quick run, with few samples." }
            @if !it.is_optimized { " This is a debug build, whose times say little." }
        }
    }
}

fn banners(report: &Report) -> Markup {
    let violations = report.violations();
    html! {
        @if !violations.is_empty() {
            .banner.bad #violations role="alert" {
                strong { "A level broke its own promise. This is a bug in weftfs." }
                ul { @for violation in violations { li { (violation) } } }
            }
        } @else if !report.anomalies.is_empty() && report.failure.is_none() {
            .banner.good { strong { "Every level kept its own promises." } }
        }
        @if let Some(failure) = &report.failure {
            .banner.bad role="alert" { strong { "The run ended early: " } (failure) }
        }
    }
}

fn table(rows: &Rows) -> Markup {
    html! {
        .scroll { table {
            thead { tr { @for cell in rows.iter().take(1).flatten() { th { (cell) } } } }
            tbody { @for row in rows.iter().skip(1) { tr {
                @for (at, cell) in row.iter().enumerate() {
                    @if at == 0 { th scope="row" { (cell) } } @else { td { (cell) } }
                }
            } } }
        } }
    }
}

fn folded(name: &str, rows: &Rows) -> Markup {
    html! { details { summary { (name) } (table(rows)) } }
}

fn charts(charts: impl IntoIterator<Item = Option<Markup>>) -> Markup {
    html! { .charts { @for chart in charts.into_iter().flatten() { (chart) } } }
}

fn command(report: &Report) -> Markup {
    html! {
        p { "It ran in an empty directory of side A's mount, with the levels taking turns." }
        pre #command-line { (report.settings.command.as_deref().unwrap_or_default()) }
        (charts([figures::command(report)]))
        (folded("Times of the runs that succeeded", &report.command_rows()))
        @for cost in &report.command {
            @if let Some(failure) = cost.failures.first() {
                .banner.bad { strong { "It failed at " (cost.level) } " (" (failure.reason) ")" }
                @if !failure.output.is_empty() { pre { (failure.output) } }
            }
        }
    }
}

fn cost(report: &Report) -> Markup {
    let has_gaps = report.files.len() < report.sizes().len() * report.settings.levels.len();
    html! {
        p {
            "Side A shares a machine with the first node, and side B with the last, so each reaches one "
            "node without delay. With under a hundred samples, p99 is little more than the slowest."
        }
        @if report.iblocks.is_some() {
            h3 { "Metadata" }
            p {
                "A client on side A swaps and reads records in every partition. Close-to-open plays no "
                "part. An operation that the node on its own machine serves can beat a round trip."
            }
            (charts([figures::iblocks(report)]))
            (folded("Percentiles and sample counts", &report.iblock_rows()))
        }
        @if !report.files.is_empty() {
            h3 { "Files" }
            p {
                "Random files are written through side A's mount and read through side B's, in calls of "
                (format::size(CALL_BYTES)) ", from open to close. Without close-to-open every write call "
                "is a commit."
                @if has_gaps { " A line ends where the level's next size would have taken too long." }
            }
            (charts([figures::file_writes(report), figures::file_reads(report)]))
            (folded("Writes: percentiles and sample counts", &report.file_rows(|cost| cost.write)))
            (folded("Reads: percentiles and sample counts", &report.file_rows(|cost| cost.read)))
        }
        @if !report.replicas.is_empty() {
            h3 { "Replica count" }
            p { "A k+m volume keeps each record on 2m+1 nodes. These volumes differ only in m." }
            (charts([figures::replicas_iblock(report), figures::replicas_file(report)]))
            (folded("Percentiles and sample counts", &report.replica_rows()))
        }
    }
}

fn partition(report: &Report) -> Markup {
    let it = &report.settings;
    html! {
        "For " (round_time(it.partition_ms)) ", side B and " (it.minority_nodes) " of the " (it.nodes)
        " nodes hear nothing from the rest. Side A keeps a majority of every Raft group. Mounts give up "
        "on a call after " (round_time(it.timeout_ms)) "."
    }
}

fn anomalies(report: &Report) -> Markup {
    html! {
        p {
            "Two mounts read, overwrite, append to, lock and create the same files, and every call is "
            "recorded. A cell says how often something happened, of how often it could have. A tick marks "
            "a promise that was kept, and shading an anomaly that the level allows. With close-to-open, "
            "an operation is a whole session from open to close."
        }
        @for condition in Condition::BOTH {
            @let trials: Vec<_> = report.anomalies.iter().filter(|it| it.condition == condition).collect();
            @if !trials.is_empty() {
                h3 { "What went wrong " (condition.describe()) }
                @if condition == Condition::Partition { p { (partition(report)) } }
                (matrix(&trials))
                @if trials.iter().any(|trial| !trial.offending_stretch.is_empty()) {
                    p { "The shortest stretch found in each history that is not linearizable:" }
                    (charts(trials.iter().map(|trial| timeline(trial))))
                }
            }
        }
    }
}

fn matrix(trials: &[&Trial]) -> Markup {
    let kinds = trials.iter().take(1).flat_map(|trial| &trial.counts).map(|count| count.anomaly);
    html! {
        .scroll { table.matrix {
            thead { tr { th { "Anomaly" } @for trial in trials { th { (trial.level) } } } }
            tbody { @for (at, (name, meaning)) in kinds.map(|it| it.describe()).enumerate() { tr {
                th scope="row" { (name) small { (meaning) } }
                @for count in trials.iter().filter_map(|trial| trial.counts.get(at)) { (cell(count)) }
            } } }
        } }
    }
}

fn cell(count: &Count) -> Markup {
    let (class, mark, note) = match (count.tally.found, count.tally.of, count.allowed) {
        (_, 0, _) => return html! { td.unseen { "no occasion" } },
        (0, _, false) => ("promised", "✓ ", None),
        (0, _, true) => ("unseen", "", Some("allowed")),
        (.., true) => ("seen", "", Some("allowed")),
        (.., false) => ("violated", "✗ ", Some("violation")),
    };
    html! {
        td class=(class) {
            (mark) (count.tally.found) " of " (count.tally.of)
            @if let Some(note) = note { small { (note) } }
        }
    }
}

fn staleness(report: &Report) -> Markup {
    html! {
        p {
            "A record has N replicas. A write waits for W of them, and a read asks R. The first line is "
            "the setting of the eventual levels above. Keys are spread over all partitions."
        }
        (charts([figures::staleness_time(report), figures::staleness_versions(report)]))
        (folded("Fresh reads, by time", &report.staleness_rows(figures::after_times)))
        (folded("Reads within k versions", &report.staleness_rows(figures::within_versions)))
    }
}

fn availability(report: &Report) -> Markup {
    html! {
        p {
            (partition(report)) " Operations start at a steady rate, and succeed if they do so before the "
            "heal. A file over 8 KiB needs nodes for its blocks, whatever the level."
        }
        (table(&report.availability_rows()))
        (charts([figures::majority(report), figures::convergence(report)]))
    }
}
