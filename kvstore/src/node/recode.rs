//! Turns complete copies, written while nodes were down, into fragments once those are back.
//!
//! It takes one block at a time, and keeps no state: the copies in the index are the work list.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::blocks::Blocks;
use crate::ids::VolumeId;
use crate::map::ClusterMap;
use crate::{Client, ClusterFile, NodeError, NodeId};

const PAUSE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);
const PAGE: usize = 256;

pub(super) async fn run(
    me: NodeId,
    cluster: &ClusterFile,
    map: watch::Receiver<Arc<ClusterMap>>,
    blocks: &Blocks,
) -> Infallible {
    let mut client = None;
    loop {
        tokio::time::sleep(PAUSE).await;
        let waiting = blocks.pieces.usage().into_iter().filter(|(_, usage)| usage.copies > 0);
        let volumes: Vec<VolumeId> = waiting.map(|(volume, _)| volume).collect();
        if volumes.is_empty() {
            client = None;
        }
        for volume in volumes {
            let client = client
                .get_or_insert_with(|| Client::over_tcp(cluster, map.borrow().clone(), TIMEOUT));
            if let Err(error) = pass(me, client, volume, blocks).await {
                tracing::warn!("recoding is put off: {error}");
            }
        }
    }
}

async fn pass(me: NodeId, client: &Client, id: VolumeId, blocks: &Blocks) -> Result<(), NodeError> {
    client.refresh_map(me).await;
    let volume = client.volume_by_id(id)?;
    let mut after = None;
    loop {
        let page = blocks.pieces.copies(id, after, PAGE)?;
        let Some(last) = page.last() else { return Ok(()) };
        after = Some(last.hash);
        for block in page {
            match volume.recode(block, me).await {
                Ok(true) => blocks.drop_copy(id, block.hash),
                Ok(false) => {}
                Err(error) => tracing::warn!("block {} is not recoded: {error}", block.hash),
            }
        }
        // While nodes are down no block waits for anything, and Raft shares this thread.
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
