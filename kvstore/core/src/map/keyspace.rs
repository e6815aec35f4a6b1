//! Keyspaces in the map. A keyspace is a volume with a protocol, which determines its placement.

use super::placement::Slots;
use super::{BLOCK_PARTITIONS, ClusterMap, PlacementGroup, RECORD_PARTITIONS, VolumeMap};
use crate::ids::{GroupId, VolumeId};
use crate::{Code, Consistency, Error, KeyspaceInfo, Protocol, Quorums, VolumeInfo};

fn copies(count: usize) -> Result<Code, Error> {
    (1, count as u8 - 1).try_into()
}

impl VolumeMap {
    pub fn keyspace(&self) -> Option<KeyspaceInfo> {
        let (protocol, code) = (self.protocol?, self.info.code);
        let (holders, dimension, tolerated_down, tolerated_lost) = match protocol {
            Protocol::Raft(_) => (self.blocks[0].len(), code.k(), code.m(), code.m()),
            Protocol::Treas(code) | Protocol::Oreas { code, .. } => {
                (code.n(), code.dimension(), code.f(), code.f())
            }
            Protocol::Eventual(it) => {
                (self.blocks[0].len(), 1, it.n() - it.r().max(it.w()), code.m())
            }
        };
        let name = self.info.name.clone();
        Some(KeyspaceInfo { name, protocol, holders, dimension, tolerated_down, tolerated_lost })
    }

    /// Whether the volume's code, quorums and placement are consistent with `protocol`.
    pub(super) fn fits(&self, protocol: Protocol) -> bool {
        match protocol {
            Protocol::Raft(code) => self.info.code == code && self.info.quorums().is_none(),
            Protocol::Treas(code) | Protocol::Oreas { code, .. } => {
                self.records.iter().all(|nodes| nodes.len() == code.n())
            }
            Protocol::Eventual(quorums) => self.info.quorums() == Some(quorums),
        }
    }
}

impl ClusterMap {
    pub fn find_keyspace(&self, name: &str) -> Result<VolumeId, Error> {
        let found = self.named(name).filter(|(_, volume)| volume.protocol.is_some());
        found.map(|(id, _)| id).ok_or_else(|| Error::NoSuchKeyspace(name.to_owned()))
    }

    pub fn protocol(&self, volume: VolumeId) -> Option<Protocol> {
        self.volumes.get(&volume)?.protocol
    }

    pub fn pg_of_key(&self, volume: VolumeId, name: &[u8]) -> Option<PlacementGroup> {
        Some(GroupId { volume, partition: self.volumes.get(&volume)?.key_partition(name) }.into())
    }

    pub fn has_registers(&self, volume: VolumeId) -> bool {
        self.protocol(volume).and_then(Protocol::register_code).is_some()
    }

    /// Puts a third of the replicas in memory, or more if disks are too few, but always fewer than W, so that
    /// every write reaches a disk.
    fn mixed_slots(&self, quorums: Quorums) -> Result<Slots, Error> {
        let (n, disks) = (quorums.n(), self.durable_nodes());
        let most = (self.placeable().count() - disks).min(quorums.w() - 1);
        let in_memory = most.min((n / 3).max(n.saturating_sub(disks)));
        self.has_disks_for(n - in_memory)?;
        Ok(Slots { on_disk: n - in_memory, in_memory, mixed: true })
    }

