//! Creating keyspaces, and choosing their protocol.

use std::time::Duration;

use clap::{Args, ValueEnum};
use weftfs_kv_client::{Client, Code, Keyspace, Protocol, Quorums, RegisterCode};

use super::VersionRule;
use crate::error::{Error, Result};

const DEFAULT_REGISTER_NODES: usize = 9;
const DEFAULT_DELTA: usize = 3;
const DEFAULT_SKEW: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Name {
    /// Raft with erasure-coded values; supports every operation
    Raft,
    /// TREAS-OPT: erasure-coded atomic registers with no leader
    Treas,
    /// Like treas, with one-round writes that are ordered by their writers' clocks
    Oreas,
    /// Leaderless replicas with read and write quorums, on any mix of engines
    Eventual,
}

/// A replication protocol and its parameters.
#[derive(Args)]
pub struct ProtocolFlags {
    /// The replication protocol
    #[arg(long, default_value = "raft")]
    protocol: Name,
    /// How many nodes may be down [default: up to 2 for raft, and 1 for treas and oreas]
    #[arg(long, short, value_name = "F")]
    faults: Option<u8>,
    /// Each node holds 1/K of a value; 1 is replication [default: F+1, or what --delta leaves]
    #[arg(long, short = 'k', value_name = "K")]
    dimension: Option<u8>,
    /// How many nodes hold a key [default: up to 9 for treas and oreas, and 3 for eventual]
    #[arg(long, short, visible_alias = "replicas", value_name = "N")]
    nodes: Option<usize>,
    /// treas, oreas: how many writes of a key may be under way while it is read [default: 3]
    #[arg(long, conflicts_with = "dimension")]
    delta: Option<usize>,
    /// oreas: refuse a writer whose clock is further than this from the nodes' [default: 5ms]
    #[arg(long, value_name = "DURATION", value_parser = super::duration)]
    max_skew: Option<Duration>,
    /// eventual: how many replicas a read asks [default: a majority]
    #[arg(long, value_name = "R")]
    read_quorum: Option<usize>,
    /// eventual: how many replicas a write waits for [default: a majority]
    #[arg(long, value_name = "W")]
    write_quorum: Option<usize>,
}

impl ProtocolFlags {
    /// Returns the protocol for a cluster of `all` nodes, of which `disks` have a durable engine.
    pub fn protocol(&self, all: usize, disks: usize) -> Result<Protocol> {
        self.refuse_other_protocols_flags()?;
        Ok(match self.protocol {
            Name::Raft => {
                let f = self.faults.unwrap_or(Code::default_for(disks).m() as u8);
                Protocol::Raft((self.dimension.unwrap_or(f.saturating_add(1)), f).try_into()?)
            }
            Name::Treas => Protocol::Treas(self.register_code(disks)?),
            Name::Oreas => {
                let max_skew = self.max_skew.unwrap_or(DEFAULT_SKEW);
                Protocol::Oreas { code: self.register_code(disks)?, max_skew }
            }
            Name::Eventual => {
                let n = self.nodes.unwrap_or(all.min(3));
                let [r, w] =
                    [self.read_quorum, self.write_quorum].map(|it| it.unwrap_or(n / 2 + 1));
                Protocol::Eventual(Quorums::new(n, r, w)?)
            }
        })
    }

    fn refuse_other_protocols_flags(&self) -> Result<()> {
        use Name::{Eventual, Oreas, Raft, Treas};
        let flags: [(&str, bool, &[Name]); 7] = [
            ("faults", self.faults.is_some(), &[Raft, Treas, Oreas]),
            ("dimension", self.dimension.is_some(), &[Raft, Treas, Oreas]),
            ("nodes", self.nodes.is_some(), &[Treas, Oreas, Eventual]),
            ("delta", self.delta.is_some(), &[Treas, Oreas]),
            ("max-skew", self.max_skew.is_some(), &[Oreas]),
            ("read-quorum", self.read_quorum.is_some(), &[Eventual]),
            ("write-quorum", self.write_quorum.is_some(), &[Eventual]),
        ];
        match flags.iter().find(|(_, is_given, of)| *is_given && !of.contains(&self.protocol)) {
            Some((flag, ..)) => Err(Error::Usage(format!("--{flag} is not for this --protocol"))),
            None => Ok(()),
        }
    }

    fn register_code(&self, disks: usize) -> Result<RegisterCode> {
        let n = self.nodes.unwrap_or(disks.min(DEFAULT_REGISTER_NODES));
        let f = self.faults.map_or(usize::from(n >= 3), usize::from);
        let code = RegisterCode::new(n, f, self.delta.unwrap_or(DEFAULT_DELTA))?;
        let Some(wanted) = self.dimension else { return Ok(code) };
        let mut codes =
            (0..n - 2 * f).rev().filter_map(|delta| RegisterCode::new(n, f, delta).ok());
        let none = || Error::Usage(format!("no delta gives dimension {wanted} with n={n} f={f}"));
        codes.find(|code| code.dimension() == usize::from(wanted)).ok_or_else(none)
    }
}

/// The settings of a new keyspace.
#[derive(Args)]
pub struct KeyspaceFlags {
    #[command(flatten)]
    protocol: ProtocolFlags,
    /// raft: the old versions to keep: a count, an age, both as in 10,30d, or all [default: off]
    #[arg(long, value_name = "RULE")]
    versions: Option<VersionRule>,
}

impl KeyspaceFlags {
    /// Creates a keyspace with these settings in a cluster of `nodes` nodes.
    pub async fn create(&self, client: &Client, nodes: usize, name: &str) -> Result<Keyspace> {
        let (protocol, rule) = (
            self.protocol.protocol(nodes, client.node_count())?,
            self.versions.and_then(|it| it.0),
        );
        if rule.is_some() && !matches!(protocol, Protocol::Raft(_)) {
            return Err(Error::Usage("--versions is not for this --protocol".to_owned()));
        }
        let keyspace = client.create_keyspace(name, protocol).await?;
        if rule.is_some() {
            keyspace.set_retention(rule).await?;
        }
        Ok(keyspace)
    }
}
