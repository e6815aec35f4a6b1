//! The `weftfs` command: arguments, wiring and output.

mod bench;
mod cli;
mod cluster;
mod compare;
mod credential;
mod error;
mod fault_run;
mod files;
mod fstab;
mod http;
mod key_file;
mod kv;
mod local;
mod manual;
mod monitor;
mod mount;
mod node;
mod origin;
mod process;
mod progress;
mod scrub;
mod settings;
mod site;
mod size;
mod snapshot;
mod status;
mod table;
mod up;
mod upkeep;
mod volume;

use std::io::Write;
use std::process::ExitCode;

use crate::cli::{BenchArgs, BenchCommand, Cli, Command};
use crate::error::Result;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match if fstab::is_helper() { fstab::run() } else { Cli::read().and_then(run) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "{}{error}", error::PREFIX);
            error.exit_code()
        }
    }
}

fn run(Cli { cluster, command }: Cli) -> Result<()> {
    match command {
        Command::Up(arguments) => up::run(&arguments),
        Command::Local(command) => local::run(&command),
        Command::Cluster(command) => process::block_on(cluster::run(command, &cluster)),
        Command::Node(command) => node::run(&command, &cluster),
        Command::Volume(command) => process::block_on(volume::run(command, &cluster)),
        Command::Mount(arguments) => mount::run(&arguments, &cluster),
        Command::Kv(command) => process::block_on(kv::run(command, &cluster)),
        Command::Bench(BenchArgs { kv: Some(BenchCommand::Kv(arguments)), .. }) => {
            process::block_on(kv::bench::run(arguments, &cluster))
        }
        Command::Bench(arguments) => bench::run(arguments),
        Command::Credential(command) => process::block_on(credential::run(command, &cluster)),
        Command::Gc { name, grace } => process::block_on(upkeep::collect(&cluster, &name, grace)),
        Command::Fsck { name, repair, verify } => {
            process::block_on(upkeep::check(&cluster, &name, repair, verify))
        }
        Command::Info { path } => process::block_on(upkeep::info(&cluster, &path)),
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Manual { dir } => manual::write_pages(&dir),
        Command::Snapshot(command) => process::block_on(snapshot::run(command, &cluster)),
        Command::Clone { source, target } => {
            process::block_on(files::clone(&cluster, &source, &target))
        }
        Command::Versions { path } => process::block_on(files::versions(&cluster, &path)),
        Command::Restore { path, version } => {
            process::block_on(files::restore(&cluster, &path, version))
        }
        Command::Watch { path, cursor, limit } => {
            process::block_on(files::watch(&cluster, &path, cursor, limit))
        }
        Command::Site(command) => process::block_on(site::run(command, &cluster)),
        Command::Serve(arguments) => http::run(arguments, &cluster),
        Command::Scrub => process::block_on(scrub::run(&cluster)),
        Command::Compare(arguments) => compare::run(arguments),
        Command::FaultRun(arguments) => fault_run::run(arguments),
        Command::Umount { mountpoint, lazy } => mount::unmount(&mountpoint, lazy),
        Command::Status { json, wait_healthy } => {
            process::block_on(status::run(&cluster, json, wait_healthy))
        }
    }
}

/// Prints a line. A reader that has gone away is no reason to stop.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
