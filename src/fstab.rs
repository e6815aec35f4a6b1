//! This program under the name `mount.weftfs` or `mount.fuse.weftfs`, as mount(8) calls it for a
//! filesystem of that type. It turns its arguments into those of `weftfs mount`, and runs that.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use clap::{Args, Parser};
use weftfs_fs::MountOptions;

use crate::args::ClusterArg;
use crate::commands::mount::MountFlags;
use crate::error::{Error, Result};

const OWN_NAME: &str = "mount.weftfs";
const FUSE_NAME: &str = "mount.fuse.weftfs";

/// Options that are for mount(8) or systemd. So is any that starts with "x-".
const IGNORED: [&str; 17] = [
    "_netdev", "auto", "noauto", "nofail", "user", "nouser", "users", "nousers", "owner",
    "noowner", "group", "nogroup", "comment", "helper", "uhelper", "seclabel", "daemon",
];
/// Options that the kernel lists for every FUSE mount, and that mount(8) repeats in a remount.
const LISTED: [&str; 2] = ["user_id", "group_id"];
/// mount(8) may drop an option that only undoes another. So these hold unless their opposites are
/// given, which matters in a remount.
const IMPLIED: &str = "exec,async,symfollow,diratime,nolazytime,nomand";
/// It may drop these too. They are implied for root under the type `fuse.weftfs`, as for other FUSE
/// filesystems. Under `weftfs` they aren't, as they let any writer of the volume become root here.
const PRIVILEGED: &str = "suid,dev";

/// Mount a weftfs volume, for mount(8)
#[derive(Parser)]
#[command(name = OWN_NAME, version, args_override_self = true)]
struct Arguments {
    /// The volume, or one directory of it
    #[arg(value_name = "NAME[:/DIR]")]
    source: String,
    /// An empty directory
    mountpoint: OsString,
    /// Mount options, and flags of `weftfs mount` as NAME=VALUE
    #[arg(short)]
    options: Vec<String>,
    /// Check the mount options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Say what was mounted
    #[arg(short)]
    verbose: bool,
    /// Mount in the mount namespace of this file or process id
    #[arg(short = 'N')]
    namespace: Option<String>,
    #[arg(short, hide = true)]
    no_table: bool,
    #[arg(short = 't', hide = true)]
    filesystem_type: Option<String>,
}

fn is_called(name: &str) -> bool {
    std::env::args_os().next().is_some_and(|it| Path::new(&it).ends_with(name))
}

pub fn is_helper() -> bool {
    is_called(OWN_NAME) || is_called(FUSE_NAME)
}

pub fn run() -> Result<()> {
    let arguments = Arguments::parse();
    let is_privileged = is_called(FUSE_NAME) && rustix::process::geteuid().is_root();
    let words = translate(&arguments, is_privileged)?;
    if arguments.fake {
        return Ok(());
    }
    let stdout = if arguments.verbose { Stdio::inherit() } else { Stdio::null() };
    let program = std::env::current_exe()?;
    let Some(namespace) = arguments.namespace else {
        return Err(Command::new(program).args(words).stdout(stdout).exec().into());
    };
    let file = namespace.parse().map_or(namespace, |pid: u32| format!("/proc/{pid}/ns/mnt"));
    let mut enter = Command::new("nsenter");
    enter.arg(format!("--mount={file}")).arg("--").arg(program);
    Err(Error::Namespace(enter.args(words).stdout(stdout).exec()))
}

fn translate(arguments: &Arguments, is_privileged: bool) -> Result<Vec<OsString>> {
    let command = MountFlags::augment_args(ClusterArg::augment_args(clap::Command::new("")));
    let is_flag = |name: &str| command.get_arguments().any(|flag| flag.get_long() == Some(name));
    let given = || arguments.options.iter().flat_map(|list| MountOptions::split(list));
    let is_remount = given().any(|option| option == "remount");
    // An option on the command line of mount(8) comes after that of fstab, and replaces it.
    let mut flags = BTreeMap::new();
    let mut options = vec![IMPLIED];
    options.extend(is_privileged.then_some(PRIVILEGED));
    for option in given() {
        match option.split_once('=').map_or(option, |(name, _)| name) {
            name if IGNORED.contains(&name) || name.to_ascii_lowercase().starts_with("x-") => {}
            name if is_remount && LISTED.contains(&name) => {}
            name if is_flag(name) => drop(flags.insert(name, option.replace('"', ""))),
            "remount" => options.push(option),
            _ => match option.parse::<MountOptions>() {
                Ok(_) => options.push(option),
                Err(_) if arguments.sloppy => {}
                Err(error) => return Err(error.into()),
            },
        }
    }
    let mut words = Vec::from(["mount", "--daemon", "--idempotent"].map(str::to_owned));
    words.extend(flags.values().map(|flag| format!("--{flag}")));
    words.extend([format!("-o={}", options.join(",")), "--".to_owned(), arguments.source.clone()]);
    Ok(words.into_iter().map(OsString::from).chain([arguments.mountpoint.clone()]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(arguments: &str, is_privileged: bool) -> Result<String> {
        let line = format!("mount.weftfs weftfs:vol /m {arguments}");
        let words = translate(&Arguments::parse_from(line.split(' ')), is_privileged)?;
        let line = words.join(std::ffi::OsStr::new(" ")).into_string().unwrap();
        Ok(line.replace("mount --daemon --idempotent ", "").replace(IMPLIED, "…"))
    }

    #[test]
    fn options_become_flags_and_those_of_mount_are_dropped() {
        let line = r#"-n -t fuse.weftfs -o rw,_netdev,x-a="b,c",cluster=/c,timeout=1,allow_other,timeout=2"#;
        let expected = "--cluster=/c --timeout=2 -o=…,rw,allow_other -- weftfs:vol /m";
        assert_eq!(translated(line, false).unwrap(), expected);
        let line = r#"-o log-level="info,raft=warn",context="a,b",nodev"#;
        let expected =
            r#"--log-level=info,raft=warn -o=…,suid,dev,context="a,b",nodev -- weftfs:vol /m"#;
        assert_eq!(translated(line, true).unwrap(), expected);
    }

    #[test]
    fn an_unknown_option_is_refused_unless_the_mount_is_sloppy() {
        assert!(translated("-o ro,intr", false).is_err());
        assert_eq!(translated("-s -o ro,intr", false).unwrap(), "-o=…,ro -- weftfs:vol /m");
        assert!(translated("-o user_id=0", false).is_err());
        assert!(translated("-o user_id=0,remount", false).is_ok());
    }
}
