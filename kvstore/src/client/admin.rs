//! Creating, finding and deleting volumes: compare-and-swap on the cluster map.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::{Client, RETRY_PAUSE, Volume};
use crate::encoding::{decode, encode};
use crate::ids::GroupId;
use crate::map::{ClusterMap, MAP_KEY};
use crate::records::{Operation, Query};
use crate::{Batch, Code, Consistency, Error, Key, Outcome, Version, VolumeInfo};

impl Client {
    /// Opens the volume called `name`.
    pub async fn volume(&self, name: &str) -> Result<Volume, Error> {
        // The nodes' own copies will do if they know the name, so that a volume that tolerates
        // more losses than the map's group can still be opened.
        join_all(self.map().nodes.keys().map(|node| self.refresh_map(*node))).await;
        if self.map().find(name).is_err() {
            self.read_map().await?;
        }
        self.volume_by_id(self.map().find(name)?.0)
    }

    /// Every volume, the oldest first.
    pub async fn volumes(&self) -> Result<Vec<VolumeInfo>, Error> {
        Ok(self.read_map().await?.0.volumes.values().map(|volume| volume.info.clone()).collect())
    }

    /// How many nodes the cluster has.
    pub fn node_count(&self) -> usize {
        self.map().nodes.len()
    }

    /// Adds an empty volume, and returns once it serves.
    pub async fn create_volume(
        &self,
        name: &str,
        code: Code,
        consistency: Consistency,
    ) -> Result<Volume, Error> {
        let info = VolumeInfo { name: name.to_owned(), code, consistency };
        let map = self.change_map(|map| map.add_volume(info.clone())).await?;
        let deadline = self.deadline();
        while self.reports().await.values().flatten().any(|report| report.map_version < map.version)
            && self.pause(RETRY_PAUSE, deadline).await
        {}
        let volume = self.volume_by_id(map.last_volume)?;
        // An answer shows that a partition has elected its leader. The volume exists either way.
        let is_led = |it: &GroupId| it.volume == map.last_volume && !map.is_eventual(it.volume);
        let groups = map.groups().map(|(group, _)| group).filter(is_led);
        join_all(
            groups.map(|group| self.ask(group, Operation::Read(Query::Get(Vec::new())), deadline)),
        )
        .await;
        Ok(volume)
    }

    /// Deletes a volume and all its data, for good.
    pub async fn delete_volume(&self, name: &str) -> Result<(), Error> {
        let delete = |map: &mut ClusterMap| {
            let id = map.find(name)?.0;
            map.volumes.remove(&id);
            Ok(())
        };
        self.change_map(delete).await.map(drop)
    }

    /// The committed map. The founding one, which every node starts from, has no record.
    async fn read_map(&self) -> Result<(Arc<ClusterMap>, Option<Version>), Error> {
        let known = self.map();
        let Some(record) = self.get(GroupId::MAP, &[Bytes::from_static(MAP_KEY)]).await?.remove(0)
        else {
            return Ok((known, None));
        };
        let map = decode::<Arc<ClusterMap>>(&record.value).filter(|map| map.is_sound());
        let map = map.ok_or_else(|| Error::BadAnswer(GroupId::MAP.to_string()))?;
        self.adopt(map.clone());
        Ok((map, Some(record.version)))
    }

    async fn change_map(
        &self,
        change: impl Fn(&mut ClusterMap) -> Result<(), Error>,
    ) -> Result<Arc<ClusterMap>, Error> {
        let deadline = self.deadline();
        while !self.is_past(deadline) {
            let (mut map, version) = self.read_map().await?;
            let changed = Arc::make_mut(&mut map);
            change(changed)?;
            changed.version += 1;
            let (mut batch, key) = (Batch::default(), Key::new(0, MAP_KEY));
            batch.expect(key.clone(), version).put(key, encode(&map));
            if self.commit(GroupId::MAP.volume, 1, batch).await? != Outcome::Conflict {
                self.adopt(map.clone());
                return Ok(map);
            }
        }
        Err(Error::Contended(GroupId::MAP.to_string()))
    }
}
