//! Connections that behave as TCP does over a bad network.
//!
//! A packet that is lost or meets a cut is sent again after a doubling pause, and holds up those behind
//! it. So a client's requests are late, repeated and out of order only across its connections. The
//! nodes' own protocols claim more, and frames between nodes are also dropped, doubled and postponed.
//! A cut stops the data of one direction. Buffers have no limit but what one run sends.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use rand::{random_bool, random_range};
use tokio::io::ReadBuf;
use weftfs_kvstore::net::Service;
use weftfs_kvstore::platform::{Acceptor, Simulated, Socket};

use super::trace::note_detail;
use super::{Host, Incarnation, current, now, sleep};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const CONNECT_RETRY: Duration = Duration::from_secs(1);
/// How long the product's keepalive takes to end a connection whose other end has vanished.
const KEEPALIVE: Duration = Duration::from_secs(22);
/// The offset of the service in a caller's first message.
const SERVICE_AT: usize = 6;
const HANDSHAKE_WRITES: u32 = 2;

/// The state of the network, which faults change.
#[derive(Default)]
pub struct Conditions {
    /// A packet takes between this and twice this.
    pub latency: Duration,
    /// Hosts whose packets take up to this much longer.
    pub slow: BTreeMap<Host, Duration>,
    /// For each sender and receiver, how many faults stop their packets.
    pub cuts: BTreeMap<(Host, Host), i32>,
    /// The chance that a packet is lost.
    pub loss: f64,
    /// The chance that a frame between nodes is dropped, and likewise doubled or postponed.
    pub disorder: f64,
}

impl Conditions {
    fn delay(&self, hosts: [Host; 2]) -> Duration {
        let extra: Duration = hosts.iter().filter_map(|host| self.slow.get(host)).sum();
        self.latency + random_range(Duration::ZERO..=self.latency + extra)
    }

    fn passes(&self, from: Host, to: Host) -> bool {
        self.cuts.get(&(from, to)).is_none_or(|cuts| *cuts == 0)
            && !to.with(|it| it.is_off)
            && (self.loss == 0.0 || !random_bool(self.loss))
    }
}

pub(super) enum Event {
    /// The first packet of an end's queue arrives, or is lost.
    Arrival(usize),
    Postponed(usize, Bytes),
    Reset(usize),
}

/// One end of a connection. The two ends have indexes that differ in the last bit.
#[derive(Default)]
struct End {
    owner: Incarnation,
    received: VecDeque<Bytes>,
    reader: Option<Waker>,
    has_failed: bool,
    is_closed: bool,
    /// The packets in flight, each with when it is due. An empty one means the end of the stream.
    queue: VecDeque<(Duration, Bytes)>,
    retries: u32,
    drops_unsent: bool,
    limit: Option<Duration>,
    writes: u32,
    is_between_nodes: bool,
}

struct Listener {
    owner: Incarnation,
    waiting: VecDeque<usize>,
    acceptor: Option<Waker>,
}

#[derive(Default)]
struct Network {
    conditions: Conditions,
    ends: Vec<End>,
    listeners: BTreeMap<Host, Listener>,
}

thread_local! {
    static NETWORK: RefCell<Network> = RefCell::default();
}

pub fn conditions<T>(change: impl FnOnce(&mut Conditions) -> T) -> T {
    NETWORK.with_borrow_mut(|network| change(&mut network.conditions))
}

fn schedule(after: Duration, event: Event) {
    super::schedule(after, super::Event::Net(event));
}

impl Network {
    fn hosts(&self, end: usize) -> [Host; 2] {
        [end, end ^ 1].map(|end| self.ends[end].owner.host)
    }

    fn send(&mut self, end: usize, packet: Bytes) {
        let delay = self.conditions.delay(self.hosts(end));
        if self.ends[end].queue.is_empty() {
            schedule(delay, Event::Arrival(end));
        }
        self.ends[end].queue.push_back((now() + delay, packet));
    }

