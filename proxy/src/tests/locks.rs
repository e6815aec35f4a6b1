//! Locks across mounts, and what becomes of them when a mount is cut off.

use std::time::Duration;

use tokio::time::sleep;

use super::*;

async fn lock(mount: &Mount, handle: Handle, kind: LockKind) -> Result<(), Error> {
    mount.set_lock(handle, Lock::new(LockSpace::Range, 1, kind), Duration::ZERO).await.map(drop)
}

/// Both mounts have the file open, and the first has it locked.
async fn locked(close_to_open: bool) -> ([Mount; 2], [Handle; 2]) {
    let [a, b] = mounts(close_to_open).await;
    let ino = a.file("f", "0").await;
    let handles = [a.writer(ino).await, b.writer(ino).await];
    lock(&a, handles[0], LockKind::Exclusive).await.unwrap();
    ([a, b], handles)
}

#[tokio::test(start_paused = true)]
async fn a_counter_under_a_lock_loses_no_step() {
    for close_to_open in [true, false] {
        let ([a, b], [first, second]) = locked(close_to_open).await;
        let count = async |mount: &Mount, handle| {
            for _ in 0..50 {
                while lock(mount, handle, LockKind::Exclusive).await.is_err() {}
                let count: u32 =
                    String::from_utf8(mount.all(handle).await).unwrap().parse().unwrap();
                mount.put(handle, 0, (count + 1).to_string()).await;
                lock(mount, handle, LockKind::Unlocked).await.unwrap();
            }
        };
        tokio::join!(count(&a, first), count(&b, second));
        lock(&a, first, LockKind::Shared).await.unwrap();
        assert_eq!(a.all(first).await, b"100");
    }
}

#[tokio::test(start_paused = true)]
async fn only_overlapping_locks_of_one_space_conflict() {
    let ([a, b], [first, second]) = locked(true).await;
    let range = |first, last, kind| Lock { first, last, ..Lock::new(LockSpace::Range, 1, kind) };
    a.set_lock(first, range(10, 19, LockKind::Unlocked), Duration::ZERO).await.unwrap();
    let blocker =
        async |lock| b.test_lock(second, lock).await.unwrap().map(|it| (it.first, it.last));
    assert_eq!(blocker(range(10, 19, LockKind::Exclusive)).await, None);
    assert_eq!(blocker(range(10, 20, LockKind::Shared)).await, Some((20, u64::MAX)));
    assert_eq!(blocker(Lock::new(LockSpace::File, 1, LockKind::Exclusive)).await, None);
    a.flush(first, 1).await.unwrap();
    assert_eq!(blocker(range(0, u64::MAX, LockKind::Exclusive)).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_mount_that_is_cut_off_loses_its_lock_and_can_no_longer_commit() {
    let ([a, b], [first, second]) = locked(true).await;
    a.put(first, 0, "late").await;
    a.link.cut(true);
    sleep(Duration::from_secs(10)).await;
    assert_eq!(lock(&b, second, LockKind::Exclusive).await, Err(Error::WouldBlock));
    sleep(Duration::from_secs(10)).await;
    assert_eq!(lock(&b, second, LockKind::Exclusive).await, Ok(()));
    a.link.cut(false);
    assert_eq!(a.fsync(first).await, Err(Error::LockLost));
    assert_eq!(a.write(first, Position::End, "x".into(), false).await, Err(Error::LockLost));
    assert_eq!(b.content(b.getattr_open(second).await.unwrap().ino).await, b"0");
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_the_whole_cluster_breaks_no_lock() {
    let ([a, b], [first, second]) = locked(true).await;
    for is_cut in [true, false] {
        a.link.cut(is_cut);
        b.link.cut(is_cut);
        sleep(Duration::from_secs(300)).await;
    }
    assert_eq!(lock(&b, second, LockKind::Shared).await, Err(Error::WouldBlock));
    a.put(first, 0, "1").await;
    assert!(a.fsync(first).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn an_unlock_that_failed_takes_effect_later() {
    let ([a, b], [first, second]) = locked(true).await;
    a.link.cut(true);
    assert!(a.release(first).await.is_err());
    a.link.cut(false);
    sleep(Duration::from_secs(3)).await;
    assert_eq!(lock(&b, second, LockKind::Exclusive).await, Ok(()));
}

/// Both mounts have the file open. The first has locked it so often that it has reserved it, and holds bytes 0 to 9.
async fn reserved() -> ([Mount; 2], [Handle; 2]) {
    let ([a, b], [first, second]) = locked(true).await;
    let mut before = 0;
    for kind in [LockKind::Shared, LockKind::Unlocked, LockKind::Exclusive].repeat(10) {
        before = a.link.cluster.commits();
        lock(&a, first, kind).await.unwrap();
    }
    let rest = Lock { first: 10, ..Lock::new(LockSpace::Range, 1, LockKind::Unlocked) };
    a.set_lock(first, rest, Duration::ZERO).await.unwrap();
    assert_eq!(a.link.cluster.commits(), before);
    ([a, b], [first, second])
}

fn byte(at: u64) -> Lock {
    Lock { first: at, last: at, ..Lock::new(LockSpace::Range, 1, LockKind::Exclusive) }
}

#[tokio::test(start_paused = true)]
async fn another_mount_finds_the_true_locks_behind_a_reservation() {
    for (at, is_free) in [(9, false), (10, true)] {
        let ([_a, b], [_, second]) = reserved().await;
        assert_eq!(b.set_lock(second, byte(at), Duration::ZERO).await.is_ok(), is_free);
        let ([_a, b], [_, second]) = reserved().await;
        let blocker = b.test_lock(second, byte(at)).await.unwrap();
        assert_eq!(blocker.map(|it| (it.first, it.last)), Some((0, 9)).filter(|_| !is_free));
    }
}

#[tokio::test(start_paused = true)]
async fn a_reservation_in_constant_use_is_given_up() {
    let ([a, b], [first, second]) = reserved().await;
    let busy = async {
        loop {
            a.set_lock(first, byte(0), Duration::ZERO).await.unwrap();
            sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        taken = b.set_lock(second, byte(10), Duration::ZERO) => assert!(taken.is_ok()),
        () = busy => {}
    }
    assert_eq!(a.set_lock(first, byte(10), Duration::ZERO).await, Err(Error::WouldBlock));
}

#[tokio::test(start_paused = true)]
async fn a_reservation_ends_with_its_mount_which_then_grants_and_commits_nothing() {
    let ([a, b], [first, second]) = reserved().await;
    a.put(first, 0, "late").await;
    a.link.cut(true);
    assert_eq!(b.set_lock(second, byte(10), Duration::ZERO).await, Err(Error::WouldBlock));
    sleep(Duration::from_secs(20)).await;
    lock(&b, second, LockKind::Exclusive).await.unwrap();
    a.link.cut(false);
    assert_eq!(a.set_lock(first, byte(10), Duration::ZERO).await, Err(Error::LockLost));
    assert_eq!(b.content(b.getattr_open(second).await.unwrap().ino).await, b"0");
}
