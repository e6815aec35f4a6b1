//! Administration: adding, draining and removing nodes, and settings. Each edits the map, and nodes act on it.

use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use weftfs_kv_core::map::{ClusterMap, Member};
use weftfs_kv_core::net::locate;
use weftfs_kv_core::wire::NodeReport;
use weftfs_kv_core::{Address, EngineKind, Error, Labels, NodeId, NodeState, Settings};

use super::Client;

const HANDOVER_PAUSE: Duration = Duration::from_millis(200);

/// A node that is to be added.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewNode {
    /// The address that the node will listen on. It is a stand-in if the node has a host name.
    pub address: SocketAddr,
    /// The engine for its records.
    pub engine: EngineKind,
    /// Its share of the data, in GiB. Without one, the size of its disk.
    pub weight: Option<NonZero<u32>>,
    /// A node that is down for good, and is removed in the same step. The new node may reuse its address.
    pub replaces: Option<NodeId>,
    /// Whether to remove the replaced node even if data may be lost with it.
    pub force: bool,
    /// The node's site and host. If both are unset, it inherits those of the node that it replaces.
    pub labels: Labels,
    given: Address,
}

impl NewNode {
    /// A node at `address` with the default engine, which replaces no other.
    pub fn at(address: SocketAddr) -> Self {
        Self::named(address.into())
    }

    /// As [`Self::at`], for an address that may have a host name. The name must resolve when the node is
    /// added, and the cluster keeps it.
    pub fn named(address: Address) -> Self {
        let (engine, weight, replaces, force, labels) = Default::default();
        Self { address: address.numeric(), engine, weight, replaces, force, labels, given: address }
    }

    /// The address that the node was made with, unless `address` has been set since.
    #[doc(hidden)]
    pub fn known_as(&self) -> Address {
        let is_unchanged = self.given.numeric() == self.address;
        if is_unchanged { self.given.clone() } else { self.address.into() }
    }
}

/// Marks `node` as removed if that is safe. `up` lists the nodes that have just answered.
fn remove(map: &mut ClusterMap, node: NodeId, up: &[NodeId], force: bool) -> Result<(), Error> {
    let is_empty = map.slot_count(node) == 0;
    map.member_mut(node)?.standing = NodeState::Removed;
    match (is_empty, up.contains(&node)) {
        (false, true) => Err(Error::NodeInUse(node)),
        (false, false) if !force => map.check_losses(|node| !up.contains(&node)),
        _ => Ok(()),
    }
}

fn set_draining(map: &mut ClusterMap, nodes: &[NodeId], drain: bool) -> Result<(), Error> {
    for node in nodes {
        map.member_mut(*node)?.standing = if drain { NodeState::Draining } else { NodeState::In };
    }
    if drain { map.check_room() } else { Ok(()) }
}

impl Client {
    pub(super) async fn nodes_up(&self) -> Result<Vec<NodeId>, Error> {
        self.connection.read_map().await?;
        Ok(self.router().answered_reports().await.into_keys().collect())
    }

    /// As [`Self::nodes_up`], once those of `leaving` that are up and have no slots have no pieces either.
    ///
    /// A node that was down while its slots moved may have the only piece that completes a block. It drops
    /// each piece when the others are seen to do without it.
    async fn nodes_up_after_handover(
        &self,
        leaving: impl Fn(&ClusterMap) -> Result<Vec<NodeId>, Error>,
        force: bool,
    ) -> Result<Vec<NodeId>, Error> {
        let (router, (map, _)) = (self.router(), self.connection.read_map().await?);
        let (deadline, mut reports) = (router.deadline(), router.answered_reports().await);
        let mut awaited = leaving(&map)?;
        awaited.retain(|node| !force && map.slot_count(*node) == 0 && reports.contains_key(node));
        let is_empty = |report: &NodeReport| report.volumes.values().all(|it| it.pieces == 0);
        loop {
            awaited.retain(|node| !reports.get(node).is_some_and(is_empty));
            let Some(&node) = awaited.first() else { return Ok(reports.into_keys().collect()) };
            if !router.pause(HANDOVER_PAUSE, deadline).await {
                return Err(Error::NodeInUse(node));
            }
            reports = router.answered_reports().await;
        }
    }

    /// What the names in the map resolve to now. Those that don't resolve are left out.
    async fn locate_named_nodes(&self) -> Vec<(NodeId, SocketAddr)> {
        let names = self.router().map().names();
        let found = join_all(names.values().map(locate)).await;
        names.keys().zip(found).filter_map(|(node, found)| Some((*node, found.ok()?))).collect()
    }

