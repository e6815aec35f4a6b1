//! `weftfs bench kv`: times YCSB's workloads on a keyspace.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};
use serde_json::json;
use weftfs_gateway::admin::ProtocolFlags;
use weftfs_kvstore::{Client, Footprint, Keyspace, MAX_KEYSPACE_VALUE_BYTES};
use weftfs_lab::ycsb::{Kind, MIN_VALUE_BYTES, Mix, Phase, Ycsb};

use super::kv::describe;
use crate::args::{ClusterArg, timeout};
use crate::error::{Error, Result};
use crate::output::{progress_bar, say, table};
use crate::process;

const DEFAULT_RECORDS: usize = 10_000;
const DEFAULT_LOAD_BYTES: usize = 128 << 20;
/// The time for replicas outside a write's quorum to catch up, so that their bytes are counted.
const CATCH_UP_PAUSE: Duration = Duration::from_millis(300);

#[derive(Args)]
pub struct BenchKvArgs {
    /// The workloads: YCSB's a to f, write-only, cas, or writes=PERCENT mixed with reads
    #[arg(
        long,
        value_name = "NAME,...",
        value_delimiter = ',',
        default_value = "a,b,c,d,e,f,write-only"
    )]
    workload: Vec<Mix>,
    /// The distribution of keys
    #[arg(long, default_value = "zipfian")]
    keys: Keys,
    /// The size of a value, such as 128, 4KiB or 2MiB
    #[arg(long, value_name = "SIZE", default_value = "1KiB", value_parser = value_size)]
    value_size: usize,
    /// How many records are loaded first [default: 10000, or what makes 128 MiB]
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1_000_000_000))]
    records: Option<usize>,
    /// How many calls are under way at once
    #[arg(long, default_value = "16", value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    clients: usize,
    /// How long each workload runs
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = timeout)]
    duration: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: ProtocolFlags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Keys {
    /// Every key equally often
    Uniform,
    /// A few keys far more often than the rest
    Zipfian,
}

fn value_size(text: &str) -> std::result::Result<usize, String> {
    let size = crate::size::parse(text).ok().and_then(|it| usize::try_from(it).ok());
    let size = size.filter(|it| (MIN_VALUE_BYTES..=MAX_KEYSPACE_VALUE_BYTES).contains(it));
    size.ok_or_else(|| format!("give a size from {MIN_VALUE_BYTES} to 4MiB"))
}

struct Row {
    name: String,
    phase: Phase,
    wire_bytes: u64,
    /// How much each node's folder grew.
    disk_bytes: Vec<i64>,
}

pub async fn run(arguments: BenchKvArgs, cluster: &ClusterArg) -> Result<()> {
    let (client, stop) = (cluster.connect().await?, process::stop_signal()?);
    let name = format!("bench-{:08x}", rand::random::<u32>());
    let protocol = arguments.flags.protocol(cluster.load()?.nodes().len(), client.node_count())?;
    let keyspace = client.create_keyspace(&name, protocol).await?;
    let rows = tokio::select! {
        rows = measure(&arguments, &client, &keyspace) => rows,
        () = stop => Err(Error::Interrupted),
    };
    let deleted = client.delete_keyspace(&name).await;
    say(match arguments.json {
        true => format!("{:#}", to_json(&arguments, &keyspace, &rows?)),
        false => format!("{}\n\n{}", describe(keyspace.info()), to_text(&rows?)),
    });
    Ok(deleted?)
}

