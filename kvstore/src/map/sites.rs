//! Where nodes stand, and where a volume may be.
//!
//! A volume survives the loss of a host or a site if none has more seats of a row than the row can lose.
//! The planner gives no seat against a volume's rule, and moves those that a new rule or label puts against it.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{ClusterMap, Kind, Row, Standing, is_name};
use crate::ids::VolumeId;
use crate::{Error, NodeId};

const MAX_NAMED_SITES: usize = 64;

/// Where a node stands. Each is a name such as a volume's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Labels {
    /// A room, a building or a region: whatever may be lost or cut off as a whole.
    pub site: Option<String>,
    /// Its machine. Without one, its IP address stands for that.
    pub host: Option<String>,
}

/// What may be lost at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Unit {
    /// As many nodes as the code has parity fragments. They are spread as well as they can be.
    #[default]
    Node,
    /// Also all nodes of any one host.
    Host,
    /// Also all nodes of any one site.
    Site,
}

const UNITS: [(Unit, &str); 3] = [(Unit::Node, "node"), (Unit::Host, "host"), (Unit::Site, "site")];

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(UNITS[*self as usize].1)
    }
}

impl FromStr for Unit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = UNITS.into_iter().find(|(_, name)| *name == text);
        found.map(|(unit, _)| unit).ok_or("choose node, host or site")
    }
}

/// Where a volume may be. One that speaks of sites uses no node that has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Siting {
    /// The sites that it may use. If there are none, it may use any.
    pub sites: Vec<String>,
    /// Those that it must not.
    pub avoid: Vec<String>,
    /// What it must go on serving without.
    pub survive: Unit,
}

impl Siting {
    fn allows(&self, site: Option<&str>) -> bool {
        let names = |list: &[String]| list.iter().any(|it| Some(&it[..]) == site);
        match site {
            Some(_) => (self.sites.is_empty() || names(&self.sites)) && !names(&self.avoid),
            None => self.sites.is_empty() && self.avoid.is_empty() && self.survive != Unit::Site,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Spot<'a> {
    Node(NodeId),
    Address(Option<IpAddr>),
    Named(&'a str),
}

fn check_names<'a>(mut names: impl Iterator<Item = &'a String>) -> Result<(), Error> {
    names.find(|name| !is_name(name)).map_or(Ok(()), |name| {
        Err(Error::Siting(format!(
            "{name:?} is not the name of a site or host; use 1 to 64 letters, digits, '.', '_' or '-'"
        )))
    })
}

impl ClusterMap {
    pub fn labels(&self, node: NodeId) -> Labels {
        self.extras.labels.get(&node).cloned().unwrap_or_default()
    }

    pub fn siting(&self, volume: VolumeId) -> Siting {
        self.extras.sitings.get(&volume).cloned().unwrap_or_default()
    }

    pub fn site(&self, node: NodeId) -> Option<&str> {
        self.extras.labels.get(&node)?.site.as_deref()
    }

    fn spot(&self, node: NodeId, unit: Unit) -> Spot<'_> {
        let host = || self.extras.labels.get(&node)?.host.as_deref();
        match unit {
            Unit::Node => Spot::Node(node),
            Unit::Host => {
                host().map_or(Spot::Address(self.nodes.get(&node).map(|it| it.ip())), Spot::Named)
            }
            Unit::Site => self.site(node).map_or(Spot::Node(node), Spot::Named),
        }
    }

    /// How many of `others` share that with `node`.
    pub(super) fn sharing<'a>(
        &self,
        unit: Unit,
        node: NodeId,
        others: impl Iterator<Item = &'a NodeId>,
    ) -> usize {
        let spot = self.spot(node, unit);
        others.filter(|it| self.spot(**it, unit) == spot).count()
    }

    /// The most seats of a row that one unit may have.
    fn seats_a_unit(&self, row: Row, unit: Unit) -> usize {
        match self.volumes.get(&row.volume).and_then(|it| it.info.quorums()) {
            _ if unit == Unit::Node => 1,
            Some(it) if self.kind(row) == Kind::Eventual => it.n() - it.r().max(it.w()),
            _ => self.tolerance(row),
        }
    }

