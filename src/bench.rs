//! `weftfs bench`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use weftfs_lab::{Bench, Row, WORKLOADS};

use crate::cli::BenchArgs;
use crate::error::Result;
use crate::table::table;
use crate::{process, say};

const PATIENCE: Duration = Duration::from_secs(10);

pub fn run(BenchArgs { mountpoint, reader, only, runs, scale, json }: BenchArgs) -> Result<()> {
    let is_wanted = |name: &str| only.is_empty() || only.iter().any(|wanted| wanted == name);
    let workloads: Vec<_> = WORKLOADS.iter().filter(|it| is_wanted(it.name)).collect();
    let reader = reader.unwrap_or_else(|| mountpoint.clone());
    let bench = Bench { writer: mountpoint, reader, patience: PATIENCE, scale, runs };

    let (runtime, interrupted) = (process::workers()?, Arc::new(AtomicBool::new(false)));
    let (stop, flag) = (runtime.block_on(async { process::stop_signal() })?, interrupted.clone());
    runtime.spawn(async move {
        stop.await;
        flag.store(true, Ordering::Relaxed);
    });

    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}");
    let bar = ProgressBar::new((workloads.len() * runs) as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let rows = bench.run(&workloads, &interrupted, |workload| {
        bar.set_message(workload.name);
        bar.inc(1);
    });
    bar.finish_and_clear();
    say(if json { format!("{:#}", to_json(&bench, &rows?)) } else { to_text(&rows?) });
    Ok(())
}

fn to_json(bench: &Bench, rows: &[Row]) -> serde_json::Value {
    let row = |row: &Row| {
        let ([min, median, max], Row { workload, .. }) = (row.spread(), row);
        json!({ "name": workload.name, "unit": workload.unit, "median": median, "min": min, "max": max })
    };
    json!({ "runs": bench.runs, "scale": bench.scale, "workloads": rows.iter().map(row).collect::<Vec<_>>() })
}

fn to_text(rows: &[Row]) -> String {
    let line = |row: &Row| {
        let ([min, median, max], Row { workload, .. }) =
            (row.spread().map(|it| format!("{it:.0}")), row);
        [workload.name.into(), median, min, max, workload.unit.into(), workload.about.into()]
    };
    table(["WORKLOAD", "MEDIAN", "MIN", "MAX", "UNIT", ""], rows.iter().map(line))
}
