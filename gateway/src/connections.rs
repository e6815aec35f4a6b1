//! The accept loop of an HTTP server, which closes slow connections to make room for others.
//!
//! A server has a fixed number of *slots*, one for each connection, and of *buffers*, one for each
//! large body in transit. When one is needed and none is free, the server picks the client address
//! that holds the most, and closes its connection with the greatest lag. A connection's *lag* is
//! the time since its last request began, minus the time that the bytes it has transferred would
//! take at the minimum rate. So a client that is idle, has sent half a request, trickles a body or
//! doesn't read its response keeps its place only while nobody else needs it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use axum::response::Response;
use hyper::Request;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tracing::{Instrument, Span, debug_span, field};
use weftfs_kv_client::net::{Duplex, Https};

/// The timeout of a TLS handshake, a request's head, the next part of its body, and a client that
/// stops reading a response.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
const BUFFERS: usize = 64;
const MIN_BYTES_PER_SECOND: f64 = (64 << 10) as f64;
/// A transfer that lags by less than this keeps its buffer, and others wait for it.
const TOLERATED_LAG: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    AwaitsCaller,
    Queued,
    Served,
}

struct State {
    /// The connection's lag is the time since this instant.
    on_time_at: Instant,
    phase: Phase,
    buffers: usize,
    is_closing: bool,
}

/// One client connection. Each request has an `Arc` of it among its extensions.
pub struct Connection {
    from: IpAddr,
    state: Mutex<State>,
    close: Notify,
    table: Arc<Table>,
}

struct Table {
    open: Mutex<Vec<Weak<Connection>>>,
    buffers: Arc<Semaphore>,
    /// Only the first in line for a buffer looks for a connection to close.
    buffer_queue: tokio::sync::Mutex<()>,
}

/// The right to hold one large body in memory.
pub struct Buffer {
    connection: Arc<Connection>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.connection.state.lock().buffers -= 1;
    }
}

impl Connection {
    fn reset_lag(&self) {
        self.state.lock().on_time_at = Instant::now();
    }

    /// Notes that `bytes` of a body have been received or sent.
    pub fn transferred(&self, bytes: usize) {
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND);
        let mut state = self.state.lock();
        state.on_time_at = (state.on_time_at + earned).min(Instant::now());
    }

    /// Waits for a resource of the server's. The connection keeps its buffer meanwhile.
    pub async fn queue<T>(&self, wait: impl Future<Output = T>) -> T {
        self.during(Phase::Queued, wait).await
    }

    /// Runs `work`, during which the connection is not closed to make room. Callers must keep the
    /// number of such connections far below the number of slots.
    pub async fn serve<T>(&self, work: impl Future<Output = T>) -> T {
        self.during(Phase::Served, work).await
    }

    async fn during<T>(&self, phase: Phase, work: impl Future<Output = T>) -> T {
        struct End<'a>(&'a Connection);
        impl Drop for End<'_> {
            fn drop(&mut self) {
                self.0.reset_lag();
                self.0.state.lock().phase = Phase::AwaitsCaller;
            }
        }
        self.state.lock().phase = phase;
        let _end = End(self);
        work.await
    }

    fn hold(self: &Arc<Self>, permit: Option<OwnedSemaphorePermit>) -> Buffer {
        self.reset_lag();
        self.state.lock().buffers += 1;
        Buffer { connection: self.clone(), _permit: permit }
    }

    pub fn try_buffer(self: &Arc<Self>) -> Option<Buffer> {
        Some(self.hold(Some(self.table.buffers.clone().try_acquire_owned().ok()?)))
    }

    pub async fn wait_for_buffer(self: &Arc<Self>) -> Buffer {
        let _first = self.table.buffer_queue.lock().await;
        let is_slow = |it: &State| {
            it.buffers > 0
                && it.phase == Phase::AwaitsCaller
                && it.on_time_at.elapsed() > TOLERATED_LAG
        };
        self.hold(self.table.acquire(&self.table.buffers, is_slow).await)
    }
}

impl Table {
    fn new() -> Arc<Self> {
        let buffers = Arc::new(Semaphore::new(BUFFERS));
        Arc::new(Self { open: Mutex::default(), buffers, buffer_queue: Default::default() })
    }

    fn add(self: &Arc<Self>, from: IpAddr) -> Arc<Connection> {
        let state = State {
            on_time_at: Instant::now(),
            phase: Phase::AwaitsCaller,
            buffers: 0,
            is_closing: false,
        };
        let (state, close, table) = (Mutex::new(state), Notify::new(), self.clone());
        let connection = Arc::new(Connection { from, state, close, table });
        let mut open = self.open.lock();
        open.retain(|it| it.strong_count() > 0);
        open.push(Arc::downgrade(&connection));
        connection
    }

