//! Waiting for locks and commits: the order, the cost, and deadlocks.

use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use weftfs_kv_client::{Batch, Quorums, RecordStore};

use super::*;
use crate::format::keys::{self, Part};
use crate::format::{Held, MountId, Ticket, encode};

const MOMENT: Duration = Duration::from_millis(100);

/// One process, with one file open.
#[derive(Clone, Copy)]
struct User<'a> {
    mount: &'a Mount,
    handle: Handle,
    owner: u64,
}

impl<'a> User<'a> {
    async fn new(mount: &'a Mount, ino: Ino, owner: u64) -> Self {
        Self { mount, handle: mount.writer(ino).await, owner }
    }

    fn lock(&self, kind: LockKind, [first, last]: [u64; 2]) -> Lock {
        Lock { first, last, ..Lock::new(LockSpace::Range, self.owner, kind) }
    }

    async fn step(&self, lock: Lock, finds_deadlocks: bool) -> Result<(), Error> {
        self.mount.wait_lock(self.handle, lock, self.owner, finds_deadlocks).await.map(drop)
    }

    async fn wait_for(&self, lock: Lock, finds_deadlocks: bool) -> Result<(), Error> {
        loop {
            match self.step(lock, finds_deadlocks).await {
                Err(Error::WouldBlock) => {}
                outcome => return outcome,
            }
        }
    }

    async fn take(&self, byte: u64) -> Result<(), Error> {
        self.wait_for(self.lock(LockKind::Exclusive, [byte, byte]), true).await
    }

    async fn unlock(&self) {
        self.wait_for(self.lock(LockKind::Unlocked, [0, u64::MAX]), true).await.unwrap();
    }
}

async fn many_mounts(count: usize, has_leases: bool) -> (Vec<Mount>, Ino) {
    let (cluster, mut mounts) = (Arc::default(), Vec::new());
    for _ in 0..count {
        mounts.push(match has_leases {
            true => mount_from(&cluster, &Proxy::builder()).await,
            false => mount(&cluster, true).await,
        });
    }
    let ino = mounts[0].file("f", "").await;
    (mounts, ino)
}

/// Users of one file, who are dealt to the mounts in turn.
async fn users<const N: usize>(mounts: &[Mount], ino: Ino) -> [User<'_>; N] {
    let each = mounts.iter().cycle().zip(0..N as u64).map(|(it, owner)| User::new(it, ino, owner));
    join_all(each).await.try_into().ok().unwrap()
}