    /// Ends a connection at one end, without a word to the other.
    fn abandon(&mut self, end: usize) {
        self.ends[end].queue.clear();
        self.ends[end].has_failed = true;
        schedule(KEEPALIVE, Event::Reset(end ^ 1));
    }

    fn reset_peer(&mut self, end: usize) {
        let [from, to] = self.hosts(end);
        if self.conditions.passes(from, to) {
            schedule(self.conditions.delay([from, to]), Event::Reset(end ^ 1));
        }
    }

    /// Delivers or loses the first packet in flight. Returns the end whose reader should be woken.
    fn arrive(&mut self, end: usize) -> Option<usize> {
        let ([from, to], (due, _)) = (self.hosts(end), self.ends[end].queue.front()?);
        if !self.conditions.passes(from, to) {
            if self.ends[end].limit.is_some_and(|limit| now() > *due + limit) {
                self.abandon(end);
                return Some(end);
            }
            schedule(FIRST_RETRY * (1 << self.ends[end].retries.min(9)), Event::Arrival(end));
            self.ends[end].retries += 1;
            return None;
        }
        let (_, packet) = self.ends[end].queue.pop_front()?;
        self.ends[end].retries = 0;
        if let Some((due, _)) = self.ends[end].queue.front() {
            schedule(due.saturating_sub(now()), Event::Arrival(end));
        }
        // A frame begins with its checksum.
        let (len, head) = (packet.len(), &packet[..packet.len().min(20)]);
        note_detail(head, format_args!("{from} to {to}, connection {}: {len} bytes", end / 2));
        if self.ends[end ^ 1].is_closed || self.ends[end ^ 1].has_failed {
            self.reset_peer(end ^ 1);
            return None;
        }
        self.ends[end ^ 1].received.push_back(packet);
        Some(end ^ 1)
    }

    fn close(&mut self, end: usize) {
        let closing = &mut self.ends[end];
        (closing.is_closed, closing.received) = (true, VecDeque::new());
        match (closing.has_failed, closing.drops_unsent) {
            (true, _) => {}
            (false, true) => {
                self.abandon(end);
                self.reset_peer(end);
            }
            (false, false) => self.send(end, Bytes::new()),
        }
    }
}

/// Handles an event, and returns the process that should run.
pub(super) fn handle(event: Event) -> Option<Incarnation> {
    let (owner, reader) = NETWORK.with_borrow_mut(|network| {
        let end = match event {
            Event::Arrival(end) => network.arrive(end)?,
            Event::Postponed(end, frame) => {
                if !network.ends[end].is_closed && !network.ends[end].has_failed {
                    network.send(end, frame);
                }
                return None;
            }
            Event::Reset(end) => {
                network.ends[end].queue.clear();
                network.ends[end].has_failed = true;
                end
            }
        };
        Some((network.ends[end].owner, network.ends[end].reader.take()?))
    })?;
    reader.wake();
    Some(owner)
}

pub(super) fn drop_connections(host: Host) {
    NETWORK.with_borrow_mut(|network| {
        for end in 0..network.ends.len() {
            if network.ends[end].owner.host == host && !network.ends[end].has_failed {
                network.abandon(end);
            }
        }
    });
}

pub(super) fn forget() {
    std::mem::forget(NETWORK.take());
}

pub(super) async fn connect(address: SocketAddr) -> io::Result<Simulated> {
    let IpAddr::V4(ip) = address.ip() else { return Err(ErrorKind::HostUnreachable.into()) };
    let (me, to) = (current(), Host(ip.octets()[3]));
    sleep(conditions(|it| 2 * it.delay([me.host, to]))).await;
    while me.is_over() || !conditions(|it| it.passes(me.host, to) && it.passes(to, me.host)) {
        sleep(CONNECT_RETRY).await;
    }
    let (end, acceptor) = NETWORK.with_borrow_mut(|Network { ends, listeners, .. }| {
        let listener = listeners.get_mut(&to).ok_or(ErrorKind::ConnectionRefused)?;
        ends.extend([me, listener.owner].map(|owner| End { owner, ..End::default() }));
        listener.waiting.push_back(ends.len() - 1);
        io::Result::Ok((ends.len() - 2, listener.acceptor.take()))
    })?;
    acceptor.inspect(|it| it.wake_by_ref());
    Ok(Simulated(Arc::new(Handle(end))))
}