    pub fn add_keyspace(&mut self, name: &str, protocol: Protocol) -> Result<(), Error> {
        let (id, mut consistency) = (self.next_id(name)?, Consistency::Linearizable);
        let place = |table, partitions, slots: Slots| {
            self.has_disks_for(slots.on_disk).map(|()| self.place(id, table, partitions, slots))
        };
        let blocks = |partitions, holders| place("blocks", partitions, Slots::on_disk(holders));
        let (code, blocks, records) = match protocol {
            Protocol::Raft(code) => (
                code,
                blocks(BLOCK_PARTITIONS, code.nodes_needed())?,
                place("records", RECORD_PARTITIONS, Slots::on_disk(2 * code.m() + 1))?,
            ),
            // Register keyspaces have no blocks. Their holders are listed in the table of records.
            Protocol::Treas(code) | Protocol::Oreas { code, .. } => {
                let holders = place("records", BLOCK_PARTITIONS, Slots::on_disk(code.n()))?;
                (copies(1)?, blocks(1, 1)?, holders)
            }
            Protocol::Eventual(quorums) => {
                let slots = self.mixed_slots(quorums)?;
                consistency = Consistency::Eventual(quorums);
                (
                    copies(quorums.w() - slots.in_memory)?,
                    blocks(BLOCK_PARTITIONS, slots.on_disk)?,
                    place("records", RECORD_PARTITIONS, slots)?,
                )
            }
        };
        let (info, protocol) =
            (VolumeInfo { name: name.to_owned(), code, consistency }, Some(protocol));
        self.insert(id, info, protocol, [records, blocks]);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::EngineKind::{Fjall, Memory, Sled};
    use crate::map::samples::{mixed, volume};
    use crate::{EngineKind, RegisterCode};

    fn promise(engines: &[EngineKind], protocol: Protocol) -> Result<[usize; 4], Error> {
        let mut map = mixed(engines);
        map.add_keyspace("k", protocol)?;
        assert!(map.is_sound());
        let it = map.volumes[&VolumeId(1)].keyspace().unwrap();
        Ok([it.holders, it.dimension, it.tolerated_down, it.tolerated_lost])
    }

    #[test]
    fn memory_never_counts_toward_a_promise() {
        let eventual = |n, r, w| Protocol::Eventual(Quorums::new(n, r, w).unwrap());
        assert_eq!(promise(&[Fjall; 3], eventual(3, 2, 2)).unwrap(), [3, 1, 1, 1]);
        assert_eq!(promise(&[Fjall, Sled, Memory], eventual(3, 2, 2)).unwrap(), [2, 1, 1, 0]);
        assert_eq!(promise(&[Fjall, Memory, Memory], eventual(3, 1, 3)).unwrap(), [1, 1, 0, 0]);
        let (raft, code) = (Protocol::Raft("1+1".parse().unwrap()), RegisterCode::new(3, 1, 1));
        for protocol in [eventual(3, 1, 1), raft, Protocol::Treas(code.unwrap())] {
            let refused = promise(&[Fjall, Sled, Memory], protocol);
            assert!(matches!(refused, Err(Error::ReplicasDoNotFit { replicas: 3, nodes: 2 })));
        }
        assert_eq!(
            mixed(&[Memory, Fjall, Memory, Sled, Sled]).map_replicas,
            [2, 4, 5].map(crate::NodeId)
        );
    }

    #[test]
    fn the_stored_protocols_are_pinned() {
        let (code, max_skew) =
            (RegisterCode::new(9, 2, 3).unwrap(), std::time::Duration::from_secs(5));
        let (raft, quorums) = ("3+2".parse().unwrap(), Quorums::new(3, 1, 2).unwrap());
        let all = [
            Protocol::Raft(raft),
            Protocol::Treas(code),
            Protocol::Oreas { code, max_skew },
            Protocol::Eventual(quorums),
        ];
        let stored = crate::encoding::encode(&(all, EngineKind::ALL));
        assert_eq!(hex::encode(&stored), "0003020109020302090203050003030102000102");
    }

    #[test]
    fn a_keyspace_is_no_volume() {
        let mut map = mixed(&[Fjall; 7]);
        map.add_volume(volume("v", "4+2")).unwrap();
        map.add_keyspace("k", Protocol::Raft("3+3".parse().unwrap())).unwrap();
        assert_eq!(map.volumes[&VolumeId(2)].keyspace().unwrap().holders, 7);
        assert!(map.find("k").is_err() && map.find_keyspace("v").is_err());
        assert!(matches!(map.add_volume(volume("k", "1+0")), Err(Error::VolumeExists(_))));
    }
}