async fn assert_no_queue_is_left(mount: &Mount, ino: Ino) {
    sleep(MOMENT).await;
    let records = mount.link.cluster.records.lock();
    for key in [Part::LockQueue.of(ino), Part::CommitQueue.of(ino), keys::long_waits()] {
        assert_eq!(records.get(&key), None);
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_are_served_in_the_order_of_their_arrival() {
    for (count, has_leases) in [(1, true), (3, true), (12, true), (12, false)] {
        let (mounts, ino) = many_mounts(count, has_leases).await;
        let (users, served) = (users::<12>(&mounts, ino).await, Mutex::new(Vec::new()));
        let visit = async |user: &User<'_>| {
            sleep(MOMENT * user.owner as u32).await;
            // The first asks again as soon as it has let go.
            for _ in 0..if user.owner == 0 { 2 } else { 1 } {
                user.take(0).await.unwrap();
                served.lock().push(user.owner);
                sleep(if user.owner == 0 { MOMENT * 35 } else { Duration::ZERO }).await;
                user.unlock().await;
            }
        };
        join_all(users.iter().map(visit)).await;
        assert_eq!(*served.lock(), Vec::from_iter((0..12).chain([0])), "{count} mounts");
        assert_no_queue_is_left(&mounts[0], ino).await;
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_waits_behind_a_waiter_that_is_itself_blocked() {
    for count in [1, 3] {
        let (mounts, ino) = many_mounts(count, true).await;
        let [reader, writer, other] = users(&mounts, ino).await;
        reader.step(reader.lock(LockKind::Shared, [0, 9]), true).await.unwrap();
        let meanwhile = async {
            sleep(MOMENT * 25).await;
            other.step(other.lock(LockKind::Shared, [0, 9]), true).await.unwrap();
            other.unlock().await;
            reader.step(reader.lock(LockKind::Exclusive, [0, 9]), true).await.unwrap();
            reader.unlock().await;
        };
        let write = writer.wait_for(writer.lock(LockKind::Exclusive, [0, 9]), true);
        assert_eq!(tokio::join!(write, meanwhile).0, Ok(()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_has_gone_does_not_hold_up_the_queue() {
    for (count, way) in [(1, "ended"), (3, "ended"), (1, "silent"), (3, "silent"), (3, "cut")] {
        let (mounts, ino) = many_mounts(count, false).await;
        let [holder, gone, next] = users(&mounts, ino).await;
        holder.take(0).await.unwrap();
        let lock = gone.lock(LockKind::Exclusive, [0, 0]);
        assert_eq!(gone.step(lock, true).await, Err(Error::WouldBlock));
        match way {
            "ended" => gone.mount.end_lock_wait(gone.handle, gone.owner).await.unwrap(),
            "cut" => gone.mount.link.cut(true),
            _ => {}
        }
        holder.unlock().await;
        let limit = if way == "ended" { MOMENT } else { MOMENT * 12 };
        assert_eq!(timeout(limit, next.take(0)).await, Ok(Ok(())), "{count} mounts, {way}");
        assert_no_queue_is_left(&mounts[0], ino).await;
    }
}

#[tokio::test(start_paused = true)]
async fn ending_a_wait_makes_its_call_return() {
    let (mounts, ino) = many_mounts(2, true).await;
    let [holder, waiter] = users(&mounts, ino).await;
    holder.take(0).await.unwrap();
    let end = async {
        sleep(MOMENT).await;
        waiter.mount.end_lock_wait(waiter.handle, waiter.owner).await.unwrap();
    };
    let step = timeout(MOMENT * 2, waiter.step(waiter.lock(LockKind::Shared, [0, 0]), true));
    assert_eq!(tokio::join!(step, end).0, Ok(Err(Error::WouldBlock)));
    assert_no_queue_is_left(&mounts[0], ino).await;
}

#[tokio::test(start_paused = true)]
async fn a_dead_or_damaged_queue_stops_no_lock_or_commit_and_is_cleared_away() {
    let (mounts, ino) = many_mounts(1, false).await;
    let dead = |space| {
        let lock = Lock::new(space, 1, LockKind::Exclusive);
        let wanted = Held { mount: MountId(7), handle: Handle(1), lock };
        encode(&vec![Ticket { number: 1, ino, wanted }])
    };
    for values in [[dead(LockSpace::Range), dead(LockSpace::File)], ["?".into(), "".into()]] {
        let (mut batch, [for_locks, for_commits]) = (Batch::default(), values);
        batch.put(Part::LockQueue.of(ino), for_locks).put(Part::CommitQueue.of(ino), for_commits);
        let _ = mounts[0].link.commit(batch).await.unwrap();
        let [user] = users(&mounts, ino).await;
        let work = async {
            user.take(0).await.unwrap();
            user.mount.put(user.handle, 0, "x").await;
            user.mount.shut(user.handle).await;
        };
        timeout(MOMENT * 15, work).await.unwrap();
        assert_no_queue_is_left(&mounts[0], ino).await;
    }
}

/// Three owners each lock a file, and then wait for the next one's. Returns how each wait ended.
async fn ring(mounts: &[Mount], finds_deadlocks: bool) -> Vec<Result<(), Error>> {
    let mut files = Vec::new();
    for name in ["x", "y", "z"] {
        files.push(users::<3>(mounts, mounts[0].file(name, "").await).await);
    }
    let circle = async |at: usize| {
        let (first, second) = (files[at][at], files[(at + 1) % 3][at]);
        first.take(0).await.unwrap();
        sleep(MOMENT).await;
        let lock = second.lock(LockKind::Exclusive, [0, 0]);
        let outcome = second.wait_for(lock, finds_deadlocks || at > 0).await;
        tokio::join!(first.unlock(), second.unlock());
        outcome
    };
    join_all((0..3).map(circle)).await
}

#[tokio::test(start_paused = true)]
async fn exactly_one_wait_of_a_cycle_over_several_files_fails() {
    let eventual = Cluster::eventual(Quorums::new(3, 2, 2).unwrap());
    let mut cases = vec![vec![mount(&eventual, true).await]];
    for count in 1..=3 {
        cases.push(many_mounts(count, true).await.0);
    }
    for mounts in cases {
        let mut outcomes = timeout(MOMENT * 30, ring(&mounts, true)).await.unwrap();
        outcomes.retain(Result::is_err);
        assert_eq!(outcomes, [Err(Error::Deadlock)]);
        assert_no_queue_is_left(&mounts[0], Ino::ROOT).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_cycle_through_an_owner_that_is_not_a_process_is_no_deadlock() {
    let (mounts, _) = many_mounts(3, true).await;
    tokio::select! {
        outcomes = ring(&mounts, false) => panic!("{outcomes:?}"),
        () = sleep(MOMENT * 100) => {}
    }
}

#[tokio::test(start_paused = true)]
async fn a_chain_or_a_wait_that_has_ended_is_no_deadlock() {
    for count in [1, 3] {
        let (mounts, ino) = many_mounts(count, true).await;
        let users @ [a, b, c] = users(&mounts, ino).await;
        for user in users {
            user.take(user.owner).await.unwrap();
        }
        for _ in 0..3 {
            let lock = c.lock(LockKind::Exclusive, [0, 0]);
            assert_eq!(c.step(lock, true).await, Err(Error::WouldBlock));
        }
        c.mount.end_lock_wait(c.handle, c.owner).await.unwrap();
        let follow = async |user: User<'_>| {
            user.take(user.owner + 1).await.unwrap();
            user.unlock().await;
        };
        let let_go = async {
            sleep(MOMENT * 50).await;
            c.unlock().await;
        };
        tokio::join!(follow(a), follow(b), let_go);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lock_that_will_not_wait_allows_for_the_release_that_follows_a_close() {
    let (mounts, ino) = many_mounts(1, true).await;
    let [closing, next] = users(&mounts, ino).await;
    let flock = async |user: User<'_>| {
        let lock = Lock::new(LockSpace::File, user.owner, LockKind::Exclusive);
        user.mount.set_lock(user.handle, lock, Duration::ZERO).await.map(drop)
    };
    flock(closing).await.unwrap();
    closing.mount.flush(closing.handle, 9).await.unwrap();
    assert_eq!(flock(next).await, Err(Error::WouldBlock));
    closing.mount.flush(closing.handle, 9).await.unwrap();
    let release = async {
        sleep(MOMENT).await;
        closing.mount.release(closing.handle).await.unwrap();
    };
    assert_eq!(tokio::join!(flock(next), release).0, Ok(()));
}

#[derive(Clone, Copy, Debug)]
enum Work {
    Append,
    Count,
}

/// What one operation costs while all mounts repeat it.
#[derive(Debug)]
struct Cost {
    messages: f64,
    commits: f64,
    /// The most handovers from one mount to another that an operation had to wait for.
    longest_wait: usize,
    /// The most operations that one mount made in a row.
    longest_streak: usize,
}

async fn cost(work: Work, count: usize, has_leases: bool) -> Cost {
    const WARM_UP: usize = 200;
    const COUNTED: usize = 800;
    let (mounts, ino) = many_mounts(count, has_leases).await;
    let cluster = &mounts[0].link.cluster;
    let totals = || (Instant::now(), cluster.messages() as f64, cluster.commits() as f64);
    let (done, order) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let repeat = async |(number, mount): (usize, &Mount)| {
        let (user, mut longest_wait) = (User::new(mount, ino, 1).await, 0);
        loop {
            let began = done.lock().len();
            if began > WARM_UP + COUNTED {
                return longest_wait;
            }
            if let Work::Append = work {
                mount.write(user.handle, Position::End, "x".into(), false).await.unwrap();
                mount.fsync(user.handle).await.unwrap();
            } else {
                user.take(0).await.unwrap();
                let size = mount.getattr_open(user.handle).await.unwrap().size;
                mount.put(user.handle, size, "x").await;
                user.unlock().await;
            }
            let mut order = order.lock();
            if began >= WARM_UP {
                longest_wait = longest_wait.max(order[began..].chunk_by(usize::eq).count());
            }
            order.push(number);
            done.lock().push(totals());
        }
    };
    let longest_wait =
        join_all(mounts.iter().enumerate().map(repeat)).await.into_iter().max().unwrap();
    let longest_streak = order.lock()[WARM_UP..].chunk_by(usize::eq).map(<[_]>::len).max().unwrap();
    let done = done.into_inner();
    assert_eq!(mounts[0].content(ino).await.len(), done.len());
    assert_no_queue_is_left(&mounts[0], ino).await;

    // What the mounts send anyway in as long a time is left out.
    let (first, last, idle) = (done[WARM_UP], done[WARM_UP + COUNTED], totals());
    sleep(last.0 - first.0).await;
    let messages = (last.1 - first.1 - (totals().1 - idle.1)) / COUNTED as f64;
    let commits = (last.2 - first.2 - (totals().2 - idle.2)) / COUNTED as f64;
    Cost { messages, commits, longest_wait, longest_streak }
}

#[tokio::test(start_paused = true)]
async fn a_handover_and_an_append_cost_about_as_much_with_thirty_mounts_as_with_three() {
    for work in [Work::Append, Work::Count] {
        for has_leases in [true, false] {
            let few = cost(work, 3, has_leases).await;
            let many = cost(work, 30, has_leases).await;
            let found = format!("{work:?}, leases {has_leases}: {few:?}, then {many:?}");
            // A waiter far from the front takes a lease on its bell, or else reads a few more times.
            assert!(many.messages <= few.messages + if has_leases { 3.0 } else { 5.0 }, "{found}");
            assert!(many.commits <= few.commits + 0.5, "{found}");
            assert!(many.longest_wait <= 2 * 30, "{found}");
            // Without slices, each operation would also write the queue twice.
            let alone = if let Work::Append = work { 1.0 } else { 3.0 };
            assert!(many.commits < alone + 1.0 && many.longest_streak < 50, "{found}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lock_or_a_commit_without_a_rival_takes_one_message() {
    let (mounts, ino) = many_mounts(1, false).await;
    let [user] = users(&mounts, ino).await;
    let cluster = &user.mount.link.cluster;
    let before = cluster.messages();
    user.take(0).await.unwrap();
    user.mount.put(user.handle, 0, "x").await;
    user.mount.fsync(user.handle).await.unwrap();
    user.unlock().await;
    sleep(MOMENT).await;
    assert_eq!(cluster.messages() - before, 3);
}

#[tokio::test(start_paused = true)]
async fn a_slice_ends_when_its_caller_stops_or_keeps_a_weaker_lock() {
    for keeps_shared in [false, true] {
        let (mounts, ino) = many_mounts(2, true).await;
        let ([a, b], is_over) = (users(&mounts, ino).await, Mutex::new(false));
        let busy = async {
            for _ in 0..20 {
                a.take(0).await.unwrap();
                a.unlock().await;
            }
            a.take(0).await.unwrap();
            let kind = if keeps_shared { LockKind::Shared } else { LockKind::Unlocked };
            a.mount.set_lock(a.handle, a.lock(kind, [0, 0]), Duration::ZERO).await.unwrap();
            *is_over.lock() = true;
        };
        let reader = async {
            while !*is_over.lock() {
                let read = b.wait_for(b.lock(LockKind::Shared, [0, 0]), true);
                timeout(MOMENT * 2, read).await.unwrap().unwrap();
                b.unlock().await;
            }
        };
        tokio::join!(busy, reader);
        assert_no_queue_is_left(&mounts[0], ino).await;
    }
}
