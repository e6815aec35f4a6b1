//! Parses the mount options of `-o`, and turns them into fuser's configuration.

use std::str::FromStr;

use fuser::{Config, MountOption, SessionACL};

use crate::error::MountError;

/// Pairs of opposite flags. If a list has both, the later one counts.
const FLAGS: [[(&str, MountOption); 2]; 5] = [
    [("ro", MountOption::RO), ("rw", MountOption::RW)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

/// The kernel's mount table shows a mount's source as this prefix and the volume's name.
pub(crate) const SOURCE_PREFIX: &str = "weftfs:";

/// Mount options, parsed from a list such as `allow_other,dev,suid`. The default is
/// `rw,nodev,nosuid`, for the mounting user alone.
#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    flags: [Option<MountOption>; FLAGS.len()],
    users: SessionACL,
    pub(crate) nonempty: bool,
}

impl FromStr for MountOptions {
    type Err = MountError;

    fn from_str(list: &str) -> Result<Self, MountError> {
        let mut options = Self::default();
        for word in list.split(',').map(str::trim) {
            match word {
                "allow_other" => options.users = SessionACL::All,
                "allow_root" => options.users = SessionACL::RootAndOwner,
                "nonempty" => options.nonempty = true,
                // Every mount has these.
                "" | "defaults" | "default_permissions" | "noatime" => {}
                _ => {
                    let at = FLAGS.as_flattened().iter().position(|(name, _)| *name == word);
                    let at = at.ok_or_else(|| MountError::UnknownOption(word.to_owned()))?;
                    options.flags[at / 2] = Some(FLAGS[at / 2][at % 2].1.clone());
                }
            }
        }
        Ok(options)
    }
}

impl MountOptions {
    pub(crate) fn config(&self, volume: &str) -> Config {
        let mut config = Config::default();
        config.acl = self.users;
        config.mount_options = vec![
            MountOption::FSName(format!("{SOURCE_PREFIX}{volume}")),
            MountOption::CUSTOM("subtype=weftfs".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        config.mount_options.extend(self.flags.iter().flatten().cloned());
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_of_two_opposites_counts() {
        let config = "ro,dev,rw,allow_other".parse::<MountOptions>().unwrap().config("v");
        assert!(config.mount_options.ends_with(&[MountOption::RW, MountOption::Dev]));
        assert_eq!(config.acl, SessionACL::All);
    }

    #[test]
    fn an_unknown_option_is_named_with_all_the_known_ones() {
        let error = "dev,fd=3".parse::<MountOptions>().unwrap_err().to_string();
        assert!(error.starts_with("\"fd=3\" is not a mount option"), "{error}");
        assert!(FLAGS.as_flattened().iter().all(|(name, _)| error.contains(&format!(" {name}"))));
    }
}
