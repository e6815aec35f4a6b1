//! What callers other than FUSE rely on: dropped futures, kinds of errors and a shared budget.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{sleep, timeout};
use weftfs_kv_client::{Error as StoreError, Failures};

use super::*;
use crate::api::detach::MAX_DETACHED;

#[tokio::test(start_paused = true)]
async fn an_append_that_is_dropped_at_any_point_lands_once() {
    for close_to_open in [false, true] {
        let [a, b] = mounts(close_to_open).await;
        let ino = a.file("f", "").await;
        let handle = a.writer(ino).await;
        for turn in 0..40 {
            let wait = Duration::from_millis(turn % 4);
            let _ = timeout(wait, a.write(handle, Position::End, "x".into(), false)).await;
            let _ = timeout(wait, a.fsync(handle)).await;
        }
        a.close().await.unwrap();
        assert_eq!(b.content(ino).await, [b'x'; 40]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_truncation_never_undoes_a_later_write() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", "old").await;
    for _ in 0..200 {
        let handle = a.writer(ino).await;
        if let Some(opened) = a.open(ino, OpenMode::Truncate).now_or_never() {
            a.shut(opened.unwrap().handle).await;
        }
        a.put(handle, 0, "new").await;
        a.shut(handle).await;
        sleep(Duration::from_millis(100)).await;
        assert_eq!(b.content(ino).await, b"new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_wait_for_a_lock_leaves_no_lock_once_its_handle_is_released() {
    let [a, b] = mounts(true).await;
    let ino = a.file("f", "").await;
    let (space, kind) = (LockSpace::File, LockKind::Exclusive);
    let lock = Lock { space, owner: 1, pid: 1, kind, first: 0, last: u64::MAX };
    let (holder, waiter) = (b.writer(ino).await, a.writer(ino).await);
    b.set_lock(holder, lock, Duration::ZERO).await.unwrap();
    let wait = a.set_lock(waiter, lock, Duration::from_secs(1));
    assert!(timeout(Duration::from_millis(50), wait).await.is_err());
    tokio::join!(a.shut(waiter), b.shut(holder));
    sleep(Duration::from_secs(2)).await;
    b.set_lock(b.writer(ino).await, lock, Duration::ZERO).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_dropped_open_leaves_no_session() {
    let [a, _] = mounts(true).await;
    assert!(a.create(Ino::ROOT, Some("f".into()), new(Kind::File)).now_or_never().is_none());
    sleep(Duration::from_millis(100)).await;
    let ino = a.find("f").await.unwrap();
    // A message may take no time, in which case the call ends at its first poll.
    while let Some(opened) = a.open(ino, OpenMode::Write).now_or_never() {
        a.shut(opened.unwrap().handle).await;
    }
    sleep(Duration::from_millis(100)).await;
    assert!(a.parts().sessions.table.all().is_empty());
}

#[tokio::test(start_paused = true)]
async fn new_calls_wait_while_too_many_dropped_ones_run() {
    let [a, _] = mounts(true).await;
    let before = a.link.cluster.messages();
    let calls = (0..4 * MAX_DETACHED).map(|_| a.getattr(Ino::ROOT).now_or_never());
    let finished = calls.flatten().count();
    assert_eq!((a.link.cluster.messages() - before) as usize, MAX_DETACHED + finished);
    a.getattr(Ino::ROOT).await.unwrap();
}

/// A cluster's errors are told apart by their text, so this fails if the store rewords one.
#[test]
fn each_error_of_the_store_has_its_kind() {
    let node = "127.0.0.1:7000".parse().unwrap();
    for (error, kind) in [
        (StoreError::NoSuchVolume("vol".into()), ErrorKind::NoSuchVolume),
        (StoreError::Credential(node), ErrorKind::BadCredential),
        (StoreError::Denied("writes"), ErrorKind::Denied),
        (StoreError::OtherCursor, ErrorKind::InvalidInput),
        (StoreError::NoLog("watching"), ErrorKind::Unsupported),
        (StoreError::Quota("vol".into()), ErrorKind::NoSpace),
        (StoreError::NoSuchSnapshot, ErrorKind::Stale),
        (StoreError::Unreachable(Failures::default()), ErrorKind::Unavailable),
        (StoreError::Contended("there is no volume named".into()), ErrorKind::Unavailable),
    ] {
        assert_eq!(Error::from(error.clone()).kind(), kind, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn refusals_and_outages_have_different_kinds() {
    let [a, _] = mounts(true).await;
    a.mkdir(Ino::ROOT, "d").await;
    let taken = a.make(Ino::ROOT, "d".into(), new(Kind::Directory)).await;
    assert_eq!(taken.unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(a.find("f").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(a.find("..").await.unwrap_err().kind(), ErrorKind::InvalidInput);
    a.link.cut(true);
    assert_eq!(a.find("f").await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test(start_paused = true)]
async fn volumes_that_share_a_budget_divide_its_room_for_drafts() {
    let budget = MemoryBudget::new(BUDGET_BYTES);
    let builder = Proxy::builder().budget(budget.clone()).commit_after(CommitAfter::Close);
    let a = mount_from(&Arc::default(), &builder).await;
    let b = mount_from(&Arc::default(), &builder).await;
    assert_eq!(budget.0.draft_bytes(), BUDGET_BYTES / 8);
    for (volume, byte) in [(&a, 1), (&b, 2)] {
        // Half of each chunk, so that no dblock fills and only the budget forces an upload.
        let (handle, half) = (volume.writer(volume.file("f", "").await).await, vec![byte; 1 << 19]);
        for chunk in 0..6 {
            volume.put(handle, chunk << 20, half.clone()).await;
        }
        sleep(Duration::from_millis(100)).await;
        assert!(!volume.link.cluster.blocks.lock().is_empty());
        assert_eq!(volume.read(handle, 0, 1).await.unwrap()[..], [byte]);
    }
    drop(b);
    assert_eq!(budget.0.draft_bytes(), BUDGET_BYTES / 4);
}
