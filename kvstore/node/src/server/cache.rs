//! A Raft leader's cache of large values.
//!
//! With all of a value's blocks here, a read is one round trip: a fast read. Otherwise the client
//! recovers the value from k fragments, as it must after an election. A block is fetched into the
//! cache when it is missed for the second time, so writes and single reads cost no more traffic.
//! Blocks never change, so nothing is ever invalidated.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use weftfs_kv_client::Client;
use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::value::StoredValue;
use weftfs_kv_core::{Block, BlockRef, BlockStore, ClusterFile, Error};

use crate::memory::VALUE_CACHE_BYTES;

/// The overhead that is charged for each entry. It also bounds how many misses are remembered.
const ENTRY_BYTES: usize = 4 << 10;
const FETCHES_AT_ONCE: usize = 2;
const TIMEOUT: Duration = Duration::from_secs(5);

struct Entries {
    /// `None` marks a block that was missed. Keys have the volume, so a hash can't leak another's data.
    blocks: LruCache<(VolumeId, BlockRef), Option<Bytes>>,
    size_bytes: usize,
}

impl Entries {
    fn put(&mut self, block: (VolumeId, BlockRef), bytes: Option<Bytes>) {
        let size = |bytes: Option<&Bytes>| ENTRY_BYTES + bytes.map_or(0, Bytes::len);
        self.size_bytes += size(bytes.as_ref());
        self.size_bytes -= self.blocks.put(block, bytes).map_or(0, |old| size(old.as_ref()));
        while self.size_bytes > VALUE_CACHE_BYTES
            && let Some((_, oldest)) = self.blocks.pop_lru()
        {
            self.size_bytes -= size(oldest.as_ref());
        }
    }
}

pub(super) struct Cache {
    cluster: Arc<ClusterFile>,
    client: OnceLock<Client>,
    entries: Arc<Mutex<Entries>>,
    fetches: Arc<Semaphore>,
}

impl Cache {
    pub fn new(cluster: Arc<ClusterFile>) -> Self {
        let entries =
            Arc::new(Mutex::new(Entries { blocks: LruCache::unbounded(), size_bytes: 0 }));
        Self {
            cluster,
            client: OnceLock::new(),
            entries,
            fetches: Semaphore::new(FETCHES_AT_ONCE).into(),
        }
    }

    /// The concatenated blocks that `record` refers to. The result is empty unless all are cached.
    pub fn blocks_of(&self, map: &Arc<ClusterMap>, volume: VolumeId, record: &[u8]) -> Bytes {
        let blocks = StoredValue::decode(record).map_or(Vec::new(), |value| value.blocks);
        let (mut entries, mut found, mut wanted) = (self.entries.lock(), Vec::new(), Vec::new());
        for block in &blocks {
            match entries.blocks.get(&(volume, *block)) {
                Some(Some(bytes)) => found.push(bytes.clone()),
                Some(None) => wanted.push(*block),
                None => entries.put((volume, *block), None),
            }
        }
        if !wanted.is_empty() {
            self.fetch(map, volume, wanted);
        }
        match &found[..] {
            _ if found.len() < blocks.len() => Bytes::new(),
            [only] => only.clone(),
            all => all.concat().into(),
        }
    }

    fn fetch(&self, map: &Arc<ClusterMap>, id: VolumeId, blocks: Vec<BlockRef>) {
        let Ok(turn) = self.fetches.clone().try_acquire_owned() else { return };
        let client =
            self.client.get_or_init(|| Client::over_tcp(&self.cluster, map.clone(), TIMEOUT));
        client.router().adopt(map.clone());
        let (volume, entries) = (client.volume_by_id(id), self.entries.clone());
        // Errors are ignored: the client reads the block itself, and reports any failure.
        tokio::spawn(async move {
            let (volume, _turn) = (volume?, turn);
            for block in blocks {
                let read = Block::new(volume.read(block, 0..block.len).await?)?;
                entries.lock().put((id, read.reference()), Some(read.bytes().clone()));
            }
            Ok::<_, Error>(())
        });
    }
}

#[cfg(test)]
mod tests {
    use weftfs_kv_core::map::samples::cluster;

    use super::*;

    #[test]
    fn a_cached_block_is_not_served_to_another_volume() {
        let file = ClusterFile::generate(&["127.0.0.1:1".parse().unwrap()]).unwrap();
        let (cache, map) = (Cache::new(file.into()), Arc::new(cluster(1)));
        let block = Block::new(Bytes::from_static(b"private")).unwrap();
        let record = StoredValue { blocks: vec![block.reference()], tail: Bytes::new() }.encode();
        cache.entries.lock().put((VolumeId(1), block.reference()), Some(block.bytes().clone()));
        assert_eq!(cache.blocks_of(&map, VolumeId(1), &record), "private");
        assert_eq!(cache.blocks_of(&map, VolumeId(2), &record), "");
    }
}
