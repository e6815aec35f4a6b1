//! The one place that says which partition a key belongs to, and which nodes hold a partition.

use std::collections::BTreeMap;

use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::{ClusterMap, key_partition};
use weftfs_kv_core::wire::Changeset;
use weftfs_kv_core::{Error, Key, NodeId};

/// The record partitions of one volume or keyspace.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Partitions {
    pub volume: VolumeId,
    pub count: u16,
}

/// A changeset, split by partition. The primary is the partition of its first key.
pub(crate) struct Shares {
    pub primary: GroupId,
    pub own: Changeset,
    pub others: BTreeMap<GroupId, Changeset>,
}

impl Partitions {
    /// The single partition that stores the cluster map.
    pub const MAP: Self = Self { volume: GroupId::MAP.volume, count: 1 };

    pub fn group(self, partition: u16) -> GroupId {
        GroupId { volume: self.volume, partition: partition % self.count }
    }

    /// The partition of a volume's record, which the caller has chosen.
    pub fn of_key(self, key: &Key) -> GroupId {
        self.group(key.partition)
    }

    /// The partition of a keyspace's key, which follows from its hash.
    pub fn of_name(self, name: &[u8]) -> GroupId {
        self.group(key_partition(name, self.count))
    }

    pub fn all(self) -> impl Iterator<Item = GroupId> + Clone {
        (0..self.count).map(move |partition| self.group(partition))
    }

    /// Returns `None` for an empty changeset.
    pub fn split(self, changeset: Changeset) -> Option<Shares> {
        let primary = self.of_key(changeset.keys().next()?);
        let mut others = BTreeMap::<GroupId, Changeset>::new();
        for check in changeset.checks {
            others.entry(self.of_key(check.key())).or_default().checks.push(check);
        }
        for step in changeset.steps {
            others.entry(self.of_key(step.key())).or_default().steps.push(step);
        }
        Some(Shares { primary, own: others.remove(&primary)?, others })
    }
}

/// The replicas of a partition. Fails if its volume has been deleted.
pub(crate) fn replicas_of(map: &ClusterMap, group: GroupId) -> Result<&[NodeId], Error> {
    map.replicas(group).ok_or_else(|| Error::NoSuchVolume(format!("#{}", group.volume.0)))
}
