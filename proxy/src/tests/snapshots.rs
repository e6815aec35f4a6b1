//! Snapshots and clones, in a strong namespace and in a convergent one.

use std::path::Path;
use std::time::Duration;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_snapshot_is_read_only_and_can_be_cloned_restored_and_deleted() {
    for cluster in both_strategies() {
        let a = mount(&cluster, true).await;
        let (ino, maintenance) = (a.file("f", "old").await, a.maintenance().await);
        maintenance.take_snapshot("s").await.unwrap();
        assert_eq!(maintenance.take_snapshot("s").await, Err(Error::SnapshotExists("s".into())));
        let handle = a.writer(ino).await;
        a.put(handle, 0, "new").await;
        a.shut(handle).await;
        a.file("later", "").await;

        let frozen = a.find(".snapshots/s/f").await.unwrap();
        assert_eq!(a.content(frozen).await, b"old");
        assert_eq!(a.open(frozen, OpenMode::Write).await.err(), Some(Error::Frozen));
        assert_eq!(a.find(".snapshots/s/later").await, Err(Error::NotFound));
        maintenance.clone_path(Path::new(".snapshots/s"), Path::new("copy")).await.unwrap();
        assert_eq!(a.content(a.find("copy/f").await.unwrap()).await, b"old");

        maintenance.restore_snapshot("s").await.unwrap();
        assert_eq!(a.content(a.find("f").await.unwrap()).await, b"old");
        assert_eq!(a.list(Ino::ROOT, 9).await.len(), [".", "..", "f"].len());
        maintenance.delete_snapshot("s").await.unwrap();
        assert_eq!(maintenance.snapshots().await, Ok(Vec::new()));
        assert_eq!(a.find(".snapshots/s").await, Err(Error::NotFound));
        assert_eq!(maintenance.check(Check::default(), &drop).await.unwrap().problems, []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_is_read_from_the_cache_until_it_is_deleted() {
    let cluster = Arc::default();
    let [a, b] = [mount_from(&cluster, &Proxy::builder()).await, mount(&cluster, true).await];
    let (dir, maintenance) = (b.mkdir(Ino::ROOT, "d").await, b.maintenance().await);
    for name in 0..200 {
        b.make(dir, name.to_string().into(), new(Kind::File)).await.unwrap();
    }
    maintenance.take_snapshot("s").await.unwrap();
    let (top, dir) =
        (a.find(".snapshots/s").await.unwrap(), a.find(".snapshots/s/d").await.unwrap());
    assert_eq!(Ok(a.list(top, 9).await[1].ino), a.find(".snapshots").await);
    let before = cluster.messages();
    for name in 0..200 {
        assert_eq!(a.content(a.lookup(dir, name.to_string().into()).await.unwrap().ino).await, b"");
    }
    assert_eq!(a.list(dir, 7).await.len(), 202);
    assert!(cluster.messages() - before < 30, "{}", cluster.messages() - before);

    maintenance.delete_snapshot("s").await.unwrap();
    assert_eq!(a.lookup(dir, "7".into()).await, Err(Error::NotFound));
}

#[tokio::test(start_paused = true)]
async fn a_collection_keeps_a_block_for_as_long_as_a_snapshot_has_it() {
    for cluster in both_strategies() {
        let (a, data) = (mount(&cluster, true).await, vec![7; DBLOCK_BYTES as usize]);
        let handle = a.writer(a.file("f", "").await).await;
        a.put(handle, 0, data.clone()).await;
        a.shut(handle).await;
        let maintenance = a.maintenance().await;
        maintenance.take_snapshot("s").await.unwrap();
        a.unlink(Ino::ROOT, "f".into()).await.unwrap();
        maintenance.collect(Duration::ZERO, &drop).await.unwrap();
        let fresh = mount(&cluster, true).await;
        assert!(fresh.content(fresh.find(".snapshots/s/f").await.unwrap()).await == data);

        maintenance.delete_snapshot("s").await.unwrap();
        maintenance.collect(Duration::ZERO, &drop).await.unwrap();
        assert!(cluster.blocks.lock().is_empty());
    }
}
