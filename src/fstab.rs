//! This program under the name `mount.weftfs`, as mount(8) calls it for a line of `/etc/fstab`.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use clap::Parser;

use crate::error::Result;

/// Options that stand for a flag of `weftfs mount`.
const FLAGS: [&str; 11] = [
    "cluster",
    "key-file",
    "close-to-open",
    "commit-after",
    "proxy",
    "timeout",
    "pid-file",
    "log-file",
    "log-format",
    "log-level",
    "metrics",
];
/// Options that are for mount(8) or systemd.
const IGNORED: [&str; 11] = [
    "_netdev", "auto", "noauto", "nofail", "user", "users", "nouser", "owner", "group", "relatime",
    "comment",
];

/// Mount a weftfs volume, for mount(8)
#[derive(Parser)]
#[command(name = "mount.weftfs")]
struct Arguments {
    /// The volume
    volume: String,
    /// An empty directory
    mountpoint: OsString,
    /// Mount options, and flags of `weftfs mount` as NAME=VALUE
    #[arg(short, value_delimiter = ',')]
    options: Vec<String>,
    /// Mount nothing
    #[arg(short)]
    fake: bool,
    #[arg(short, hide = true)]
    sloppy: bool,
    #[arg(short, hide = true)]
    no_table: bool,
    #[arg(short, hide = true)]
    verbose: bool,
}

pub fn is_helper() -> bool {
    std::env::args_os()
        .next()
        .is_some_and(|it| Path::new(&it).file_name() == Some(OsStr::new("mount.weftfs")))
}

pub fn run() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.fake {
        return Ok(());
    }
    Err(Command::new(std::env::current_exe()?).args(translate(arguments)).exec().into())
}

fn translate(Arguments { volume, mountpoint, options, .. }: Arguments) -> Vec<OsString> {
    let flag = |option: &String| match option.split_once('=').map_or(&option[..], |(name, _)| name)
    {
        name if IGNORED.contains(&name) || name.to_ascii_lowercase().starts_with("x-") => None,
        name if FLAGS.contains(&name) => Some(format!("--{option}")),
        _ => Some(format!("-o={option}")),
    };
    let volume = volume.strip_prefix("weftfs:").unwrap_or(&volume).to_owned();
    let words =
        ["mount", "--daemon"].map(str::to_owned).into_iter().chain(options.iter().filter_map(flag));
    words.chain(["--".to_owned(), volume]).map(OsString::from).chain([mountpoint]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_become_flags_and_those_of_mount_are_dropped() {
        let line = "mount.weftfs weftfs:vol /m -n -o rw,_netdev,x-systemd.automount,cluster=/c,commit-after=close,allow_other";
        let words = translate(Arguments::parse_from(line.split(' ')));
        assert_eq!(
            words.join(OsStr::new(" ")),
            "mount --daemon -o=rw --cluster=/c --commit-after=close -o=allow_other -- vol /m"
        );
    }
}
