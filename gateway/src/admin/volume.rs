//! Creating, changing and deleting volumes.

use std::str::FromStr;

use clap::{Args, ValueEnum};
use weftfs_kv_client::{
    Client, Code, Consistency, PlacementRule, Quorums, Retention, Unit, VolumeInfo,
};
use weftfs_proxy::{EncryptionKey, Features, Upkeep};

use crate::error::{Error, Result};

/// Each count of a volume's mounts takes about four seconds.
const MAX_MOUNT_COUNTS: u32 = 8;

/// A retention rule, or `off`.
#[derive(Clone, Copy, PartialEq)]
pub struct VersionRule(pub Option<Retention>);

impl FromStr for VersionRule {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if text == "off" { Ok(Self(None)) } else { text.parse().map(|it| Self(Some(it))) }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Compression {
    Off,
    /// LZ4, except for blocks that it shrinks by less than an eighth
    Lz4,
}

/// The settings of a volume that can be changed later.
#[derive(Args)]
pub struct SettingFlags {
    /// How new blocks are compressed [default: off]
    #[arg(long, value_name = "METHOD")]
    compression: Option<Compression>,
    /// The old file versions to keep: a count, an age, both as in 10,30d, all, or off [default: off]
    #[arg(long, value_name = "RULE")]
    versions: Option<VersionRule>,
    /// The only sites that the volume may use, or '' for any [default: any]
    #[arg(long, value_name = "SITE,...", value_delimiter = ',')]
    sites: Option<Vec<String>>,
    /// Sites that the volume must not use, or '' for none
    #[arg(long, value_name = "SITE,...", value_delimiter = ',')]
    avoid_sites: Option<Vec<String>>,
    /// The failure domain it must survive losing, besides M nodes: node, host or site [default: node]
    #[arg(long, value_name = "UNIT")]
    survive: Option<Unit>,
}

impl SettingFlags {
    fn change_placement(&self, rule: &mut PlacementRule) {
        for (given, list) in [(&self.sites, &mut rule.sites), (&self.avoid_sites, &mut rule.avoid)]
        {
            if let Some(names) = given {
                *list = names.iter().filter(|it| !it.is_empty()).cloned().collect();
            }
        }
        rule.survive = self.survive.unwrap_or(rule.survive);
    }

    fn change_features(&self, features: &mut Features) {
        features.compresses =
            self.compression.map_or(features.compresses, |it| it == Compression::Lz4);
        features.versions = self.versions.map_or(features.versions, |it| it.0);
    }

    fn has_features(&self) -> bool {
        self.compression.is_some() || self.versions.is_some()
    }

