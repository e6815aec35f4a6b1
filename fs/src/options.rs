//! Parses the mount options of `-o`, and turns them into what the kernel or fusermount3 takes.

use std::path::Path;
use std::str::FromStr;

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::MountFlags as Flags;

use crate::error::MountError;

const NONE: Flags = Flags::empty();
/// A mount has one of these.
const ATIME: Flags = Flags::NOATIME.union(Flags::RELATIME).union(Flags::STRICTATIME);
const DEFAULT: Flags = Flags::NODEV.union(Flags::NOSUID).union(Flags::NOATIME);

/// The options that any filesystem takes: a name, the flags that it clears, and those that it then
/// sets. So the later of two opposites counts.
const GENERIC: [(&str, Flags, Flags); 25] = [
    ("ro", NONE, Flags::RDONLY),
    ("rw", Flags::RDONLY, NONE),
    ("nodev", NONE, Flags::NODEV),
    ("dev", Flags::NODEV, NONE),
    ("nosuid", NONE, Flags::NOSUID),
    ("suid", Flags::NOSUID, NONE),
    ("noexec", NONE, Flags::NOEXEC),
    ("exec", Flags::NOEXEC, NONE),
    ("sync", NONE, Flags::SYNCHRONOUS),
    ("async", Flags::SYNCHRONOUS, NONE),
    ("dirsync", NONE, Flags::DIRSYNC),
    ("nosymfollow", NONE, Flags::NOSYMFOLLOW),
    ("symfollow", Flags::NOSYMFOLLOW, NONE),
    ("lazytime", NONE, Flags::LAZYTIME),
    ("nolazytime", Flags::LAZYTIME, NONE),
    ("mand", NONE, Flags::PERMIT_MANDATORY_FILE_LOCKING),
    ("nomand", Flags::PERMIT_MANDATORY_FILE_LOCKING, NONE),
    ("nodiratime", NONE, Flags::NODIRATIME),
    ("diratime", Flags::NODIRATIME, NONE),
    ("noatime", ATIME, Flags::NOATIME),
    ("atime", Flags::NOATIME, NONE),
    ("relatime", ATIME, Flags::RELATIME),
    ("norelatime", Flags::RELATIME, NONE),
    ("strictatime", ATIME, Flags::STRICTATIME),
    ("nostrictatime", Flags::STRICTATIME, NONE),
];
/// Options that every mount has, or that mean nothing to FUSE.
const WITHOUT_EFFECT: [&str; 7] =
    ["", "defaults", "default_permissions", "iversion", "noiversion", "silent", "loud"];
const SELINUX_LABELS: [&str; 4] = ["context=", "fscontext=", "defcontext=", "rootcontext="];

/// Mount options, parsed from a list such as `allow_other,dev,suid`. The default is
/// `rw,nodev,nosuid,noatime,soft`, for the mounting user alone.
#[derive(Clone, Debug)]
pub struct MountOptions {
    cleared: Flags,
    set: Flags,
    /// The SELinux options, as they were written.
    labels: Vec<String>,
    pub(crate) users: SessionACL,
    pub(crate) nonempty: bool,
    /// Whether a call waits out an outage instead of failing.
    pub(crate) hard: bool,
}

impl Default for MountOptions {
    fn default() -> Self {
        let (labels, users) = (Vec::new(), SessionACL::Owner);
        Self { cleared: NONE, set: NONE, labels, users, nonempty: false, hard: false }
    }
}

impl FromStr for MountOptions {
    type Err = MountError;

    fn from_str(list: &str) -> Result<Self, MountError> {
        let mut options = Self::default();
        for word in Self::split(list) {
            match word {
                "allow_other" => options.users = SessionACL::All,
                "allow_root" => options.users = SessionACL::RootAndOwner,
                "nonempty" => options.nonempty = true,
                "hard" | "soft" => options.hard = word == "hard",
                _ if WITHOUT_EFFECT.contains(&word) => {}
                _ if is_label(word) => options.labels.push(word.to_owned()),
                _ => {
                    let unknown = || MountError::UnknownOption(word.to_owned());
                    let (cleared, set) = generic(word).ok_or_else(unknown)?;
                    options.cleared |= cleared;
                    options.set = options.set.difference(cleared) | set;
                }
            }
        }
        Ok(options)
    }
}

fn generic(word: &str) -> Option<(Flags, Flags)> {
    GENERIC.iter().find(|(name, ..)| *name == word).map(|(_, cleared, set)| (*cleared, *set))
}

/// An open quote would swallow the options after it.
fn is_label(word: &str) -> bool {
    SELINUX_LABELS.iter().any(|name| word.starts_with(name))
        && word.matches('"').count().is_multiple_of(2)
}

impl MountOptions {
    /// Splits a list of options at each comma that is not within double quotes.
    pub fn split(list: &str) -> impl Iterator<Item = &str> {
        let mut is_quoted = false;
        let ends_word = move |letter: char| {
            is_quoted ^= letter == '"';
            letter == ',' && !is_quoted
        };
        list.split(ends_word).map(str::trim)
    }

