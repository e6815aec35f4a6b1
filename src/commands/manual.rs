//! `weftfs completions` and `weftfs manual`: the help, in the forms that shells and man(1) read.

use std::io::Write;
use std::path::Path;

use clap::Command;
use clap_complete::Shell;

use crate::error::{At, Error, Result};

pub fn print_completions(mut cli: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "weftfs", &mut script);
    std::io::stdout().write_all(&script).map_err(Error::Output)
}

pub fn write_pages(cli: Command, dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(cli, dir)).at(dir)
}
