//! Creating, finding and deleting volumes and keyspaces: each is a change of the cluster map.

use futures_util::future::join_all;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::raft::{Operation, Query};
use weftfs_kv_core::{Code, Consistency, Error, KeyspaceInfo, PlacementRule, Protocol, VolumeInfo};

use super::Client;
use crate::keyspace::Keyspace;
use crate::router::reports::gossiped_engines;
use crate::volume::Volume;

type Find = fn(&ClusterMap, &str) -> Result<VolumeId, Error>;

impl Client {
    /// Opens the volume called `name`.
    pub async fn volume(&self, name: &str) -> Result<Volume, Error> {
        self.volume_by_id(self.look_up(name, ClusterMap::find).await?)
    }

    /// Opens the keyspace called `name`.
    pub async fn keyspace(&self, name: &str) -> Result<Keyspace, Error> {
        self.keyspace_by_id(self.look_up(name, ClusterMap::find_keyspace).await?)
    }

    async fn look_up(&self, name: &str, find: Find) -> Result<VolumeId, Error> {
        // Try the nodes' own copies of the map first, so that a volume that tolerates more losses than the
        // map's group can still be opened.
        join_all(self.router().map().nodes.keys().map(|node| self.router().refresh_map(*node)))
            .await;
        if find(&self.router().map(), name).is_err() {
            self.connection.read_map().await?;
        }
        find(&self.router().map(), name)
    }

    /// Every volume, the oldest first.
    pub async fn volumes(&self) -> Result<Vec<VolumeInfo>, Error> {
        let map = self.connection.read_map().await?.0;
        Ok(map
            .volumes
            .values()
            .filter(|it| it.protocol.is_none())
            .map(|it| it.info.clone())
            .collect())
    }

    /// Every keyspace, the oldest first.
    pub async fn keyspaces(&self) -> Result<Vec<KeyspaceInfo>, Error> {
        Ok(self
            .connection
            .read_map()
            .await?
            .0
            .volumes
            .values()
            .filter_map(|it| it.keyspace())
            .collect())
    }

    /// The number of nodes with a disk on which a new volume can be placed.
    pub fn node_count(&self) -> usize {
        self.router().map().durable_nodes()
    }

    /// Adds an empty volume, and returns once it serves.
    pub async fn create_volume(
        &self,
        name: &str,
        code: Code,
        consistency: Consistency,
    ) -> Result<Volume, Error> {
        self.create_volume_in(name, code, consistency, &PlacementRule::default()).await
    }

    /// Like [`Self::create_volume`], under a placement rule that holds from the volume's first byte.
    pub async fn create_volume_in(
        &self,
        name: &str,
        code: Code,
        consistency: Consistency,
        rule: &PlacementRule,
    ) -> Result<Volume, Error> {
        let info = VolumeInfo::new(name, code, consistency);
        let add = |map: &mut ClusterMap| {
            map.add_volume(info.clone())?;
            map.set_placement_rule(map.last_volume, rule)
                .and_then(|()| map.site_new(map.last_volume))
        };
        self.volume_by_id(self.add(add).await?)
    }

    /// Changes a volume's placement rule. The nodes then move the data that violates it.
    pub async fn change_siting(
        &self,
        name: &str,
        change: impl Fn(&mut PlacementRule),
    ) -> Result<(), Error> {
        let set = |map: &mut ClusterMap| {
            let id = map.find(name)?;
            let mut rule = map.siting(id);
            change(&mut rule);
            map.set_placement_rule(id, &rule)
        };
        self.connection.change_map(set).await.map(drop)
    }

    /// Adds an empty keyspace, and returns once it serves.
    pub async fn create_keyspace(&self, name: &str, protocol: Protocol) -> Result<Keyspace, Error> {
        let heard = gossiped_engines(&self.router().reports().await);
        let add = |map: &mut ClusterMap| {
            let mut engines = heard.clone();
            engines.retain(|node, engine| {
                map.nodes.contains_key(node) && map.admits(*node, *engine).is_ok()
            });
            map.engines.extend(engines);
            map.add_keyspace(name, protocol)
        };
        self.keyspace_by_id(self.add(add).await?)
    }

    async fn add(
        &self,
        add: impl Fn(&mut ClusterMap) -> Result<(), Error>,
    ) -> Result<VolumeId, Error> {
        let map = self.connection.change_map(add).await?;
        self.router().await_map(&map).await;
        let deadline = self.router().deadline();
        // An answer shows that a partition has elected its leader. The volume exists either way.
        let is_led = |it: &GroupId| it.volume == map.last_volume && !map.is_eventual(it.volume);
        let groups = map.groups().map(|(group, _)| group).filter(is_led);
        join_all(groups.map(|group| {
            self.connection.raft().ask(group, Operation::Read(Query::Get(Vec::new())), deadline)
        }))
        .await;
        Ok(map.last_volume)
    }

    /// Deletes a volume and all its data, for good.
    pub async fn delete_volume(&self, name: &str) -> Result<(), Error> {
        self.remove(name, ClusterMap::find).await
    }

    /// Deletes a keyspace and all its values, for good.
    pub async fn delete_keyspace(&self, name: &str) -> Result<(), Error> {
        self.remove(name, ClusterMap::find_keyspace).await
    }

    async fn remove(&self, name: &str, find: Find) -> Result<(), Error> {
        let delete = |map: &mut ClusterMap| {
            let id = find(map, name)?;
            map.remove_volume(id);
            map.grants.retain(|_, it| it.volume != id);
            Ok(())
        };
        self.connection.change_map(delete).await.map(drop)
    }
}
