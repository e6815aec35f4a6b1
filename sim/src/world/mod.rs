//! Hosts with clocks, disks and a network between them, all on one thread and in simulated time.
//!
//! A host runs one process at a time. The next event is taken from a queue, and the process that it
//! concerns runs until it has nothing to do, which takes no simulated time. Nothing here knows what
//! the processes are.

pub mod disk;
mod drive;
mod engine;
pub mod net;
mod process;
mod system;
mod trace;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, io};

use futures_util::future::{BoxFuture, LocalBoxFuture};
use tokio::sync::oneshot;
use weftfs_kvstore::NodeError;
use weftfs_kvstore::platform::{self, Acceptor, OrderedMap, Simulated, Simulator};

use self::process::Process;
pub use self::trace::{Detail, note, say};

/// A runtime doesn't tell when its next timer is due, so it is run this often.
const TIMER_STEP: Duration = Duration::from_millis(20);
const FIRST_DAY: Duration = Duration::from_secs(1_800_000_000);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host(pub u8);

impl Host {
    pub fn address(self) -> SocketAddr {
        (Ipv4Addr::new(10, 0, 0, self.0), 7000).into()
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "host-{}", self.0)
    }
}

/// Identifies one of the processes that a host has run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Incarnation {
    host: Host,
    number: u32,
}

impl Incarnation {
    /// A process that is killed while it runs goes on to its next wait, and must have no effect.
    fn is_over(self) -> bool {
        self.host.with(|it| it.starts != self.number || it.process.is_none())
    }
}

#[derive(Default)]
struct Machine {
    process: Option<Rc<Process>>,
    starts: u32,
    is_off: bool,
    pauses: u32,
    is_on_first_release: bool,
    clock_lead_micros: i64,
}

enum Event {
    Timers(Incarnation),
    Alarm(Incarnation, oneshot::Sender<()>),
    Net(net::Event),
}

/// Pending events, by time and then in the order in which they were added.
type Queue = BTreeMap<(Duration, u64), Event>;

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static CURRENT: Cell<Incarnation> = Cell::default();
    /// The pending events, and the number of events that were ever added.
    static EVENTS: RefCell<(Queue, u64)> = RefCell::default();
    static MACHINES: RefCell<BTreeMap<Host, Machine>> = RefCell::default();
    /// Killed processes wait here, as a runtime can't be dropped from inside another.
    static ENDED: RefCell<Vec<(Incarnation, Rc<Process>)>> = RefCell::default();
}

/// The simulated time since the run began.
pub fn now() -> Duration {
    NOW.get()
}

fn current() -> Incarnation {
    CURRENT.get()
}

fn schedule(after: Duration, event: Event) {
    EVENTS.with_borrow_mut(|(events, count)| {
        *count += 1;
        events.insert((now() + after, *count), event);
    });
}

/// Sleeps for exactly `length`, whereas `tokio`'s own sleep is up to [`TIMER_STEP`] late.
pub fn sleep(length: Duration) -> impl Future<Output = ()> + Send {
    let (alarm, rung) = oneshot::channel();
    schedule(length, Event::Alarm(current(), alarm));
    async { _ = rung.await }
}

/// Adds a task to the process that is running.
pub fn spawn(task: impl Future<Output = ()> + 'static) {
    let process = current().host.with(|it| it.process.clone());
    process.filter(|_| !current().is_over()).inspect(|it| it.spawn(Box::pin(task)));
}

impl Host {
    fn with<T>(self, change: impl FnOnce(&mut Machine) -> T) -> T {
        MACHINES.with_borrow_mut(|machines| change(machines.entry(self).or_default()))
    }

    pub fn is_running(self) -> bool {
        self.with(|it| it.process.is_some())
    }

    /// Starts a process, which ends when `main` does.
    pub fn start(self, main: impl Future<Output = ()> + 'static) {
        assert!(!self.is_running(), "{self} runs one process at a time");
        let process = Process::new();
        process.spawn(Box::pin(async move {
            main.await;
            self.kill();
        }));
        let number = self.with(|it| {
            (it.process, it.is_off, it.starts) = (Some(process.into()), false, it.starts + 1);
            it.starts
        });
        let phase = rand::random_range(Duration::ZERO..TIMER_STEP);
        schedule(phase, Event::Timers(Incarnation { host: self, number }));
    }

    /// Acts as `kill -9`: connections are closed, and what was written stays in the page cache.
    pub fn kill(self) {
        if let (number, Some(process)) = self.with(|it| (it.starts, it.process.take())) {
            disk::end_process(self);
            ENDED
                .with_borrow_mut(|ended| ended.push((Incarnation { host: self, number }, process)));
        }
    }

