//! The command line: one seed in this process, or many, each in a process of its own.

use std::num::NonZero;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, thread};

use clap::Parser;
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::simulate::simulate;
use crate::world::{Detail, say};

/// A seed that loops with no simulated time passing is ended after this.
const CPU_SECONDS: Option<u64> = Some(300);

/// Runs the simulation. The last line is a hash of the traces.
#[derive(Parser)]
#[command(name = "simulate")]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds, from that one on
    #[arg(long, default_value = "1")]
    count: NonZero<u32>,
    /// How many run at once [default: one a core]
    #[arg(long)]
    jobs: Option<NonZero<usize>>,
    /// Print the events of one seed
    #[arg(long, num_args = 0..=1, default_value = "none", default_missing_value = "calls")]
    #[arg(conflicts_with = "count")]
    trace: Detail,
    /// Begin no more seeds once one has failed
    #[arg(long)]
    fail_fast: bool,
}

fn run_one(seed: u64, detail: Detail) -> bool {
    let _ = setrlimit(Resource::Cpu, Rlimit { current: CPU_SECONDS, maximum: CPU_SECONDS });
    let outcome = simulate(seed, detail);
    let ([good, bad], seconds) = (outcome.calls, outcome.length.as_secs());
    let verdict = outcome.failure.as_ref().map_or("ok".to_owned(), |it| format!("FAILED: {it}"));
    let (plan, trace) = (&outcome.plan, outcome.trace);
    say(format!(
        "seed {seed}: {plan}, {seconds} s, {good} calls and {bad} that failed: {verdict}\n{trace}"
    ));
    outcome.failure.is_none()
}

/// Runs a seed in a new process. Returns whether it passed, and the hash of its trace.
fn run_in_child(seed: u64) -> io::Result<(bool, String)> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.args(["--seed", &seed.to_string()]).stdin(Stdio::null()).output()?;
    let [said, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    let (line, trace) = said.trim_end().rsplit_once('\n').unwrap_or_default();
    let (status, errors) = (output.status, errors.trim().replace('\n', " "));
    match line {
        "" => say(format!("seed {seed}: FAILED: {status}: {errors}")),
        line => say(line),
    }
    Ok((output.status.success(), trace.to_owned()))
}

fn run_many(arguments: &Arguments) -> io::Result<bool> {
    let &Arguments { seed: first, count, jobs, fail_fast, .. } = arguments;
    let jobs = jobs.map_or_else(thread::available_parallelism, Ok)?.get().min(count.get() as usize);
    let (count, taken, outcomes) = (count.get().into(), AtomicU64::new(0), Mutex::new(Vec::new()));
    let work = || {
        let numbers = std::iter::repeat_with(|| taken.fetch_add(1, Ordering::Relaxed));
        for number in numbers.take_while(|it| *it < count) {
            let seed = first.wrapping_add(number);
            let (has_passed, trace) = run_in_child(seed)?;
            if fail_fast && !has_passed {
                taken.fetch_max(count, Ordering::Relaxed);
            }
            outcomes.lock().expect("no thread panics").push((seed, has_passed, trace));
        }
        io::Result::Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        threads.into_iter().try_for_each(|it| it.join().expect("no thread panics"))
    })?;
    let mut outcomes = outcomes.into_inner().expect("no thread panics");
    outcomes.sort();
    let failed: Vec<_> = outcomes.iter().filter(|it| !it.1).map(|it| it.0).collect();
    say(format!("{} of {} seeds passed", outcomes.len() - failed.len(), outcomes.len()));
    if let Some(seed) = failed.first() {
        say(format!("these failed: {failed:?}; see one with --seed {seed} --trace"));
    }
    let traces: String = outcomes.into_iter().map(|it| it.2).collect();
    say(blake3::hash(traces.as_bytes()));
    Ok(failed.is_empty())
}

/// The `main` function of the `simulate` example.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let has_passed = match arguments.count.get() {
        1 => run_one(arguments.seed, arguments.trace),
        _ => run_many(&arguments)
            .inspect_err(|it| eprintln!("cannot run a seed: {it}"))
            .unwrap_or(false),
    };
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
