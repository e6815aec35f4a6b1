//! `weftfs bench`.

use std::time::Duration;

use serde_json::json;
use weftfs_lab::{Bench, Row, WORKLOADS};

use crate::cli::BenchArgs;
use crate::error::Result;
use crate::progress::{Interrupt, progress_bar};
use crate::say;
use crate::table::table;

const PATIENCE: Duration = Duration::from_secs(10);

pub fn run(BenchArgs { mountpoint, reader, only, runs, scale, json, .. }: BenchArgs) -> Result<()> {
    let mountpoint = mountpoint.unwrap_or_default();
    let is_wanted = |name: &str| only.is_empty() || only.iter().any(|wanted| wanted == name);
    let workloads: Vec<_> = WORKLOADS.iter().filter(|it| is_wanted(it.name)).collect();
    let reader = reader.unwrap_or_else(|| mountpoint.clone());
    let bench = Bench { writer: mountpoint, reader, patience: PATIENCE, scale, runs };

    let (interrupt, steps) = (Interrupt::watch()?, workloads.len() * runs);
    let bar = progress_bar("{bar:30} {pos}/{len} {msg}", steps as u64);
    let rows = bench.run(&workloads, &interrupt.flag, |workload| {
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
