//! The `weftfs` command: it parses arguments, calls the libraries and prints the results.
//!
//! `cli` lists the commands, each of which has a module in `commands`. The other modules are what
//! several commands share.

mod args;
mod cli;
mod commands;
mod confirm;
mod error;
mod fstab;
mod key_file;
mod log;
mod maintenance;
mod mounted_path;
mod output;
mod process;
mod size;

use std::process::ExitCode;

use weftfs_supervisor::ERROR_PREFIX;

use crate::cli::Cli;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match if fstab::is_helper() { fstab::run() } else { Cli::read().and_then(Cli::run) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("{ERROR_PREFIX}{error}"));
            error.exit_code()
        }
    }
}
