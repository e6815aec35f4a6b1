//! Resolving host names through the system's resolver.
//!
//! A lookup can't be cancelled, so it has a thread of its own that neither a runtime nor the process's exit
//! waits for. A name has one lookup at a time, which all callers share, and an answer that comes too late for
//! one caller serves the next. While lookups fail, a name keeps its last addresses: the handshake shows who
//! is there, so an outdated address does no harm.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::platform::simulator;
use crate::{Address, Error};

/// This is long enough for the system's resolver to give up on one name server and ask the next.
const TIME_LIMIT: Duration = Duration::from_secs(8);
/// How long a caller waits for a new answer when there is an earlier one.
const REFRESH_WAIT: Duration = Duration::from_millis(250);
/// How long an answer is used without another lookup. A node that is down is dialled far more often.
const FRESH_FOR: Duration = Duration::from_secs(1);
const MAX_NAMES: usize = 4096;
const MAX_ADDRESSES: usize = 16;

static SYSTEM: Resolver = Resolver::new(|name| Ok((name, 0).to_socket_addrs()?.collect()));

/// At least one address, or the reason why there is none.
type Answer = Result<Vec<SocketAddr>, String>;
type LookUp = fn(&str) -> io::Result<Vec<SocketAddr>>;

#[derive(Default)]
struct Entry {
    answer: Option<Answer>,
    answered_at: Option<Instant>,
    is_pending: bool,
}

impl Entry {
    /// Marks a lookup as pending and returns true, if one is due.
    fn begin(&mut self) -> bool {
        let is_due = !self.is_pending && self.answered_at.is_none_or(|at| at.elapsed() > FRESH_FOR);
        self.is_pending |= is_due;
        is_due
    }

    fn finish(&mut self, found: io::Result<Vec<SocketAddr>>) {
        let answer = found.map_err(|error| error.to_string()).and_then(usable);
        if answer.is_ok() || !matches!(self.answer, Some(Ok(_))) {
            self.answer = Some(answer);
        }
        (self.answered_at, self.is_pending) = (Some(Instant::now()), false);
    }
}

/// Drops repeats, and the unspecified address, at which a server would listen on every interface.
fn usable(found: Vec<SocketAddr>) -> Answer {
    let mut kept = Vec::new();
    for address in found {
        let is_specified = !address.ip().to_canonical().is_unspecified();
        if is_specified && kept.len() < MAX_ADDRESSES && !kept.contains(&address) {
            kept.push(address);
        }
    }
    if kept.is_empty() { Err("it has no usable address".to_owned()) } else { Ok(kept) }
}

struct Resolver {
    look_up: LookUp,
    entries: Mutex<BTreeMap<String, watch::Sender<Entry>>>,
}

impl Resolver {
    const fn new(look_up: LookUp) -> Self {
        Self { look_up, entries: Mutex::new(BTreeMap::new()) }
    }

    fn entry(&self, name: &str) -> Option<watch::Sender<Entry>> {
        let mut entries = self.entries.lock();
        if entries.len() >= MAX_NAMES {
            entries.retain(|_, entry| entry.borrow().is_pending);
        }
        (entries.len() < MAX_NAMES).then(|| entries.entry(name.to_owned()).or_default().clone())
    }

    async fn resolve(&self, name: &str) -> Answer {
        let entry = self.entry(name).ok_or("too many lookups are under way")?;
        if entry.send_if_modified(Entry::begin) {
            let (look_up, name, shared) = (self.look_up, name.to_owned(), entry.clone());
            let work = move || {
                let found = look_up(&name);
                shared.send_modify(|it| it.finish(found));
            };
            if let Err(error) = std::thread::Builder::new().name("resolver".to_owned()).spawn(work)
            {
                entry.send_modify(|it| it.finish(Err(error)));
            }
        }
        let limit = if entry.borrow().answer.is_some() { REFRESH_WAIT } else { TIME_LIMIT };
        let _ = timeout(limit, entry.subscribe().wait_for(|it| !it.is_pending)).await;
        let answer = entry.borrow().answer.clone();
        answer.unwrap_or_else(|| Err("the resolver doesn't answer".to_owned()))
    }
}

/// Why a host name has no address.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot resolve {name:?}: {reason}")]
pub struct Unresolved {
    name: String,
    reason: String,
}