    /// Closes one of the connections that `may_close` allows, if there is any.
    fn close_slowest(&self, may_close: impl Fn(&State) -> bool) {
        let candidate = |connection: &Weak<Connection>| {
            let connection = connection.upgrade()?;
            let state = connection.state.lock();
            let lag = state.on_time_at.elapsed();
            (state.phase != Phase::Served && !state.is_closing && may_close(&state))
                .then(|| (lag, connection.clone()))
        };
        let candidates: Vec<_> = self.open.lock().iter().filter_map(candidate).collect();
        let mut counts = HashMap::<IpAddr, usize>::new();
        candidates.iter().for_each(|(_, it)| *counts.entry(it.from).or_default() += 1);
        if let Some((_, slowest)) =
            candidates.iter().max_by_key(|(lag, it)| (counts[&it.from], lag))
        {
            slowest.state.lock().is_closing = true;
            slowest.close.notify_one();
        }
    }

    async fn acquire(
        &self,
        pool: &Arc<Semaphore>,
        may_close: impl Fn(&State) -> bool,
    ) -> Option<OwnedSemaphorePermit> {
        if let Ok(permit) = pool.clone().try_acquire_owned() {
            return Some(permit);
        }
        let mut freed = pin!(pool.clone().acquire_owned());
        loop {
            self.close_slowest(&may_close);
            if let Ok(permit) = timeout(RETRY_PAUSE, &mut freed).await {
                return permit.ok();
            }
        }
    }
}

/// Serves `routes` on up to `limit` connections, or half the process's limit of open files.
pub async fn listen(socket: TcpListener, limit: usize, https: Option<Https>, routes: Router) {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let slots = Arc::new(Semaphore::new((files / 2).min(limit as u64) as usize));
    let table = Table::new();
    loop {
        let Ok((stream, from)) = socket.accept().await else {
            // The process may be out of file descriptors.
            table.close_slowest(|_| true);
            sleep(RETRY_PAUSE).await;
            continue;
        };
        let slot = table.acquire(&slots, |_| true).await;
        let connection = table.add(from.ip());
        let served = serve_connection(stream, connection.clone(), https.clone(), routes.clone());
        tokio::spawn(async move {
            let _slot = slot;
            tokio::select! {
                biased;
                () = connection.close.notified() => {}
                _ = served => {}
            }
        });
    }
}

async fn serve_connection(
    stream: TcpStream,
    connection: Arc<Connection>,
    https: Option<Https>,
    routes: Router,
) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    rustix::net::sockopt::set_tcp_user_timeout(&stream, STALL_TIMEOUT.as_millis() as u32).ok()?;
    let stream: Box<dyn Duplex> = match https {
        Some(https) => timeout(STALL_TIMEOUT, https.accept(stream)).await.ok()?.ok()?,
        None => Box::new(stream),
    };
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(move |mut request: Request<_>| {
        connection.reset_lag();
        request.extensions_mut().insert(connection.clone());
        // The span leaves out the query and the headers, so it never holds a token.
        let (method, path, from) = (request.method(), request.uri().path(), connection.from);
        let span = debug_span!("http", %method, path, %from, status = field::Empty);
        let call = routes.call(request);
        let record = |it: &Response| _ = Span::current().record("status", it.status().as_u16());
        async move { call.await.inspect(record) }.instrument(span)
    });
    let mut builder = http1::Builder::new();
    // Without `writev`, hyper may copy a response and so free its buffer before it is sent.
    builder.timer(TokioTimer::new()).header_read_timeout(STALL_TIMEOUT).writev(true);
    builder.serve_connection(TokioIo::new(stream), service).await.ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes a connection for each pair of an address's last byte and a lag in seconds.
    fn connections<const N: usize>(all: [(u8, u64); N]) -> (Arc<Table>, [Arc<Connection>; N]) {
        let table = Table::new();
        let add = |(host, lag)| {
            let connection = table.add([10, 0, 0, host].into());
            connection.state.lock().on_time_at -= Duration::from_secs(lag);
            connection
        };
        (table.clone(), all.map(add))
    }

    fn closing<const N: usize>(all: &[Arc<Connection>; N]) -> [bool; N] {
        all.each_ref().map(|it| it.state.lock().is_closing)
    }

    #[test]
    fn the_address_with_the_most_connections_loses_its_slowest() {
        let (table, all) = connections([(1, 9), (2, 1), (2, 5), (2, 3)]);
        table.close_slowest(|_| true);
        assert_eq!(closing(&all), [false, false, true, false]);
    }

    #[test]
    fn a_trickle_lags_and_a_steady_transfer_does_not() {
        let (table, all) = connections([(1, 9), (1, 5)]);
        all[0].transferred(1 << 20);
        (0..100).for_each(|_| all[1].transferred(1));
        table.close_slowest(|_| true);
        assert_eq!(closing(&all), [false, true]);
    }

    #[tokio::test]
    async fn a_connection_is_kept_while_it_is_served() {
        let (table, all) = connections([(1, 9), (1, 1)]);
        all[0].serve(async { (0..2).for_each(|_| table.close_slowest(|_| true)) }).await;
        assert_eq!(closing(&all), [false, true]);
    }
}
