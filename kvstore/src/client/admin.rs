//! Creating, finding and deleting volumes and keyspaces: compare-and-swap on the cluster map.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::status::gossiped_engines;
use super::{Client, Keyspace, Volume};
use crate::ids::{GroupId, VolumeId};
use crate::map::{ClusterMap, MAP_KEYS};
use crate::records::{Operation, Query};
use crate::{
    Batch, Code, Consistency, Error, Key, KeyspaceInfo, Outcome, Protocol, Siting, Version,
    VolumeInfo,
};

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
        // The nodes' own copies will do if they know the name, so that a volume that tolerates
        // more losses than the map's group can still be opened.
        join_all(self.map().nodes.keys().map(|node| self.refresh_map(*node))).await;
        if find(&self.map(), name).is_err() {
            self.read_map().await?;
        }
        find(&self.map(), name)
    }

    /// Every volume, the oldest first.
    pub async fn volumes(&self) -> Result<Vec<VolumeInfo>, Error> {
        let map = self.read_map().await?.0;
        Ok(map
            .volumes
            .values()
            .filter(|it| it.protocol.is_none())
            .map(|it| it.info.clone())
            .collect())
    }

    /// Every keyspace, the oldest first.
    pub async fn keyspaces(&self) -> Result<Vec<KeyspaceInfo>, Error> {
        Ok(self.read_map().await?.0.volumes.values().filter_map(|it| it.keyspace()).collect())
    }

    /// How many nodes the cluster has, without those in memory.
    pub fn node_count(&self) -> usize {
        self.map().durable_nodes()
    }

    /// Adds an empty volume, and returns once it serves.
    pub async fn create_volume(
        &self,
        name: &str,
        code: Code,
        consistency: Consistency,
    ) -> Result<Volume, Error> {
        self.create_volume_in(name, code, consistency, &Siting::default()).await
    }

    /// The same, with none of it ever anywhere but where `siting` allows.
    pub async fn create_volume_in(
        &self,
        name: &str,
        code: Code,
        consistency: Consistency,
        siting: &Siting,
    ) -> Result<Volume, Error> {
        let info = VolumeInfo { name: name.to_owned(), code, consistency };
        let add = |map: &mut ClusterMap| {
            map.add_volume(info.clone())?;
            map.set_siting(map.last_volume, siting).and_then(|()| map.site_new(map.last_volume))
        };
        self.volume_by_id(self.add(add).await?)
    }

    /// Changes where a volume may be. The nodes then move what is elsewhere.
    pub async fn change_siting(
        &self,
        name: &str,
        change: impl Fn(&mut Siting),
    ) -> Result<(), Error> {
        let set = |map: &mut ClusterMap| {
            let id = map.find(name)?;
            let mut siting = map.siting(id);
            change(&mut siting);
            map.set_siting(id, &siting)
        };
        self.change_map(set).await.map(drop)
    }

    /// Adds an empty keyspace, and returns once it serves.
    pub async fn create_keyspace(&self, name: &str, protocol: Protocol) -> Result<Keyspace, Error> {
        let heard = gossiped_engines(&self.reports().await);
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
        let map = self.change_map(add).await?;
        self.await_map(&map).await;
        let deadline = self.deadline();
        // An answer shows that a partition has elected its leader. The volume exists either way.
        let is_led = |it: &GroupId| it.volume == map.last_volume && !map.is_eventual(it.volume);
        let groups = map.groups().map(|(group, _)| group).filter(is_led);
        join_all(
            groups.map(|group| self.ask(group, Operation::Read(Query::Get(Vec::new())), deadline)),
        )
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
        self.change_map(delete).await.map(drop)
    }

    /// The committed map. The founding one, which every node starts from, has no record.
    pub(super) async fn read_map(&self) -> Result<(Arc<ClusterMap>, Option<Version>), Error> {
        let known = self.map();
        let records = self.get(GroupId::MAP, &MAP_KEYS.map(Bytes::from_static)).await?;
        let [Some(record), sections] = &records[..] else { return Ok((known, None)) };
        let map = ClusterMap::from_records(record, sections.as_ref()).filter(|map| map.is_sound());
        let map = map.ok_or_else(|| Error::BadAnswer(GroupId::MAP.to_string()))?;
        self.adopt(map.clone());
        Ok((map, Some(record.version)))
    }

    pub(crate) async fn change_map(
        &self,
        change: impl Fn(&mut ClusterMap) -> Result<(), Error>,
    ) -> Result<Arc<ClusterMap>, Error> {
        self.require(GroupId::MAP.volume, crate::Access::Admin, "changing the cluster")?;
        let deadline = self.deadline();
        while !self.is_past(deadline) {
            let (mut map, version) = self.read_map().await?;
            let changed = Arc::make_mut(&mut map);
            change(changed)?;
            changed.version += 1;
            let (mut batch, keys) = (Batch::default(), MAP_KEYS.map(|name| Key::new(0, name)));
            batch.expect(keys[0].clone(), version);
            for (key, value) in keys.into_iter().zip(map.to_records()) {
                value.map(|value| batch.put(key, value));
            }
            if self.commit(GroupId::MAP.volume, 1, batch).await? != Outcome::Conflict {
                self.adopt(map.clone());
                return Ok(map);
            }
        }
        Err(Error::Contended(GroupId::MAP.to_string()))
    }
}
