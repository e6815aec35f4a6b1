//! The host names of nodes, and the address at which each node is reached.
//!
//! The names are a section of the map. The map's own list has a numeric address for every node: for a named
//! one, what the name resolved to when a node was last added. Release 0.1.0 dials that address, and placement
//! tells hosts apart by it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::ClusterMap;
use crate::sections::Section;
use crate::{Address, ClusterFile, NodeId};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Names(BTreeMap<NodeId, String>);

impl Section for Names {
    const TAG: u16 = 3;
    const VERSION: u16 = 1;
}

impl ClusterMap {
    /// The address of each node that has a host name.
    pub fn names(&self) -> BTreeMap<NodeId, Address> {
        let Names(names) = self.sections.get().unwrap_or_default();
        names
            .iter()
            .filter_map(|(node, name)| Some((*node, self.with_port(*node, name)?)))
            .collect()
    }

    pub(super) fn name(&self, node: NodeId) -> Option<Address> {
        self.with_port(node, self.sections.get::<Names>()?.0.get(&node)?)
    }

    fn with_port(&self, node: NodeId, name: &str) -> Option<Address> {
        Address::named(name, self.nodes.get(&node)?.port())
    }

    /// Records the host names among `addresses`, and drops those of nodes that are no longer listed. A map
    /// that never had a name gets no section.
    pub fn note_names<'a>(&mut self, addresses: impl IntoIterator<Item = (NodeId, &'a Address)>) {
        let before: Names = self.sections.get().unwrap_or_default();
        let mut names = before.clone();
        for (node, address) in addresses {
            names.0.extend(address.host_name().map(|name| (node, name.to_owned())));
        }
        names.0.retain(|node, _| self.nodes.contains_key(node));
        if names != before {
            self.sections.set(&names);
        }
    }

    /// Records that the name of `node` now resolves to `numeric`.
    pub fn relocate(&mut self, node: NodeId, numeric: SocketAddr) {
        self.nodes.entry(node).and_modify(|address| *address = numeric);
    }

    /// The address at which a user of `cluster` reaches `node`. The file's address takes precedence over the
    /// map's, as addresses may be translated. The file may list the node under an earlier id.
    pub fn address(&self, node: NodeId, cluster: &ClusterFile) -> Option<Address> {
        let listed = |node: &NodeId| cluster.addresses().get(node).cloned();
        let inherited = || self.succession(node)?.earlier_ids.iter().rev().find_map(listed);
        let numeric = || self.nodes.get(&node).copied().map(Address::from);
        listed(&node).or_else(inherited).or_else(|| self.name(node)).or_else(numeric)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::encode;
    use crate::map::samples::cluster;

    fn parse(text: &str) -> Address {
        text.parse().unwrap()
    }

    #[test]
    fn only_a_name_changes_the_stored_map_and_only_its_sections() {
        let (plain, mut map) = (cluster(3), cluster(3));
        map.note_names([(NodeId(1), &parse("127.0.0.1:1"))]);
        assert_eq!(encode(&map), encode(&plain));
        map.note_names([(NodeId(2), &parse("b:2"))]);
        let [released, sections] = map.to_records().map(Option::unwrap);
        assert_eq!(released, encode(&plain));
        assert_eq!(hex::encode(sections), "0103010401020162");
    }

    #[test]
    fn the_file_comes_before_a_name_and_a_successor_inherits_the_name() {
        let (mut map, file) = (cluster(3), ClusterFile::generate_named(&[parse("own:9")]).unwrap());
        map.note_names([(NodeId(1), &parse("a:1")), (NodeId(2), &parse("b:2"))]);
        let reached = [1, 2, 3].map(|id| map.address(NodeId(id), &file).unwrap().to_string());
        assert_eq!(reached, ["own:9", "b:2", "127.0.0.1:3"]);

        map.add_successor(NodeId(2), 7, "rot", |_| false).unwrap();
        assert_eq!(map.address(NodeId(4), &file), Some(parse("b:2")));
    }
}