    /// Whether the volume's rule lets `node` have the seat.
    pub(super) fn may_seat(&self, row: Row, seat: usize, node: NodeId) -> bool {
        self.extras.sitings.get(&row.volume).is_none_or(|rule| {
            let others = self.seats(row).iter().enumerate().filter(|(at, _)| *at != seat);
            rule.allows(self.site(node))
                && self.sharing(rule.survive, node, others.map(|(_, it)| it))
                    < self.seats_a_unit(row, rule.survive)
        })
    }

    /// Fails unless the nodes that are to stay can seat every volume by its rule.
    pub fn check_sitings(&self) -> Result<(), Error> {
        let stays = |node: &NodeId| {
            matches!(self.member(*node).standing, Standing::In | Standing::Out)
                && self.engine(*node).is_durable()
        };
        for row in self.tables().into_iter().map(|rows| rows[0]).rev() {
            let Some(rule) = self.extras.sitings.get(&row.volume) else { continue };
            let (mut units, unit) = (BTreeMap::<Spot, usize>::new(), rule.survive);
            for node in self.nodes.keys().filter(|it| stays(it) && rule.allows(self.site(**it))) {
                *units.entry(self.spot(*node, unit)).or_default() += 1;
            }
            let (needed, most) = (self.seats(row).len(), self.seats_a_unit(row, unit));
            let found: usize = units.values().map(|count| most.min(*count)).sum();
            if found < needed {
                let (name, count) = (self.name_of(row), units.len());
                return Err(Error::Siting(match unit {
                    Unit::Node => format!(
                        "{name} needs {needed} nodes and its sites have {found}; label or add nodes, or allow more sites"
                    ),
                    _ => format!(
                        "to survive losing a {unit}, {name} needs {needed} nodes with at most {most} in each, and the {count} that it may use give {found}; add a {unit}, or choose a code with more parity"
                    ),
                }));
            }
        }
        Ok(())
    }

    /// The planner then moves what is against it.
    pub fn set_siting(&mut self, volume: VolumeId, siting: &Siting) -> Result<(), Error> {
        let named = || siting.sites.iter().chain(&siting.avoid);
        check_names(named())?;
        if named().count() > MAX_NAMED_SITES {
            return Err(Error::Siting(format!(
                "a volume names at most {MAX_NAMED_SITES} sites; name fewer"
            )));
        }
        // A slip of the pen must not put data where it is forbidden.
        let known = self.extras.sitings.get(&volume).map(|it| [&it.sites[..], &it.avoid].concat());
        let is_known = |name: &&String| {
            self.nodes.keys().any(|node| self.site(*node) == Some(name))
                || known.iter().flatten().any(|it| it == *name)
        };
        if let Some(name) = named().find(|name| !is_known(name)) {
            return Err(Error::NoSuchSite(name.clone()));
        }
        self.extras.sitings.insert(volume, siting.clone());
        self.extras.sitings.retain(|_, it| *it != Siting::default());
        self.check_sitings()
    }

    pub fn set_labels(&mut self, node: NodeId, labels: &Labels) -> Result<(), Error> {
        check_names(labels.site.iter().chain(&labels.host))?;
        self.member_mut(node)?;
        for row in self.tables().into_iter().flatten() {
            let rule = self.extras.sitings.get(&row.volume);
            if rule
                .is_some_and(|it| it.allows(self.site(node)) && !it.allows(labels.site.as_deref()))
                && self.occupants(row).any(|(_, it)| it == node)
            {
                let name = self.name_of(row);
                return Err(Error::Siting(format!(
                    "{node} holds data of {name}, which may not be in that site; drain the node first"
                )));
            }
        }
        self.extras.labels.insert(node, labels.clone());
        self.extras.labels.retain(|_, it| *it != Labels::default());
        Ok(())
    }

    /// Those that have not been removed.
    pub fn nodes_of(&self, site: &str) -> Result<Vec<NodeId>, Error> {
        let is_there = |node: &NodeId| self.site(*node) == Some(site) && !self.is_removed(*node);
        let nodes: Vec<_> = self.nodes.keys().copied().filter(is_there).collect();
        if nodes.is_empty() { Err(Error::NoSuchSite(site.to_owned())) } else { Ok(nodes) }
    }
}
