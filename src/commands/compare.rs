//! `weftfs compare`: measures the consistency levels against each other.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, RangedU64ValueParser};
use clap::{Args, ValueEnum};
use weftfs_kvstore::Code;
use weftfs_lab::{Delay, Experiment, Level, Plan, Report, UserCommand};
use weftfs_supervisor::DEFAULT_NODES;

use crate::error::{Error, Result};
use crate::output::{columns, note, progress_bar, say};
use crate::process::Interrupt;

/// With a longer delay, nodes would consider each other dead and Raft would keep electing leaders.
const LONGEST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_JITTER: Duration = Duration::from_millis(25);
const BAR_STEPS: u64 = 1000;
const BAR_REDRAW: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct CompareArgs {
    /// Where to write report.html, report.json and the charts
    #[arg(long, value_name = "DIR", default_value = "weftfs-report")]
    out: PathBuf,
    /// The levels: sequential-on for one with close-to-open, sequential for both [default: all six]
    #[arg(long, value_name = "LEVEL,...", value_delimiter = ',', value_parser = levels)]
    levels: Vec<std::vec::Vec<Level>>,
    /// The experiments to run [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(Experiment::ALL.map(Experiment::name)))]
    only: Vec<String>,
    /// Take few samples, and write no file over 4 MiB
    #[arg(long)]
    quick: bool,
    /// How many nodes the cluster has
    #[arg(long, default_value_t = DEFAULT_NODES, value_parser = RangedU64ValueParser::<usize>::new().range(3..=16))]
    nodes: usize,
    /// K data and M parity fragments; records have 2M+1 replicas [default: 4+2, or what fits]
    #[arg(long, value_name = "K+M")]
    code: Option<Code>,
    /// The network to imitate
    #[arg(long, value_name = "PRESET", default_value = "lan")]
    network: Preset,
    /// The minimum one-way delay between machines, in place of the preset's
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| up_to(text, LONGEST_DELAY))]
    delay: Option<Duration>,
    /// The mean of the random time added to the delay, in place of the preset's
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| up_to(text, LONGEST_JITTER))]
    jitter: Option<Duration>,
    /// The seed of the jitter, the files' contents and the order of reads and writes
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Also time this shell command at every level, in an empty directory of the mount
    #[arg(long, value_name = "COMMAND", value_parser = NonEmptyStringValueParser::new())]
    run: Option<String>,
    /// How many times to run the command at each level
    #[arg(long, default_value = "3", requires = "run", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    runs: usize,
    /// How long one run of the command may take
    #[arg(long, value_name = "DURATION", default_value = "10m", requires = "run")]
    #[arg(value_parser = crate::args::timeout)]
    run_timeout: Duration,
    /// Where the nodes keep their data meanwhile [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Preset {
    /// A delay of 250us and a jitter of 100us
    Lan,
    /// A delay of 15ms and a jitter of 3ms
    Wan,
}

fn levels(text: &str) -> std::result::Result<Vec<Level>, &'static str> {
    let is_named = |level: &Level| [&level.to_string(), level.model.name()].contains(&text.trim());
    let named = Some(Level::all().filter(is_named).collect::<Vec<_>>());
    let remedy = "write linearizable, sequential or eventual, alone or with -on or -off";
    named.filter(|levels| !levels.is_empty()).ok_or(remedy)
}

fn up_to(text: &str, most: Duration) -> std::result::Result<Duration, String> {
    let time = humantime::parse_duration(text).ok().filter(|time| *time <= most);
    time.ok_or_else(|| format!("write a time from 0 to {most:?}, such as 500us or 20ms"))
}

impl CompareArgs {
    fn plan(&self) -> Result<Plan> {
        let preset = match self.network {
            Preset::Lan => Delay::LAN,
            Preset::Wan => Delay::WAN,
        };
        let (base, jitter) =
            (self.delay.unwrap_or(preset.base), self.jitter.unwrap_or(preset.jitter));
        let (named, runs, timeout) = (self.levels.concat(), self.runs, self.run_timeout);
        let is_wanted =
            |it: &Experiment| self.only.is_empty() || self.only.contains(&it.name().into());
        Ok(Plan {
            executable: std::env::current_exe()?,
            data: self.data.clone().unwrap_or_else(std::env::temp_dir),
            levels: Level::all().filter(|it| named.is_empty() || named.contains(it)).collect(),
            experiments: Experiment::ALL.into_iter().filter(is_wanted).collect(),
            nodes: self.nodes,
            code: self.code.unwrap_or_else(|| Code::default_for(self.nodes)),
            delay: Delay { base, jitter },
            seed: self.seed,
            quick: self.quick,
            command: self.run.clone().map(|line| UserCommand { line, runs, timeout }),
        })
    }
}

pub fn run(arguments: CompareArgs) -> Result<()> {
    let plan = arguments.plan()?;
    plan.check()?;
    Report::check_out(&arguments.out)?;

    let interrupt = Interrupt::watch()?;
    let bar = progress_bar("{bar:30} {percent:>3}% {elapsed:>4} {wide_msg}", BAR_STEPS);
    bar.enable_steady_tick(BAR_REDRAW);
    let report = plan.run(&interrupt.flag, |done, next| {
        if bar.is_hidden() && bar.message() != next {
            note(format_args!("{:3.0}% {next}", done * 100.0));
        }
        bar.set_position((done * BAR_STEPS as f64) as u64);
        bar.set_message(next.to_owned());
    });
    bar.finish_and_clear();
    let report = report?;

    let overview = report.overview();
    if overview.iter().any(|row| row.len() > 1) {
        say(columns(&overview) + "\n");
    }
    report.summary().iter().for_each(|statement| say(format_args!("- {statement}")));
    let violations = report.violations();
    violations.iter().for_each(|violation| say(format_args!("VIOLATION: {violation}")));
    say(format_args!("\nwrote {}", report.save(&arguments.out)?.display()));
    if !violations.is_empty() {
        return Err(Error::BrokenPromise(arguments.out));
    }
    report.failure.map_or(Ok(()), |failure| Err(Error::Unfinished(failure)))
}
