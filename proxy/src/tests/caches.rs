//! The thin mounts of a node share one cache.

use super::*;
use crate::dblocks::{Dblocks, Uploads};

#[test]
fn a_hash_opens_nothing_of_another_volume() {
    block_on(async {
        let (budget, uploads) = (Budget::new(BUDGET_BYTES), Uploads::default());
        let [ours, theirs] =
            [(); 2].map(|()| Dblocks::new(Link::to(&Arc::default()), budget.clone()));
        let block = ours.put("private".into(), &uploads).await.unwrap();
        uploads.finish().await.unwrap();
        assert_eq!(ours.read(block, 0..7, true).await.unwrap(), "private");
        for keep in [false, true] {
            assert!(theirs.read(block, 0..7, keep).await.is_err());
        }
    });
}