    fn applied_to(&self, base: Flags) -> Flags {
        let flags = base.difference(self.cleared) | self.set;
        if flags.intersects(ATIME) { flags } else { flags | Flags::RELATIME }
    }

    /// The flags of a new mount.
    pub(crate) fn flags(&self) -> Flags {
        self.applied_to(DEFAULT)
    }

    /// A kernel without SELinux refuses these options, so they are left out there, as mount(8) does.
    fn labels(&self) -> &[String] {
        if Path::new("/sys/fs/selinux/enforce").exists() { &self.labels } else { &[] }
    }

    /// The options of a new mount that are not flags, as the kernel takes them.
    pub(crate) fn kernel_list(&self) -> String {
        let others = (self.users != SessionACL::Owner).then_some("allow_other");
        let labels = self.labels().iter().map(String::as_str);
        Vec::from_iter(["default_permissions"].into_iter().chain(others).chain(labels)).join(",")
    }

    /// The flags for remounting a mount whose options in the kernel's table are `listed`. Those that
    /// were not named stay as they are. The error is an option that a mount can't gain later.
    pub(crate) fn flags_after(&self, listed: &str) -> Result<Flags, String> {
        let had = Self::split(listed).filter_map(generic).fold(NONE, |all, (_, set)| all | set);
        // The table has no word for strictatime.
        let flags =
            self.applied_to(if had.intersects(ATIME) { had } else { had | Flags::STRICTATIME });
        let has =
            |word: &str| Self::split(listed).any(|it| it.replace('"', "") == word.replace('"', ""));
        let fixed = [
            (flags.contains(Flags::DIRSYNC), "dirsync"),
            (self.users == SessionACL::All, "allow_other"),
        ];
        let wanted = fixed.into_iter().filter_map(|(is_wanted, word)| is_wanted.then_some(word));
        let mut wanted = wanted.chain(self.labels().iter().map(String::as_str));
        wanted.find(|word| !has(word)).map_or(Ok(flags), |word| Err(word.to_owned()))
    }

    /// The configuration for mounting through fusermount3. It leaves out the options about times,
    /// which change nothing on this filesystem and which older releases of that program refuse.
    pub(crate) fn helper_config(&self, source: &str) -> Config {
        let has = |flag| self.flags().contains(flag);
        let chosen = [
            (has(Flags::RDONLY), MountOption::RO),
            (!has(Flags::NODEV), MountOption::Dev),
            (!has(Flags::NOSUID), MountOption::Suid),
            (has(Flags::NOEXEC), MountOption::NoExec),
            (has(Flags::SYNCHRONOUS), MountOption::Sync),
            (has(Flags::DIRSYNC), MountOption::DirSync),
            (has(Flags::NOSYMFOLLOW), MountOption::CUSTOM("nosymfollow".to_owned())),
        ];
        let mut config = Config::default();
        config.acl = self.users;
        config.mount_options = vec![
            MountOption::FSName(source.to_owned()),
            MountOption::CUSTOM("subtype=weftfs".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        config.mount_options.extend(chosen.into_iter().filter_map(|(is, it)| is.then_some(it)));
        config.mount_options.extend(self.labels().iter().cloned().map(MountOption::CUSTOM));
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(list: &str) -> MountOptions {
        list.parse().unwrap()
    }

    #[test]
    fn the_later_of_two_opposites_counts() {
        let options = parsed("ro,dev,rw,allow_other,strictatime,soft,relatime,noexec,hard");
        assert_eq!(options.flags(), Flags::NOSUID | Flags::RELATIME | Flags::NOEXEC);
        assert!(options.hard && !parsed("hard,soft").hard && !parsed("").hard);
        let config = options.helper_config("v");
        assert!(config.mount_options.ends_with(&[MountOption::Dev, MountOption::NoExec]));
        assert_eq!(config.acl, SessionACL::All);
    }

    #[test]
    fn a_quoted_comma_stays_in_its_option() {
        let label = r#"context="system_u:object_r:tmp_t:s0:c127,c456""#;
        let options = parsed(&format!("dev,{label},ro"));
        assert_eq!(options.labels, [label]);
        assert!(options.flags().contains(Flags::RDONLY));
        assert!(r#"context="a,ro"#.parse::<MountOptions>().is_err());
    }

    #[test]
    fn a_remount_keeps_what_it_does_not_name_and_refuses_what_is_fixed() {
        let after = |list| parsed(list).flags_after("ro,noexec,rw,sync,user_id=0");
        let kept = Flags::NOEXEC | Flags::STRICTATIME;
        assert_eq!(after("async"), Ok(kept | Flags::RDONLY));
        assert_eq!(after("rw"), Ok(kept | Flags::SYNCHRONOUS));
        for fixed in ["dirsync", "allow_other"] {
            assert_eq!(after(fixed), Err(fixed.to_owned()));
        }
    }

    #[test]
    fn an_unknown_option_is_named() {
        let error = "dev,fd=3".parse::<MountOptions>().unwrap_err().to_string();
        assert!(error.starts_with("\"fd=3\" is not a mount option; use allow_other"), "{error}");
    }
}