impl From<Unresolved> for Error {
    fn from(Unresolved { name, reason }: Unresolved) -> Self {
        Self::Unresolved { name, reason }
    }
}

/// The numeric addresses of `address`, of which there is at least one. Only a name makes this wait.
pub async fn resolve(address: &Address) -> Result<Vec<SocketAddr>, Unresolved> {
    let Some(name) = address.host_name() else { return Ok(vec![address.numeric()]) };
    let answer = match simulator() {
        Some(_) => Err("a simulation has no names".to_owned()),
        None => SYSTEM.resolve(name).await,
    };
    let mut found = answer.map_err(|reason| Unresolved { name: name.to_owned(), reason })?;
    for each in &mut found {
        each.set_port(address.numeric().port());
    }
    Ok(found)
}

/// The one numeric address that represents `address`: its lowest, so that the order of a name's records
/// makes no difference, and IPv4 comes first. A loopback address comes last, as no other machine reaches it.
pub async fn locate(address: &Address) -> Result<SocketAddr, Unresolved> {
    Ok(representative(resolve(address).await?).unwrap_or(address.numeric()))
}

fn representative(all: Vec<SocketAddr>) -> Option<SocketAddr> {
    all.into_iter().min_by_key(|it| (it.ip().is_loopback(), *it))
}

/// As [`locate`] for all of `addresses` at once, for a caller that may block.
pub fn locate_blocking(addresses: &[&Address]) -> io::Result<Vec<Result<SocketAddr, Unresolved>>> {
    if addresses.iter().all(|address| address.host_name().is_none()) {
        return Ok(addresses.iter().map(|address| Ok(address.numeric())).collect());
    }
    // The caller's thread may be inside a runtime, where no other can be started.
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        Ok(runtime.block_on(join_all(addresses.iter().copied().map(locate))))
    };
    std::thread::scope(|scope| {
        let outcome = std::thread::Builder::new().spawn_scoped(scope, work)?.join();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    fn at(last: u8) -> SocketAddr {
        ([127, 0, 0, last], 0).into()
    }

    #[tokio::test(start_paused = true)]
    async fn callers_give_up_on_a_stuck_lookup_and_its_late_answer_is_kept() {
        static LOOKUPS: AtomicUsize = AtomicUsize::new(0);
        static RELEASE: Barrier = Barrier::new(2);
        let resolver = Resolver::new(|_| {
            if LOOKUPS.fetch_add(1, Ordering::SeqCst) == 0 {
                RELEASE.wait();
            }
            Ok(vec![at(1)])
        });
        for _ in 0..3 {
            assert_eq!(resolver.resolve("a").await.unwrap_err(), "the resolver doesn't answer");
        }
        RELEASE.wait();
        let mut entry = resolver.entry("a").unwrap().subscribe();
        entry.wait_for(|it| !it.is_pending).await.unwrap();
        assert_eq!(LOOKUPS.load(Ordering::SeqCst), 1);
        assert_eq!(resolver.resolve("a").await, Ok(vec![at(1)]));
    }

    #[test]
    fn a_name_follows_its_records_and_outlasts_failed_lookups() {
        let mut entry = Entry::default();
        let mut after = |found| {
            entry.finish(found);
            entry.answer.clone().unwrap().ok()
        };
        let unspecified = ["0.0.0.0:0", "[::]:0", "[::ffff:0.0.0.0]:0"];
        assert_eq!(after(Ok(unspecified.map(|it| it.parse().unwrap()).into())), None);
        assert_eq!(after(Ok(vec![at(1), at(2), at(1)])), Some(vec![at(1), at(2)]));
        assert_eq!(after(Err(io::ErrorKind::TimedOut.into())), Some(vec![at(1), at(2)]));
        assert_eq!(after(Ok(vec![at(3)])), Some(vec![at(3)]));
    }

    #[test]
    fn a_loopback_address_represents_a_name_only_if_it_has_no_other() {
        let of = |all: &str| representative(all.split(' ').map(|it| it.parse().unwrap()).collect());
        assert_eq!(of("127.0.1.1:1 192.168.0.2:1 [2001:db8::1]:1"), of("192.168.0.2:1"));
        assert_eq!(of("[::1]:1 127.0.0.1:1"), of("127.0.0.1:1"));
    }
}
