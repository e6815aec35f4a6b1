//! Failure domains: the site and host **labels** of nodes, and the **placement rules** of volumes.
//!
//! A volume survives the loss of a host or a site if none has more slots of a placement group than the group
//! can lose. The planner assigns no slot against a rule, and moves those that a new rule or label invalidates.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{ClusterMap, Kind, NodeState, PlacementGroup, is_name};
use crate::ids::VolumeId;
use crate::{Error, NodeId};

const MAX_NAMED_SITES: usize = 64;

/// A node's failure domains. Each label has the same syntax as a volume's name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Labels {
    /// A room, a building or a region: whatever may be lost or cut off as a whole.
    pub site: Option<String>,
    /// The node's machine. If unset, its IP address identifies the host.
    pub host: Option<String>,
}

/// The largest failure domain whose loss a volume must survive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Unit {
    /// As many nodes as the code has parity fragments. Spreading over hosts and sites is best effort.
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

/// Where a volume may be stored. A rule that involves sites excludes every node without a site label.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlacementRule {
    /// The sites that the volume may use. If empty, it may use any.
    pub sites: Vec<String>,
    /// The sites that the volume must not use.
    pub avoid: Vec<String>,
    /// The failure domain whose loss the volume must keep serving through.
    pub survive: Unit,
}

impl PlacementRule {
    fn allows(&self, site: Option<&str>) -> bool {
        let names = |list: &[String]| list.iter().any(|it| Some(&it[..]) == site);
        match site {
            Some(_) => (self.sites.is_empty() || names(&self.sites)) && !names(&self.avoid),
            None => self.sites.is_empty() && self.avoid.is_empty() && self.survive != Unit::Site,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Domain<'a> {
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

    pub fn siting(&self, volume: VolumeId) -> PlacementRule {
        self.extras.placement_rules.get(&volume).cloned().unwrap_or_default()
    }

    pub fn site(&self, node: NodeId) -> Option<&str> {
        self.extras.labels.get(&node)?.site.as_deref()
    }

    fn domain(&self, node: NodeId, unit: Unit) -> Domain<'_> {
        let host = || self.extras.labels.get(&node)?.host.as_deref();
        match unit {
            Unit::Node => Domain::Node(node),
            Unit::Host => host()
                .map_or(Domain::Address(self.nodes.get(&node).map(|it| it.ip())), Domain::Named),
            Unit::Site => self.site(node).map_or(Domain::Node(node), Domain::Named),
        }
    }

    /// How many of `others` are in the same `unit` as `node`.
    pub(super) fn sharing<'a>(
        &self,
        unit: Unit,
        node: NodeId,
        others: impl Iterator<Item = &'a NodeId>,
    ) -> usize {
        let domain = self.domain(node, unit);
        others.filter(|it| self.domain(**it, unit) == domain).count()
    }

    /// The most slots of a placement group that one node, host or site may have.
    fn slots_per_unit(&self, pg: PlacementGroup, unit: Unit) -> usize {
        match self.volumes.get(&pg.volume).and_then(|it| it.info.quorums()) {
            _ if unit == Unit::Node => 1,
            Some(it) if self.kind(pg) == Kind::Eventual => it.n() - it.r().max(it.w()),
            _ => self.tolerance(pg),
        }
    }

    /// Whether the volume's placement rule lets `node` have the slot.
    pub(super) fn may_place(&self, pg: PlacementGroup, slot: usize, node: NodeId) -> bool {
        self.extras.placement_rules.get(&pg.volume).is_none_or(|rule| {
            let others = self.slots(pg).iter().enumerate().filter(|(at, _)| *at != slot);
            rule.allows(self.site(node))
                && self.sharing(rule.survive, node, others.map(|(_, it)| it))
                    < self.slots_per_unit(pg, rule.survive)
        })
    }

    /// Fails unless the nodes that are to stay can hold every volume within its placement rule.
    pub fn check_placement_rules(&self) -> Result<(), Error> {
        let stays = |node: &NodeId| {
            matches!(self.member(*node).standing, NodeState::In | NodeState::Out)
                && self.engine(*node).is_durable()
        };
        for pg in self.tables().into_iter().map(|pgs| pgs[0]).rev() {
            let Some(rule) = self.extras.placement_rules.get(&pg.volume) else { continue };
            let (mut units, unit) = (BTreeMap::<Domain, usize>::new(), rule.survive);
            for node in self.nodes.keys().filter(|it| stays(it) && rule.allows(self.site(**it))) {
                *units.entry(self.domain(*node, unit)).or_default() += 1;
            }
            let (needed, most) = (self.slots(pg).len(), self.slots_per_unit(pg, unit));
            let found: usize = units.values().map(|count| most.min(*count)).sum();
            if found < needed {
                let (name, count) = (self.name_of(pg), units.len());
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

    /// Sets a volume's placement rule. The planner then moves the slots that violate it.
    pub fn set_placement_rule(
        &mut self,
        volume: VolumeId,
        rule: &PlacementRule,
    ) -> Result<(), Error> {
        let named = || rule.sites.iter().chain(&rule.avoid);
        check_names(named())?;
        if named().count() > MAX_NAMED_SITES {
            return Err(Error::Siting(format!(
                "a volume names at most {MAX_NAMED_SITES} sites; name fewer"
            )));
        }
        // Refuse unknown sites, so that a typo can't put data where it is forbidden.
        let known =
            self.extras.placement_rules.get(&volume).map(|it| [&it.sites[..], &it.avoid].concat());
        let is_known = |name: &&String| {
            self.nodes.keys().any(|node| self.site(*node) == Some(name))
                || known.iter().flatten().any(|it| it == *name)
        };
        if let Some(name) = named().find(|name| !is_known(name)) {
            return Err(Error::NoSuchSite(name.clone()));
        }
        self.extras.placement_rules.insert(volume, rule.clone());
        self.extras.placement_rules.retain(|_, it| *it != PlacementRule::default());
        self.check_placement_rules()
    }

    pub fn set_labels(&mut self, node: NodeId, labels: &Labels) -> Result<(), Error> {
        check_names(labels.site.iter().chain(&labels.host))?;
        self.member_mut(node)?;
        for pg in self.tables().into_iter().flatten() {
            let rule = self.extras.placement_rules.get(&pg.volume);
            if rule
                .is_some_and(|it| it.allows(self.site(node)) && !it.allows(labels.site.as_deref()))
                && self.occupants(pg).any(|(_, it)| it == node)
            {
                let name = self.name_of(pg);
                return Err(Error::Siting(format!(
                    "{node} holds data of {name}, which may not be in that site; drain the node first"
                )));
            }
        }
        self.extras.labels.insert(node, labels.clone());
        self.extras.labels.retain(|_, it| *it != Labels::default());
        Ok(())
    }

    /// The nodes of `site` that have not been removed. Fails if there are none.
    pub fn nodes_of(&self, site: &str) -> Result<Vec<NodeId>, Error> {
        let is_there = |node: &NodeId| self.site(*node) == Some(site) && !self.is_removed(*node);
        let nodes: Vec<_> = self.nodes.keys().copied().filter(is_there).collect();
        if nodes.is_empty() { Err(Error::NoSuchSite(site.to_owned())) } else { Ok(nodes) }
    }
}
