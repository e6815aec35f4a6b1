//! `weftfs bench`: times file workloads in a directory.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, RangedU64ValueParser};
use clap::{Args, Subcommand};
use serde_json::json;
use weftfs_lab::{Bench, Row, WORKLOADS};

use super::bench_kv::{self, BenchKvArgs};
use crate::args::{ClusterArg, Parsed};
use crate::error::Result;
use crate::output::{progress_bar, say, table};
use crate::process::{Interrupt, block_on};

/// How long the reader may take to see what was written.
const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Subcommand)]
enum BenchCommand {
    /// Time YCSB's workloads on a temporary keyspace
    Kv(BenchKvArgs),
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(disable_help_subcommand = true)]
pub struct BenchArgs {
    #[command(subcommand)]
    kv: Option<BenchCommand>,
    /// The directory to work in. It is left as it was found
    #[arg(required = true)]
    mountpoint: Option<PathBuf>,
    /// The same directory on another mount, for reads that the writer's caches can't serve
    #[arg(long, value_name = "DIR")]
    reader: Option<PathBuf>,
    /// The workloads to run [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(WORKLOADS.iter().map(|it| it.name)))]
    only: Vec<String>,
    /// How many times to run each workload
    #[arg(long, default_value = "3", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    runs: usize,
    /// A factor for a workload's size of 256 MiB or 1,000 files. Its data is held in memory
    #[arg(long, default_value = "1", value_parser = scale)]
    scale: f64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn scale(text: &str) -> Parsed<f64> {
    let scale = text.parse().ok().filter(|scale| (0.001..=16.0).contains(scale));
    scale.ok_or_else(|| "give a number from 0.001 to 16".to_owned())
}

pub fn run(arguments: BenchArgs, cluster: &ClusterArg) -> Result<()> {
    let BenchArgs { kv, mountpoint, reader, only, runs, scale, json } = arguments;
    if let Some(BenchCommand::Kv(arguments)) = kv {
        return block_on(bench_kv::run(arguments, cluster));
    }
    let mountpoint = mountpoint.unwrap_or_default();
    let is_wanted = |name: &str| only.is_empty() || only.iter().any(|wanted| wanted == name);
    let workloads: Vec<_> = WORKLOADS.iter().filter(|it| is_wanted(it.name)).collect();
    let reader = reader.unwrap_or_else(|| mountpoint.clone());
    let bench = Bench { writer: mountpoint, reader, patience: VISIBILITY_TIMEOUT, scale, runs };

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