async fn measure(
    arguments: &BenchKvArgs,
    client: &Client,
    keyspace: &Keyspace,
) -> Result<Vec<Row>> {
    let BenchKvArgs { workload, keys, value_size, records, clients, duration, .. } = arguments;
    if workload.iter().any(|mix| mix.name == "cas") {
        // If the protocol has no compare-and-swap, fail now and not after the other workloads.
        let _ = keyspace.compare_and_swap("probe", weftfs_kvstore::Expected::Absent, "").await?;
    }
    let records = records.unwrap_or(DEFAULT_RECORDS.min(DEFAULT_LOAD_BYTES / value_size));
    let ycsb = Ycsb::new(keyspace, *value_size, *clients, *keys == Keys::Zipfian);
    let bar = progress_bar("{bar:30} {pos}/{len} {msg}", workload.len() as u64 + 1);
    let (mut rows, mut before) = (Vec::new(), client.footprint().await);
    for mix in [None].into_iter().chain(workload.iter().map(Some)) {
        let name = mix.map_or("load".to_owned(), |mix| mix.name.clone());
        bar.set_message(name.clone());
        let phase = match mix {
            Some(mix) => ycsb.run(mix, *duration).await,
            None => ycsb.load(records as u64).await,
        };
        let phase = phase.inspect_err(|_| bar.finish_and_clear())?;
        keyspace.flush().await;
        tokio::time::sleep(CATCH_UP_PAUSE).await;
        let after: Footprint = client.footprint().await;
        let grown =
            |(node, now): (_, &u64)| Some(*now as i64 - *before.disk_bytes.get(node)? as i64);
        let disk_bytes = after.disk_bytes.iter().filter_map(grown).collect();
        rows.push(Row {
            name,
            phase,
            wire_bytes: after.wire_bytes.saturating_sub(before.wire_bytes),
            disk_bytes,
        });
        before = after;
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok(rows)
}

fn to_json(arguments: &BenchKvArgs, keyspace: &Keyspace, rows: &[Row]) -> serde_json::Value {
    let latency = |(kind, count, [p50, p95, p99, p999]): (Kind, u64, [f64; 4])| {
        (
            kind.name().to_owned(),
            json!({ "count": count, "p50_ms": p50, "p95_ms": p95, "p99_ms": p99, "p999_ms": p999 }),
        )
    };
    let row = |Row { name, phase, wire_bytes, disk_bytes }: &Row| {
        json!({
            "name": name,
            "operations": phase.operations(),
            "per_second": phase.rate(),
            "misses": phase.misses,
            "written_bytes": phase.written_bytes,
            "wire_bytes": wire_bytes,
            "disk_bytes_by_node": disk_bytes,
            "latency": serde_json::Map::from_iter(phase.latencies().map(latency)),
        })
    };
    json!({
        "protocol": keyspace.info().protocol.to_string(),
        "value_bytes": arguments.value_size,
        "clients": arguments.clients,
        "keys": if arguments.keys == Keys::Zipfian { "zipfian" } else { "uniform" },
        "workloads": rows.iter().map(row).collect::<Vec<_>>(),
    })
}

fn to_text(rows: &[Row]) -> String {
    let totals = rows.iter().map(|Row { name, phase, wire_bytes, disk_bytes }| {
        let bytes =
            [phase.written_bytes as f64, disk_bytes.iter().sum::<i64>() as f64, *wire_bytes as f64];
        let [written, disk, wire] = bytes.map(|it| format!("{:.1}", it / f64::from(1 << 20)));
        [
            name.clone(),
            format!("{:.0}", phase.rate()),
            written,
            disk,
            wire,
            phase.misses.to_string(),
        ]
    });
    let latencies = rows.iter().flat_map(|row| {
        row.phase.latencies().map(|(kind, count, millis)| {
            let [p50, p95, p99, p999] = millis.map(|it| format!("{it:.2}"));
            [row.name.clone(), kind.name().to_owned(), count.to_string(), p50, p95, p99, p999]
        })
    });
    format!(
        "{}\n\n{}",
        table(["WORKLOAD", "CALLS/S", "WRITTEN MiB", "DISK MiB", "WIRE MiB", "MISSES"], totals),
        table(["WORKLOAD", "CALL", "COUNT", "P50 ms", "P95 ms", "P99 ms", "P99.9 ms"], latencies)
    )
}
