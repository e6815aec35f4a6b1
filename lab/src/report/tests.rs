//! Reports made of invented figures, whose conclusions are known.

use std::time::Duration;

use super::*;
use crate::experiments::anomalies::Condition;
use crate::experiments::command::Failure;
use crate::history::{Access, Call, History, Tally};
use crate::quantiles::Quantiles;
use crate::{Model, Side};

/// The milliseconds that each level takes for a file of 4 MiB.
fn costing(times_ms: [u64; 6]) -> Report {
    let cost = |(level, ms)| {
        let write = Quantiles::of(&[Duration::from_millis(ms)]).unwrap();
        let wrong_reads = Tally { found: 0, of: 1 };
        FileCost { level, size_bytes: 4 << 20, write, read: write, wrong_reads }
    };
    let settings = Settings { levels: Level::all().collect(), ..Settings::default() };
    Report { settings, files: Level::all().zip(times_ms).map(cost).collect(), ..Report::default() }
}

fn with_stale_read(level: Level) -> Trial {
    let access = |side, start_us, is_write: bool| {
        let call = Call { side, start_us, end_us: Some(start_us + 1) };
        Access { call, file: 0, is_write, value: is_write.into() }
    };
    let accesses = vec![access(Side::A, 1, true), access(Side::B, 5, false)];
    Trial::of(level, Condition::Delay, History { accesses, ..History::default() })
}

#[test]
fn the_findings_follow_the_figures() {
    let held = |report: &Report| report.findings().map(|finding| finding.held);
    assert_eq!(held(&costing([90, 22, 80, 21, 70, 20])), [Some(true); 2]);
    assert_eq!(held(&costing([90, 22, 99, 21, 70, 10])), [Some(false); 2]);
    let mut partial = costing([90, 22, 80, 21, 70, 20]);
    partial.settings.levels.retain(|level| level.model == Model::Sequential);
    partial.files.retain(|cost| cost.level.model == Model::Sequential);
    assert_eq!(held(&partial), [None; 2]);
}

#[test]
fn the_summary_names_the_cheapest_level_and_what_it_got_wrong() {
    let mut report = costing([90, 22, 80, 10, 70, 20]);
    report.anomalies.push(with_stale_read(Level { model: Model::Sequential, close_to_open: true }));
    let summary = report.summary().join("\n");
    assert!(summary.contains("was sequential-on; the dearest, linearizable-off, took 9.00 times"));
    assert!(summary.contains("and stale reads (1 of 1)"), "{summary}");
    assert!(report.violations().is_empty() && report.anomalies[0].history.is_none());
}

#[test]
fn a_violation_is_in_every_form_of_the_report() {
    let (mut report, out) = (costing([1; 6]), tempfile::tempdir().unwrap());
    report.anomalies.push(with_stale_read(Level::POSIX));
    report.files[5].wrong_reads.found = 1;
    let stale = "linearizable-off promises no stale reads, and had 1 of 1 under delay.";
    let violations = report.violations();
    assert!(violations.len() == 3 && violations[1] == stale, "{violations:?}");
    assert!(report.summary()[0].ends_with("broken by linearizable-off and eventual-on."));
    assert_eq!(report.overview()[1].last().unwrap(), "BROKEN");

    let page = fs::read_to_string(report.save(out.path()).unwrap()).unwrap();
    assert!(page.contains(stale) && page.contains("B reads the initial value"));
    assert!(!page.contains("kept its own promises"));
    let json = fs::read(out.path().join(JSON_FILE)).unwrap();
    let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
    assert_eq!(json["violations"][1], stale);
    assert_eq!(json["anomalies"][0]["history"]["accesses"][1]["side"], "B");
}

#[test]
fn what_a_user_or_a_command_wrote_is_escaped() {
    let text = || "<i a=\"b\">&lt;".to_owned();
    let failures = vec![Failure { reason: text(), output: text() }];
    let mut report = Report { failure: Some(text()), ..Report::default() };
    report.settings.command = Some(text());
    report.command.push(CommandCost { level: Level::POSIX, time: None, failures });
    let page = page::page(&report).into_string();
    assert_eq!(page.matches("&lt;i a=&quot;b&quot;&gt;&amp;lt;").count(), 5);
    assert!(!page.contains("<i "));
}

#[test]
fn a_chart_of_an_earlier_run_does_not_stay() {
    let out = tempfile::tempdir().unwrap();
    costing([1; 6]).save(out.path()).unwrap();
    assert!(out.path().join("overview.svg").exists());
    Report::default().save(out.path()).unwrap();
    assert_eq!(fs::read_dir(out.path()).unwrap().count(), 2);
}