/// How many connections the host has ever had.
pub fn connections(host: Host) -> u64 {
    NETWORK.with_borrow(|it| it.ends.iter().filter(|end| end.owner.host == host).count() as u64)
}

pub(super) struct Listening(Host);

pub(super) fn listen() -> Listening {
    let listener = Listener { owner: current(), waiting: VecDeque::new(), acceptor: None };
    NETWORK.with_borrow_mut(|network| network.listeners.insert(current().host, listener));
    Listening(current().host)
}

impl Acceptor for Listening {
    fn poll_accept(&self, context: &mut Context<'_>) -> Poll<(Simulated, SocketAddr)> {
        NETWORK.with_borrow_mut(|network| {
            let listener = network.listeners.get_mut(&self.0).expect("it lives as long as this");
            let Some(end) = listener.waiting.pop_front() else {
                listener.acceptor = Some(context.waker().clone());
                return Poll::Pending;
            };
            Poll::Ready((Simulated(Arc::new(Handle(end))), network.hosts(end)[1].address()))
        })
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let listener = NETWORK.with_borrow_mut(|network| network.listeners.remove(&self.0));
        listener.into_iter().flat_map(|it| it.waiting).for_each(|end| drop(Handle(end)));
    }
}

struct Handle(usize);

impl Handle {
    fn with<T>(&self, change: impl FnOnce(&mut End) -> T) -> T {
        NETWORK.with_borrow_mut(|network| change(&mut network.ends[self.0]))
    }
}

impl Socket for Handle {
    fn poll_read(&self, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.with(|end| match end.received.front_mut() {
            Some(packet) => {
                let len = packet.len().min(into.remaining());
                into.put_slice(&packet[..len]);
                packet.advance(len);
                end.received.pop_front_if(|packet| len > 0 && packet.is_empty());
                Poll::Ready(Ok(()))
            }
            None if end.has_failed => Poll::Ready(Err(ErrorKind::ConnectionReset.into())),
            None => {
                end.reader = Some(context.waker().clone());
                Poll::Pending
            }
        })
    }

    fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let packet = Bytes::from(parts.iter().map(|part| &part[..]).collect::<Vec<_>>().concat());
        NETWORK.with_borrow_mut(|network| {
            let (end, len) = (&mut network.ends[self.0], packet.len());
            if end.has_failed || end.owner.is_over() {
                return Err(ErrorKind::BrokenPipe.into());
            }
            end.writes += 1;
            if end.writes == 1 && self.0.is_multiple_of(2) {
                end.is_between_nodes = packet.get(SERVICE_AT) == Some(&(Service::Peer as u8));
            }
            let disorder = network.conditions.disorder;
            if end.is_between_nodes && end.writes > HANDSHAKE_WRITES && disorder > 0.0 {
                if random_bool(2.0 * disorder) {
                    let delay = Duration::from_millis(1 << random_range(0..12));
                    schedule(delay, Event::Postponed(self.0, packet.clone()));
                    if random_bool(0.5) {
                        return Ok(len);
                    }
                } else if random_bool(disorder) {
                    return Ok(len);
                }
            }
            network.send(self.0, packet);
            Ok(len)
        })
    }

    fn drop_unsent_at_close(&self) {
        self.with(|end| end.drops_unsent = true);
    }

    fn limit_unacknowledged(&self, limit: Duration) {
        self.with(|end| end.limit = Some(limit));
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        NETWORK.with_borrow_mut(|network| network.close(self.0));
        drop(self.with(|end| end.reader.take()));
    }
}
