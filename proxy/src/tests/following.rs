//! Open files that follow another mount's commits, and programs that don't.

use std::time::Duration;

use super::*;

async fn commit(mount: &Mount, ino: Ino, offset: u64, data: impl Into<Bytes>) {
    let handle = mount.writer(ino).await;
    mount.put(handle, offset, data).await;
    mount.shut(handle).await;
}

#[tokio::test(start_paused = true)]
async fn a_reader_follows_every_append_however_it_is_stored() {
    let [a, b] = mounts(true).await;
    let (ino, mut log) = (a.file("log", "").await, Vec::new());
    let reader = b.open(ino, OpenMode::Read).await.unwrap().handle;
    for len in [5, 8000, 500, 9000, 9000, 3 << 20, 1, 20_000, 1 << 20] {
        let line = Vec::from_iter(rand::random_iter::<u8>().take(len));
        commit(&a, ino, log.len() as u64, line.clone()).await;
        log.extend(line);
        assert!(!b.follow(reader, false).await.unwrap().is_behind, "{len}");
        assert!(b.all(reader).await == log);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_stays_before_a_rewrite_until_it_asks_to_pass() {
    for (len, at) in [(9, 0), (9, 8), (3 << 20, 0), (3 << 20, (2 << 20) + 5)] {
        let [a, b] = mounts(true).await;
        let (ino, old) = (a.file("f", "").await, vec![1; len]);
        commit(&a, ino, 0, old.clone()).await;
        let reader = b.open(ino, OpenMode::Read).await.unwrap().handle;
        commit(&a, ino, at, "x").await;
        commit(&a, ino, len as u64, "more").await;
        assert!(b.follow(reader, false).await.unwrap().is_behind);
        assert!(b.all(reader).await == old);
        assert_eq!(b.follow(reader, true).await.unwrap().attr.size, len as u64 + 4);
        assert!(b.all(reader).await == a.content(ino).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_program_keeps_its_bytes_through_a_rewrite_an_open_and_a_collection() {
    for close_to_open in [true, false] {
        let [a, b] = mounts(close_to_open).await;
        let (ino, [old, new]) = (a.file("f", "").await, [1, 2].map(|it| vec![it; 2 << 20]));
        commit(&a, ino, 0, old.clone()).await;
        let program = b.open(ino, OpenMode::Execute).await.unwrap().handle;
        commit(&a, ino, 0, new.clone()).await;
        assert!(b.content(ino).await == new);
        a.maintenance().await.collect(Duration::ZERO, &drop).await.unwrap();
        assert!(b.read_pages(program, 0, 3 << 20).await.unwrap() == old);
    }
}
