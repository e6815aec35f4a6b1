//! The flags for what a volume is made with and can be changed to, and applying them.

use std::str::FromStr;

use clap::{Args, ValueEnum};
use weftfs_kvstore::{Client, Retention, Siting, Unit};
use weftfs_proxy::Features;

use crate::error::Result;

/// A retention rule, or `off`.
#[derive(Clone, Copy, PartialEq)]
pub struct Keeping(pub Option<Retention>);

impl FromStr for Keeping {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if text == "off" { Ok(Self(None)) } else { text.parse().map(|it| Self(Some(it))) }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Compression {
    Off,
    /// Skipped for a dblock that it saves less than an eighth of
    Lz4,
}

#[derive(Args, Default, PartialEq)]
pub struct SettingFlags {
    /// How new dblocks are compressed [default: off]
    #[arg(long, value_name = "METHOD")]
    compression: Option<Compression>,
    /// Which earlier versions of files stay: a count, a time, both as in 10,30d, all, or off [default: off]
    #[arg(long, value_name = "RULE")]
    versions: Option<Keeping>,
    /// The only sites that it may use, or '' for any [default: any]
    #[arg(long, value_name = "SITE,...", value_delimiter = ',')]
    sites: Option<Vec<String>>,
    /// Sites that it must not use, or '' for none
    #[arg(long, value_name = "SITE,...", value_delimiter = ',')]
    avoid_sites: Option<Vec<String>>,
    /// What it must go on serving without, beside M nodes: node, host or site [default: node]
    #[arg(long, value_name = "UNIT")]
    survive: Option<Unit>,
}

impl SettingFlags {
    pub fn change_siting(&self, siting: &mut Siting) {
        for (given, list) in
            [(&self.sites, &mut siting.sites), (&self.avoid_sites, &mut siting.avoid)]
        {
            if let Some(names) = given {
                *list = names.iter().filter(|it| !it.is_empty()).cloned().collect();
            }
        }
        siting.survive = self.survive.unwrap_or(siting.survive);
    }

    pub fn change_features(&self, features: &mut Features) {
        features.compresses =
            self.compression.map_or(features.compresses, |it| it == Compression::Lz4);
        features.versions = self.versions.map_or(features.versions, |it| it.0);
    }

    pub fn has_features(&self) -> bool {
        self.compression.is_some() || self.versions.is_some()
    }

    /// Returns once the volume's mounts go by them.
    pub async fn apply(&self, client: &Client, name: &str) -> Result<()> {
        if self.sites.is_some() || self.avoid_sites.is_some() || self.survive.is_some() {
            client.change_siting(name, |it| self.change_siting(it)).await?;
        }
        if self.has_features() {
            let volume = client.volume(name).await?;
            volume
                .may_collect()
                .map_err(|_| weftfs_kvstore::Error::Denied("changing a volume's settings"))?;
            Features::change(&volume, |it| self.change_features(it)).await?;
            tokio::time::sleep(Features::LAG).await;
        }
        Ok(())
    }
}

/// Those that are not the defaults.
pub fn describe(features: &Features, siting: &Siting) -> Vec<String> {
    let list =
        |name, sites: &[String]| (!sites.is_empty()).then(|| format!("{name}={}", sites.join(",")));
    [
        features.compresses.then(|| "compression=lz4".to_owned()),
        features.is_encrypted().then(|| "encrypted".to_owned()),
        features.versions.map(|rule| format!("versions={rule}")),
        list("sites", &siting.sites),
        list("avoid-sites", &siting.avoid),
        (siting.survive != Unit::Node).then(|| format!("survive={}", siting.survive)),
    ]
    .into_iter()
    .flatten()
    .collect()
}
