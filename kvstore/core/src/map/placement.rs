//! Choosing the nodes of a partition.
//!
//! It is rendezvous hashing, a consistent hash: a partition goes to the nodes that score highest with
//! it, but to a second node of one site only when every site has one, and likewise for hosts.
//! The planner then evens out the shares, before the volume has any data.

use super::{ClusterMap, Unit};
use crate::encoding::encode;
use crate::ids::VolumeId;
use crate::{BlockHash, NodeId};

/// How many replica slots of each kind every partition of a table needs.
#[derive(Clone, Copy, Default)]
pub(super) struct Slots {
    pub on_disk: usize,
    pub in_memory: usize,
    /// Whether to use as many different engines as the spread over hosts allows.
    pub mixed: bool,
}

impl Slots {
    pub fn on_disk(on_disk: usize) -> Self {
        Self { on_disk, ..Self::default() }
    }
}

impl ClusterMap {
    /// Chooses the nodes of each partition. `table` is hashed too, so a volume's two tables differ.
    pub(super) fn place(
        &self,
        volume: VolumeId,
        table: &str,
        partitions: u16,
        slots: Slots,
    ) -> Vec<Vec<NodeId>> {
        let place = |partition| {
            let mut ranked: Vec<NodeId> = self.placeable().collect();
            ranked.sort_by_cached_key(|it| BlockHash::of(&encode(&(volume, table, partition, it))));
            self.choose(ranked, slots)
        };
        (0..partitions).map(place).collect()
    }

    fn choose(&self, mut ranked: Vec<NodeId>, slots: Slots) -> Vec<NodeId> {
        let mut chosen = Vec::new();
        // Memory nodes are scarcer, so their slots are filled first.
        for slot in 0..slots.in_memory + slots.on_disk {
            let overlap = |node: &NodeId| {
                let count = |is_like: &dyn Fn(NodeId) -> bool| {
                    chosen.iter().filter(|it| is_like(**it)).count()
                };
                let same_engine = count(&|it| slots.mixed && self.engine(it) == self.engine(*node));
                let sharing = |unit| self.sharing(unit, *node, chosen.iter());
                (sharing(Unit::Site), sharing(Unit::Host), same_engine)
            };
            let fits = |node: &NodeId| self.engine(*node).is_durable() == (slot >= slots.in_memory);
            let best = ranked.iter().copied().filter(fits).min_by_key(overlap);
            ranked.retain(|node| Some(*node) != best);
            chosen.extend(best);
        }
        chosen
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::SocketAddr;

    use super::*;
    use crate::EngineKind::{Fjall, Memory, Sled};
    use crate::map::samples::cluster;

    #[test]
    fn one_more_node_displaces_at_most_one_holder_of_a_partition() {
        let [before, after] = [9, 10]
            .map(|nodes| cluster(nodes).place(VolumeId(1), "blocks", 128, Slots::on_disk(6)));
        for (old, new) in before.iter().zip(&after) {
            assert!(new.iter().all(|node| old.contains(node) || *node == NodeId(10)));
        }
    }

    #[test]
    fn replicas_have_different_hosts_and_engines() {
        let address = |id: u32| SocketAddr::from(([10, 0, 0, (id as u8 - 1) / 3], id as u16));
        let nodes = (1..=12).map(|id| (NodeId(id), address(id))).collect();
        let engines = (1..=12).map(NodeId).zip([Fjall, Sled, Memory].into_iter().cycle()).collect();
        let map = ClusterMap::founding(nodes, engines);
        let hosts =
            |nodes: &[NodeId]| BTreeSet::from_iter(nodes.iter().map(|it| address(it.0).ip()));
        let kinds = |nodes: &[NodeId]| {
            BTreeSet::from_iter(nodes.iter().map(|it| map.engine(*it).to_string()))
        };
        let slots = Slots { on_disk: 2, in_memory: 1, mixed: true };
        for nodes in map.place(VolumeId(1), "records", 64, slots) {
            assert_eq!((hosts(&nodes).len(), kinds(&nodes).len()), (3, 3));
        }
        let durable = map.place(VolumeId(1), "blocks", 64, Slots::on_disk(5));
        for nodes in &durable {
            assert!(hosts(nodes).len() == 4 && !kinds(nodes).contains("memory"));
        }
    }
}
