//! Adding, draining and removing nodes, and the other settings in the map. The nodes do the rest.

use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;

use super::Client;
use crate::map::{ClusterMap, Member};
use crate::{EngineKind, Error, Labels, NodeId, Settings, Standing};

/// A node that is to be added.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewNode {
    /// Where it is to listen.
    pub address: SocketAddr,
    /// Where it is to keep its records.
    pub engine: EngineKind,
    /// Its share of the data, in GiB. Without one, the size of its disk.
    pub weight: Option<NonZero<u32>>,
    /// A node that is down for good, and is removed in the same step. Its address may be taken.
    pub replaces: Option<NodeId>,
    /// Whether to remove that one even if data may be lost with it.
    pub force: bool,
    /// Where it stands. Without any, it has those of the node that it replaces.
    pub labels: Labels,
}

impl NewNode {
    /// With the default engine, in place of no other.
    pub fn at(address: SocketAddr) -> Self {
        let (engine, weight, replaces, force, labels) = Default::default();
        Self { address, engine, weight, replaces, force, labels }
    }
}

/// `up` are the nodes that have just answered.
fn remove(map: &mut ClusterMap, node: NodeId, up: &[NodeId], force: bool) -> Result<(), Error> {
    let is_empty = map.seat_count(node) == 0;
    map.member_mut(node)?.standing = Standing::Removed;
    match (is_empty, up.contains(&node)) {
        (false, true) => Err(Error::NodeInUse(node)),
        (false, false) if !force => map.check_losses(|node| !up.contains(&node)),
        _ => Ok(()),
    }
}

fn set_draining(map: &mut ClusterMap, nodes: &[NodeId], drain: bool) -> Result<(), Error> {
    for node in nodes {
        map.member_mut(*node)?.standing = if drain { Standing::Draining } else { Standing::In };
    }
    if drain { map.check_room() } else { Ok(()) }
}

impl Client {
    pub(super) async fn nodes_up(&self) -> Result<Vec<NodeId>, Error> {
        self.read_map().await?;
        Ok(self.answered_reports().await.into_keys().collect())
    }

    pub(crate) async fn add_node(&self, new: &NewNode) -> Result<(NodeId, Arc<ClusterMap>), Error> {
        let up = self.nodes_up().await?;
        let member = Member { weight: new.weight.map_or(0, NonZero::get), ..Member::default() };
        let map = self
            .change_map(|map| {
                new.replaces.map(|old| remove(map, old, &up, new.force)).transpose()?;
                let id = map.add_node(new.address, new.engine, member)?;
                let inherits_from = new.replaces.filter(|_| new.labels == Labels::default());
                let labels = inherits_from.map_or(new.labels.clone(), |old| map.labels(old));
                map.set_labels(id, &labels)?;
                new.replaces.map_or(Ok(()), |_| map.check_room())
            })
            .await?;
        Ok((map.last_node, map))
    }

    /// Has a node's data moved to the others, while it goes on serving. With `false`, it is given its
    /// share again. It is refused if too few nodes would be left for a volume.
    pub async fn drain_node(&self, node: NodeId, drain: bool) -> Result<(), Error> {
        self.change_map(|map| set_draining(map, &[node], drain)).await.map(drop)
    }

    /// Takes a node that is drained or down out of the cluster for good. What it had is rebuilt on the
    /// others. It is refused if too few would be left, and without `force` if data may be lost.
    pub async fn remove_node(&self, node: NodeId, force: bool) -> Result<(), Error> {
        let up = self.nodes_up().await?;
        self.change_map(|map| remove(map, node, &up, force).and_then(|()| map.check_room()))
            .await?;
        Ok(())
    }

    /// Changes where nodes are said to stand, all in one step. It is refused if that would put a
    /// volume's data in a site that it may not use.
    pub async fn label_nodes(
        &self,
        nodes: &[NodeId],
        change: impl Fn(NodeId, &mut Labels),
    ) -> Result<(), Error> {
        let set = |map: &mut ClusterMap| {
            nodes.iter().try_for_each(|node| {
                let mut labels = map.labels(*node);
                change(*node, &mut labels);
                map.set_labels(*node, &labels)
            })?;
            map.check_sitings()
        };
        self.change_map(set).await.map(drop)
    }

    /// As [`Self::drain_node`], for all nodes of a site at once. It returns them.
    pub async fn drain_site(&self, site: &str, drain: bool) -> Result<Vec<NodeId>, Error> {
        let change = |map: &mut ClusterMap| set_draining(map, &map.nodes_of(site)?, drain);
        self.change_map(change).await?.nodes_of(site)
    }

    /// As [`Self::remove_node`], for all nodes of a site at once.
    pub async fn remove_site(&self, site: &str, force: bool) -> Result<(), Error> {
        let up = self.nodes_up().await?;
        let change = |map: &mut ClusterMap| {
            map.nodes_of(site)?.into_iter().try_for_each(|node| remove(map, node, &up, force))?;
            map.check_room()
        };
        self.change_map(change).await.map(drop)
    }

    /// Sets a node's share of the data, in GiB. With `None`, it is the size of its disk.
    pub async fn set_weight(
        &self,
        node: NodeId,
        weight: Option<NonZero<u32>>,
    ) -> Result<(), Error> {
        let weight = weight.map_or(0, NonZero::get);
        self.change_map(|map| map.member_mut(node).map(|it| it.weight = weight)).await.map(drop)
    }

    /// How the cluster looks after itself.
    pub async fn settings(&self) -> Result<Settings, Error> {
        Ok(self.read_map().await?.0.settings)
    }

    /// Changes the settings, and returns them.
    pub async fn change_settings(&self, change: impl Fn(&mut Settings)) -> Result<Settings, Error> {
        let change = |map: &mut ClusterMap| {
            change(&mut map.settings);
            Ok(())
        };
        Ok(self.change_map(change).await?.settings)
    }

    /// Has every node check all that it holds. [`Client::status`] shows how that goes.
    pub async fn begin_scrub(&self) -> Result<(), Error> {
        let count = |map: &mut ClusterMap| {
            map.scrubs = map.scrubs.saturating_add(1);
            Ok(())
        };
        self.change_map(count).await.map(drop)
    }

    /// Limits the blocks of the volume called `name`, before coding, or lifts the limit.
    pub async fn set_quota(&self, name: &str, quota_bytes: Option<u64>) -> Result<(), Error> {
        let set = |map: &mut ClusterMap| {
            let id = map.find(name)?;
            map.volumes.entry(id).and_modify(|volume| volume.quota_bytes = quota_bytes);
            Ok(())
        };
        self.change_map(set).await.map(drop)
    }
}
