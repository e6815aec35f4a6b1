//! From flags to a keyspace's protocol, and from a keyspace to what it costs and tolerates.

use std::time::Duration;

use clap::{Args, ValueEnum};
use weftfs_kvstore::{Code, KeyspaceInfo, Protocol, Quorums, RegisterCode};

use crate::error::{Error, Result};

const DEFAULT_HOLDERS: usize = 9;
const DEFAULT_DELTA: usize = 3;
const DEFAULT_SKEW: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Name {
    /// Coded consensus, with every operation
    Raft,
    /// TREAS-OPT: coded, atomic registers with no leader
    Treas,
    /// The same with writes of one round, ordered by their writers' clocks
    Oreas,
    /// Replicas with quorums, on engines of mixed kinds
    Eventual,
}

#[derive(Args)]
pub struct ProtocolFlags {
    /// How values are kept
    #[arg(long, default_value = "raft")]
    protocol: Name,
    /// How many nodes may be down [default: up to 2 for raft, and 1 for treas and oreas]
    #[arg(long, short, value_name = "F")]
    faults: Option<u8>,
    /// A node holds one K-th of a value; 1 is replication [default: F+1, or what --delta leaves]
    #[arg(long, short = 'k', value_name = "K")]
    dimension: Option<u8>,
    /// The nodes that hold a key [default: up to 9 for treas and oreas, and 3 for eventual]
    #[arg(long, short, visible_alias = "replicas", value_name = "N")]
    nodes: Option<usize>,
    /// treas, oreas: how many writes of a key may be under way while it is read [default: 3]
    #[arg(long, conflicts_with = "dimension")]
    delta: Option<usize>,
    /// oreas: a writer whose clock is further from the nodes' is refused [default: 5ms]
    #[arg(long, value_name = "DURATION", value_parser = crate::cli::duration)]
    max_skew: Option<Duration>,
    /// eventual: how many replicas a read asks [default: a majority]
    #[arg(long, value_name = "R")]
    read_quorum: Option<usize>,
    /// eventual: how many replicas a write waits for [default: a majority]
    #[arg(long, value_name = "W")]
    write_quorum: Option<usize>,
}

impl ProtocolFlags {
    /// For a cluster of `all` nodes, of which `disks` are not in memory.
    pub fn protocol(&self, all: usize, disks: usize) -> Result<Protocol> {
        self.refuse_strays()?;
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

    fn refuse_strays(&self) -> Result<()> {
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
        let n = self.nodes.unwrap_or(disks.min(DEFAULT_HOLDERS));
        let f = self.faults.map_or(usize::from(n >= 3), usize::from);
        let code = RegisterCode::new(n, f, self.delta.unwrap_or(DEFAULT_DELTA))?;
        let Some(wanted) = self.dimension else { return Ok(code) };
        let mut codes =
            (0..n - 2 * f).rev().filter_map(|delta| RegisterCode::new(n, f, delta).ok());
        let none = || Error::Usage(format!("no delta gives dimension {wanted} with n={n} f={f}"));
        codes.find(|code| code.dimension() == usize::from(wanted)).ok_or_else(none)
    }
}

/// All nodes together hold a large value this many times over.
pub fn overhead(info: &KeyspaceInfo) -> String {
    format!("{:.2}x", info.holders as f64 / info.dimension as f64)
}

pub fn describe(info: &KeyspaceInfo) -> String {
    let KeyspaceInfo { name, protocol, holders, dimension, tolerated_down, tolerated_lost, .. } =
        info;
    let share = if *dimension == 1 { "a copy".to_owned() } else { format!("1/{dimension}") };
    let (values, more) = match protocol {
        Protocol::Treas(code) | Protocol::Oreas { code, .. } => {
            let writers = match dimension {
                1 => "any number of writers".to_owned(),
                _ => format!("{} concurrent writers of a key", code.delta()),
            };
            ("a value", format!("; {writers}; quorums of {}", code.quorum()))
        }
        Protocol::Raft(_) => ("a value over 16 KiB", String::new()),
        _ => ("a value", String::new()),
    };
    format!(
        "{name}: {protocol}\n\
         storage: {share} of {values} on each of {holders} disks, {} in all\n\
         tolerance: {tolerated_down} nodes down; {tolerated_lost} disks lost{more}",
        overhead(info)
    )
}