    #[doc(hidden)]
    pub async fn add_node(&self, new: &NewNode) -> Result<(NodeId, Arc<ClusterMap>), Error> {
        let address = new.known_as();
        let numeric = locate(&address).await?;
        let up = self.nodes_up().await?;
        // A node that has moved must not hold on to its old address, which the new node may have.
        let located = self.locate_named_nodes().await;
        let member = Member { weight: new.weight.map_or(0, NonZero::get), ..Member::default() };
        let map = self
            .connection
            .change_map(|map| {
                new.replaces.map(|old| remove(map, old, &up, new.force)).transpose()?;
                for (node, numeric) in &located {
                    map.relocate(*node, *numeric);
                }
                let id = map.add_node(numeric, new.engine, member)?;
                map.note_names([(id, &address)]);
                let inherits_from = new.replaces.filter(|_| new.labels == Labels::default());
                let labels = inherits_from.map_or(new.labels.clone(), |old| map.labels(old));
                map.set_labels(id, &labels)?;
                new.replaces.map_or(Ok(()), |_| map.check_room())
            })
            .await?;
        Ok((map.last_node, map))
    }

    /// Moves a node's data to the others, while it goes on serving. With `drain` false, the node gets its
    /// share again. Fails if too few nodes would be left for a volume.
    pub async fn drain_node(&self, node: NodeId, drain: bool) -> Result<(), Error> {
        self.connection.change_map(|map| set_draining(map, &[node], drain)).await.map(drop)
    }

    /// Permanently removes a node that is drained or down. Its data is rebuilt on the others. Fails if too few
    /// nodes would be left or, without `force`, if data may be lost. It waits up to the timeout for a drained
    /// node to hand over its last pieces.
    pub async fn remove_node(&self, node: NodeId, force: bool) -> Result<(), Error> {
        let up = self.nodes_up_after_handover(|_| Ok(vec![node]), force).await?;
        self.connection
            .change_map(|map| remove(map, node, &up, force).and_then(|()| map.check_room()))
            .await?;
        Ok(())
    }

    /// Changes the site and host labels of `nodes` atomically. Fails if that would put a volume's data in a
    /// site that it may not use.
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
            map.check_placement_rules()
        };
        self.connection.change_map(set).await.map(drop)
    }

    /// As [`Self::drain_node`], for all nodes of a site at once. It returns them.
    pub async fn drain_site(&self, site: &str, drain: bool) -> Result<Vec<NodeId>, Error> {
        let change = |map: &mut ClusterMap| set_draining(map, &map.nodes_of(site)?, drain);
        self.connection.change_map(change).await?.nodes_of(site)
    }

    /// As [`Self::remove_node`], for all nodes of a site at once.
    pub async fn remove_site(&self, site: &str, force: bool) -> Result<(), Error> {
        let up = self.nodes_up_after_handover(|map| map.nodes_of(site), force).await?;
        let change = |map: &mut ClusterMap| {
            map.nodes_of(site)?.into_iter().try_for_each(|node| remove(map, node, &up, force))?;
            map.check_room()
        };
        self.connection.change_map(change).await.map(drop)
    }

    /// Sets a node's share of the data, in GiB. With `None`, it is the size of its disk.
    pub async fn set_weight(
        &self,
        node: NodeId,
        weight: Option<NonZero<u32>>,
    ) -> Result<(), Error> {
        let weight = weight.map_or(0, NonZero::get);
        self.connection
            .change_map(|map| map.member_mut(node).map(|it| it.weight = weight))
            .await
            .map(drop)
    }

    /// The cluster's settings for repair, scrubbing and garbage collection.
    pub async fn settings(&self) -> Result<Settings, Error> {
        Ok(self.connection.read_map().await?.0.settings)
    }

    /// Changes the settings, and returns them.
    pub async fn change_settings(&self, change: impl Fn(&mut Settings)) -> Result<Settings, Error> {
        let change = |map: &mut ClusterMap| {
            change(&mut map.settings);
            Ok(())
        };
        Ok(self.connection.change_map(change).await?.settings)
    }

    /// Asks every node to scrub all that it holds. [`Client::status`] shows the progress.
    pub async fn begin_scrub(&self) -> Result<(), Error> {
        let count = |map: &mut ClusterMap| {
            map.scrubs = map.scrubs.saturating_add(1);
            Ok(())
        };
        self.connection.change_map(count).await.map(drop)
    }

    /// Limits the blocks of the volume called `name`, before coding, or lifts the limit.
    pub async fn set_quota(&self, name: &str, quota_bytes: Option<u64>) -> Result<(), Error> {
        let set = |map: &mut ClusterMap| {
            let id = map.find(name)?;
            map.volumes.entry(id).and_modify(|volume| volume.quota_bytes = quota_bytes);
            Ok(())
        };
        self.connection.change_map(set).await.map(drop)
    }
}
