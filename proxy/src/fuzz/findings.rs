//! Inputs that once broke a target.

use weftfs_kv_client::{Batch, Block, BlockRef};

use super::scene::{Scene, new, parts_of};
use crate::format::{Link, keys};
use crate::{Error, Kind};

#[test]
fn an_index_block_larger_than_any_block_is_not_fetched() {
    Scene::play(async |scene| {
        let block = BlockRef { len: u32::MAX, ..Block::new("x".into()).unwrap().reference() };
        let beneath = Link { block, level: Some(0) }.beneath(&parts_of(&scene.proxy).dblocks).await;
        assert!(matches!(beneath, Err(Error::Damaged(_))));
    });
}

#[test]
fn a_damaged_count_of_inode_numbers_gives_none_out() {
    for count in [-1, 1 << 56, i64::MAX] {
        Scene::play(async |Scene { cluster, blocks, proxy, dir, .. }| {
            let mut batch = Batch::default();
            batch.put(keys::serials(), count.to_le_bytes().to_vec());
            let _ = parts_of(&proxy).metadata.records.commit(batch).await.unwrap();
            let other = Scene::mount(&cluster, &blocks, true).await.unwrap();
            let made = other.make(dir, "g".into(), new(Kind::File)).await;
            assert!(matches!(made, Err(Error::Damaged(_))));
        });
    }
}