    /// Cuts the host's power: its connections fall silent, and unsynced writes are dropped or torn.
    pub fn cut_power(self) {
        self.with(|it| it.is_off = true);
        net::drop_connections(self);
        self.kill();
        disk::cut_power(self);
    }

    pub fn crash(self, loses_power: bool) {
        if loses_power { self.cut_power() } else { self.kill() }
    }

    /// Stops the process for `length`, as `SIGSTOP` does.
    pub async fn pause(self, length: Duration) {
        self.with(|it| it.pauses += 1);
        sleep(length).await;
        self.with(|it| it.pauses -= 1);
    }

    /// Whether its processes keep to the wire version and feature level of the first release.
    pub fn is_on_first_release(self) -> bool {
        self.with(|it| it.is_on_first_release)
    }

    /// Installs the first or the current release, which ends the host's process.
    pub fn install(self, first_release: bool) {
        self.kill();
        self.with(|it| it.is_on_first_release = first_release);
    }

    /// Sets how far the host's time of day is ahead. The monotonic clock is not moved.
    pub fn set_clock_lead(self, micros: i64) {
        self.with(|it| it.clock_lead_micros = micros);
    }
}

fn enter(incarnation: Incarnation) {
    CURRENT.set(incarnation);
    let lead = incarnation.host.with(|it| it.clock_lead_micros);
    let micros = ((FIRST_DAY + now()).as_micros() as u64).saturating_add_signed(lead);
    system::set_clocks(FIRST_DAY + now(), Duration::from_micros(micros));
}

fn step(event: Event) {
    let incarnation = match event {
        Event::Timers(incarnation) => {
            if !incarnation.is_over() {
                schedule(TIMER_STEP, Event::Timers(incarnation));
            }
            Some(incarnation)
        }
        Event::Alarm(incarnation, alarm) => alarm.send(()).ok().map(|()| incarnation),
        Event::Net(event) => net::handle(event),
    };
    if let Some(incarnation) = incarnation
        && let Some(process) = incarnation.host.with(|it| {
            it.process.clone().filter(|_| it.starts == incarnation.number && it.pauses == 0)
        })
    {
        enter(incarnation);
        process.run();
    }
    for (incarnation, process) in ENDED.take() {
        enter(incarnation);
        drop(process);
    }
}

struct Platform {
    checkpoint_bytes: usize,
}

impl Simulator for Platform {
    fn disk(&self) -> &dyn platform::Disk {
        &disk::Disks
    }

    fn engine(&self, path: &Path) -> Result<Box<dyn OrderedMap>, NodeError> {
        Ok(Box::new(engine::Engine::open(path)?))
    }

    fn disk_delay(&self) -> BoxFuture<'static, ()> {
        Box::pin(sleep(disk::delay(current().host)))
    }

    fn checkpoint_bytes(&self) -> usize {
        self.checkpoint_bytes
    }

    fn acts_as_first_release(&self) -> bool {
        current().host.is_on_first_release()
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'static, io::Result<Simulated>> {
        Box::pin(net::connect(address))
    }

    fn listen(&self, _: SocketAddr) -> io::Result<Box<dyn Acceptor>> {
        Ok(Box::new(net::listen()))
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        spawn(task);
    }
}

/// Takes over the thread's clocks and randomness. The thread must be new.
pub fn begin(seed: u64, detail: Detail) {
    system::seed(seed);
    enter(Incarnation::default());
    assert_eq!(SystemTime::now(), UNIX_EPOCH + FIRST_DAY, "the clock has not been replaced");
    trace::print(detail);
}

/// Runs `main` on host 0, and returns what it does with the hash of the trace. A process can do this
/// once, since `tokio` seeds a runtime with how many there have been.
pub fn run<T: 'static>(
    checkpoint_bytes: usize,
    main: impl Future<Output = T> + 'static,
) -> (T, blake3::Hash) {
    let is_first = platform::simulate(Box::leak(Box::new(Platform { checkpoint_bytes })));
    assert!(is_first, "each simulation needs a process of its own");
    let (sender, mut outcome) = oneshot::channel();
    Host(0).start(async { drop(sender.send(main.await)) });
    loop {
        let next = EVENTS.with_borrow_mut(|(events, _)| events.pop_first());
        let ((time, _), event) = next.expect("a process always has its timers");
        NOW.set(time);
        step(event);
        if let Ok(outcome) = outcome.try_recv() {
            // These are leaked, as their destructors would use thread-locals that may be gone.
            std::mem::forget((MACHINES.take(), EVENTS.take()));
            net::forget();
            return (outcome, trace::hash());
        }
    }
}
