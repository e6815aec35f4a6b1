//! What docs/semantics.md says of two mounts that use one file.

use std::time::Duration;

use tokio::time::sleep;

use super::*;

#[tokio::test(start_paused = true)]
async fn with_close_to_open_writes_show_at_the_open_after_the_close() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", "old").await;
    let (writer, reader) = (a.writer(ino).await, b.open(ino, OpenMode::Read).await.unwrap());
    a.put(writer, 0, "newer").await;
    assert_eq!((a.content(ino).await, b.content(ino).await), (b"newer".into(), b"old".into()));
    a.shut(writer).await;
    assert_eq!(
        (b.all(reader.handle).await, b.getattr(ino).await.unwrap().size),
        (b"old".into(), 3)
    );
    let second = b.open(ino, OpenMode::Read).await.unwrap();
    assert_ne!(second.generation, reader.generation);
    assert_eq!(b.all(reader.handle).await, b"newer");
}

#[tokio::test(start_paused = true)]
async fn without_close_to_open_writes_show_at_the_next_read() {
    let [a, b] = mounts(false).await;
    let ino = a.file("f", "old").await;
    let (writer, reader) = (a.writer(ino).await, b.writer(ino).await);
    a.put(writer, 0, "newer").await;
    assert_eq!(b.all(reader).await, b"newer");
}

#[tokio::test(start_paused = true)]
async fn of_two_writers_both_land_and_attributes_are_kept() {
    for close_to_open in [true, false] {
        let [a, b] = mounts(close_to_open).await;
        let ino = a.file("f", "....").await;
        let (first, second) = (a.writer(ino).await, b.writer(ino).await);
        a.put(first, 0, "A").await;
        b.put(second, 3, "B").await;
        b.link(ino, Ino::ROOT, "g".into()).await.unwrap();
        b.setattr(ino, None, AttrChanges { mode: Some(0o600), ..Default::default() })
            .await
            .unwrap();
        b.shut(second).await;
        a.shut(first).await;
        let attr = b.getattr(ino).await.unwrap();
        assert_eq!((&b.content(ino).await[..], attr.links, attr.mode), (&b"A..B"[..], 2, 0o600));
    }
}

#[tokio::test(start_paused = true)]
async fn an_mtime_set_after_a_write_outlasts_the_commit() {
    let [a, b] = mounts(true).await;
    let (ino, mtime) = (a.file("f", "").await, Timestamp::default());
    let handle = a.writer(ino).await;
    a.put(handle, 0, "x").await;
    a.setattr(ino, None, AttrChanges { mtime: Some(mtime), ..Default::default() }).await.unwrap();
    a.shut(handle).await;
    assert_eq!(b.getattr(ino).await.map(|attr| (attr.mtime, attr.size)), Ok((mtime, 1)));
}

#[tokio::test(start_paused = true)]
async fn only_a_real_change_of_mode_or_owner_is_committed_before_the_draft() {
    let [a, b] = mounts(true).await;
    let (ino, mtime) = (a.file("f", "x").await, Some(Timestamp::default()));
    let (handle, before) = (a.writer(ino).await, b.getattr(ino).await.unwrap());
    a.put(handle, 0, "yy").await;
    let same = AttrChanges { mode: Some(0o755), uid: Some(0), mtime, ..Default::default() };
    assert_eq!(a.setattr(ino, None, same).await.map(|it| Some(it.mtime)), Ok(mtime));
    assert_eq!(b.getattr(ino).await, Ok(before));
    a.setattr(ino, None, AttrChanges { uid: Some(1), ..same }).await.unwrap();
    assert_eq!(b.getattr(ino).await.map(|it| (it.uid, it.size)), Ok((1, 1)));
}

#[tokio::test(start_paused = true)]
async fn an_unlinked_file_lasts_while_any_mount_has_it_open() {
    let [a, b] = mounts(true).await;
    let records = || a.link.cluster.records.lock().len();
    // Each mount keeps the receipt of its last commit.
    a.file("other", "a").await;
    b.file("another", "b").await;
    let before = records();

    let ino = a.file("f", "kept").await;
    a.set_xattr(ino, "user.a".into(), "b".into(), XattrMode::Any).await.unwrap();
    let handle = b.writer(ino).await;
    a.unlink(Ino::ROOT, "f".into()).await.unwrap();
    sleep(Duration::from_secs(120)).await;
    b.put(handle, 4, "!").await;
    b.fsync(handle).await.unwrap();
    assert_eq!((b.all(handle).await, b.getattr(ino).await.unwrap().links), (b"kept!".into(), 0));
    b.shut(handle).await;
    sleep(Duration::from_secs(30)).await;
    assert_eq!((a.getattr(ino).await, records()), (Err(Error::Stale), before));
}

#[tokio::test(start_paused = true)]
async fn a_file_made_without_a_name_can_be_given_one() {
    let [a, b] = mounts(true).await;
    let opened = a.create(Ino::ROOT, None, new(Kind::File)).await.unwrap();
    a.put(opened.handle, 0, "late").await;
    sleep(Duration::from_secs(30)).await;
    a.link(opened.attr.ino, Ino::ROOT, "f".into()).await.unwrap();
    a.shut(opened.handle).await;
    sleep(Duration::from_secs(30)).await;
    assert_eq!(b.content(b.lookup(Ino::ROOT, "f".into()).await.unwrap().ino).await, b"late");
}