    /// Applies the settings that were given, and waits until the volume's mounts use them.
    pub async fn apply(&self, client: &Client, name: &str) -> Result<()> {
        if self.sites.is_some() || self.avoid_sites.is_some() || self.survive.is_some() {
            client.change_siting(name, |it| self.change_placement(it)).await?;
        }
        if self.has_features() {
            let volume = client.volume(name).await?;
            volume
                .may_collect()
                .map_err(|_| weftfs_kv_client::Error::Denied("changing a volume's settings"))?;
            Features::change(&volume, |it| self.change_features(it)).await?;
            tokio::time::sleep(Features::LAG).await;
        }
        Ok(())
    }
}

/// The settings of a new volume.
#[derive(Args)]
pub struct VolumeFlags {
    /// K data and M parity fragments, which survive M lost nodes [default: 4+2, or what fits]
    #[arg(long, value_name = "K+M")]
    pub code: Option<Code>,
    /// What mounts see of each other's changes [default: linearizable]
    #[arg(long, value_name = "LEVEL")]
    consistency: Option<ConsistencyName>,
    /// N of an eventual volume: how many nodes keep each record [default: 2M+1]
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,
    /// R of an eventual volume: how many replicas a read asks [default: 1]
    #[arg(long, value_name = "R")]
    read_quorum: Option<usize>,
    /// W of an eventual volume: how many replicas a write waits for [default: 1]
    #[arg(long, value_name = "W")]
    write_quorum: Option<usize>,
    /// The settings that can also be changed later.
    #[command(flatten)]
    pub changeable: SettingFlags,
}

/// A consistency level, without the quorums of an eventual one.
#[derive(Clone, Copy, ValueEnum)]
pub enum ConsistencyName {
    /// Every change is visible at once
    Linearizable,
    /// Changes are visible in one order, a little later; reads need no quorum
    Sequential,
    /// Changes are visible eventually; both sides of a network partition keep working, and
    /// conflicts are resolved afterwards
    Eventual,
}

impl VolumeFlags {
    /// Returns the consistency that the flags ask for, with `base` for what they leave out.
    pub fn consistency(&self, code: Code, base: Consistency) -> Result<Consistency> {
        let level = match (self.consistency, base) {
            (Some(ConsistencyName::Linearizable), _) => Consistency::Linearizable,
            (Some(ConsistencyName::Sequential), _) => Consistency::Sequential,
            (None, _) | (_, Consistency::Eventual(_)) => base,
            (Some(ConsistencyName::Eventual), _) => {
                Consistency::Eventual(Quorums::default_for(code))
            }
        };
        match (level, [self.replicas, self.read_quorum, self.write_quorum]) {
            (Consistency::Eventual(base), [n, r, w]) => {
                let quorums = Quorums::new(
                    n.unwrap_or(base.n()),
                    r.unwrap_or(base.r()),
                    w.unwrap_or(base.w()),
                );
                Ok(Consistency::Eventual(quorums?))
            }
            (_, [None, None, None]) => Ok(level),
            _ => Err(Error::QuorumsNotEventual),
        }
    }

    /// Creates a volume with these settings, encrypted if there is a `key`.
    pub async fn create(
        &self,
        client: &Client,
        name: &str,
        key: Option<EncryptionKey>,
    ) -> Result<VolumeInfo> {
        let code = self.code.unwrap_or_else(|| Code::default_for(client.node_count()));
        let consistency = self.consistency(code, Consistency::Linearizable)?;
        let mut placement = PlacementRule::default();
        self.changeable.change_placement(&mut placement);
        let volume = client.create_volume_in(name, code, consistency, &placement).await?;
        let set = |features: &mut Features| {
            self.changeable.change_features(features);
            key.inspect(|key| features.encrypt(key));
        };
        if (key.is_some() || self.changeable.has_features())
            && let Err(error) = Features::change(&volume, set).await
        {
            // A volume that is left without its features could be mistaken for an encrypted one.
            // But one that has been mounted meanwhile may hold files.
            if !matches!(error, weftfs_proxy::Error::InUse) {
                client.delete_volume(name).await?;
            }
            return Err(error.into());
        }
        Ok(volume.info().clone())
    }
}

/// A node's collection of garbage holds a lease as a mount does, and one often follows the last deletions.
/// So the mounts are counted again for as long as one was running.
async fn count_mounts(client: &Client, upkeep: &Upkeep) -> Result<u32> {
    let is_collecting = async || {
        let status = client.status().await;
        status.nodes.iter().flat_map(|node| &node.chores).any(|work| work.name == "gc")
    };
    let mut counts = 0;
    loop {
        let (was_collecting, mounts) = (is_collecting().await, upkeep.mounts().await?);
        counts += 1;
        if mounts == 0 || counts == MAX_MOUNT_COUNTS || !(was_collecting || is_collecting().await) {
            return Ok(mounts);
        }
    }
}

/// Deletes a volume and its files. Without `force`, it refuses one that is mounted.
pub async fn delete_volume(client: &Client, name: &str, force: bool) -> Result<()> {
    if !force && let Some(upkeep) = Upkeep::open(client, name).await? {
        let mounts = count_mounts(client, &upkeep).await;
        upkeep.close().await;
        if mounts? > 0 {
            return Err(Error::VolumeMounted(name.to_owned()));
        }
    }
    Ok(client.delete_volume(name).await?)
}
