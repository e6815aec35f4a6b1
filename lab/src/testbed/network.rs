//! A simulated network between machines that are all this one: a TCP relay for each ordered pair.
//!
//! It needs no privileges, and the processes behind it run unchanged. Bytes are held, never dropped
//! or reordered, so a *cut* (a network partition) looks as it does to TCP: silence, and after the
//! heal whatever is still wanted. One thread does all the relaying. It sleeps on `timerfd`s, as
//! tokio's timers round up to a millisecond, which is several times a LAN's delay.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::unix::pipe;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, mpsc, watch};
use weftfs_kvstore::NodeId;

use crate::error::{Error, Result};

const CHUNK_BYTES: usize = 256 << 10;
/// The most that is in flight in one direction of a connection, like TCP's window.
const WINDOW_BYTES: usize = 4 << 20;
/// The most chunks in flight, which bounds the queue when they are tiny.
const WINDOW_CHUNKS: usize = 16 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// How long bytes take from one machine to another, one way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delay {
    /// The minimum delay.
    pub base: Duration,
    /// The mean of the exponentially distributed time that is added to the minimum.
    pub jitter: Duration,
}

impl Delay {
    /// Machines in one building.
    pub const LAN: Self =
        Self { base: Duration::from_micros(250), jitter: Duration::from_micros(100) };
    /// Machines in neighbouring regions.
    pub const WAN: Self =
        Self { base: Duration::from_millis(15), jitter: Duration::from_millis(3) };

    fn draw(self, rng: &mut SmallRng) -> Duration {
        self.base + self.jitter.mul_f64(-(1.0 - rng.random::<f64>()).ln())
    }
}

#[derive(Default)]
struct Conditions {
    delay: Delay,
    /// The machines that are cut off from the rest.
    apart: BTreeSet<NodeId>,
}

/// The relays. Each node is a machine, and they stop when this is dropped.
pub struct Network {
    /// The address of each relay, by source and target.
    addresses: BTreeMap<(NodeId, NodeId), SocketAddr>,
    conditions: watch::Sender<Conditions>,
    runtime: Option<Runtime>,
}

impl Network {
    /// Starts the relays. `nodes` says where each node listens, and `seed` decides the jitter.
    pub fn start(nodes: &BTreeMap<NodeId, SocketAddr>, delay: Delay, seed: u64) -> Result<Self> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("network").enable_all().build();
        let runtime = runtime.map_err(Error::System)?;
        let conditions = watch::Sender::new(Conditions { delay, apart: BTreeSet::new() });
        let (mut addresses, mut rng) = (BTreeMap::new(), SmallRng::seed_from_u64(seed));
        for &from in nodes.keys() {
            for (&to, &target) in nodes {
                let mut address = target;
                if from != to {
                    let _within = runtime.enter();
                    let listener = listen().map_err(Error::System)?;
                    address = listener.local_addr().map_err(Error::System)?;
                    let link = Link { ends: [from, to], conditions: conditions.subscribe() };
                    runtime.spawn(link.serve(listener, target, SmallRng::from_rng(&mut rng)));
                }
                addresses.insert((from, to), address);
            }
        }
        Ok(Self { addresses, conditions, runtime: Some(runtime) })
    }

    /// Where a process on the machine of `from` reaches `to`. Its own node it reaches directly.
    pub fn address(&self, from: NodeId, to: NodeId) -> Option<SocketAddr> {
        self.addresses.get(&(from, to)).copied()
    }

    /// Sets the delay of the bytes that are sent from now on.
    pub fn set_delay(&self, delay: Delay) {
        self.conditions.send_modify(|conditions| conditions.delay = delay);
    }

    /// Silences every link between these machines and the others, in place of any earlier cut.
    pub fn cut(&self, apart: impl IntoIterator<Item = NodeId>) {
        self.conditions.send_modify(|conditions| conditions.apart = apart.into_iter().collect());
    }

    /// Ends the cut.
    pub fn heal(&self) {
        self.cut([]);
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn listen() -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

#[derive(Clone)]
struct Link {
    ends: [NodeId; 2],
    conditions: watch::Receiver<Conditions>,
}

impl Link {
    async fn serve(self, listener: TcpListener, target: SocketAddr, mut rng: SmallRng) {
        loop {
            let Ok((source, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let rngs = [(); 2].map(|()| SmallRng::from_rng(&mut rng));
            tokio::spawn(self.clone().relay(source, target, rngs));
        }
    }

    async fn until_connected(&self) -> io::Result<()> {
        let is_connected = |now: &Conditions| {
            now.apart.contains(&self.ends[0]) == now.apart.contains(&self.ends[1])
        };
        self.conditions.clone().wait_for(is_connected).await.map(drop).map_err(io::Error::other)
    }

    async fn relay(
        self,
        mut source: TcpStream,
        target: SocketAddr,
        [out, back]: [SmallRng; 2],
    ) -> io::Result<()> {
        // A caller that gives up during a cut leaves nothing behind, and its target never knows.
        let mut early = Vec::new();
        loop {
            tokio::select! {
                biased;
                connected = self.until_connected() => break connected?,
                read = source.read_buf(&mut early), if early.len() < CHUNK_BYTES => {
                    if read? == 0 {
                        return Ok(());
                    }
                }
            }
        }
        let mut target = TcpStream::connect(target).await?;
        source.set_nodelay(true)?;
        target.set_nodelay(true)?;
        let ((from_source, to_source), (from_target, to_target)) = (source.split(), target.split());
        let (out, back) = tokio::join!(
            self.carry(&early, from_source, to_target, out),
            self.carry(&[], from_target, to_source, back)
        );
        out.and(back)
    }

    /// Relays one direction. The end of the stream travels like its bytes, as an empty chunk.
    async fn carry(
        &self,
        early: &[u8],
        from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        mut rng: SmallRng,
    ) -> io::Result<()> {
        let (window, (send, mut in_flight)) =
            (Semaphore::new(WINDOW_BYTES), mpsc::channel(WINDOW_CHUNKS));
        let take = async {
            let (mut from, mut buffer) = (early.chain(from), Vec::with_capacity(CHUNK_BYTES));
            loop {
                buffer.clear();
                let len = from.read_buf(&mut buffer).await.unwrap_or(0);
                let room = window.acquire_many(len as u32).await.map_err(io::Error::other)?;
                let due = Instant::now() + self.conditions.borrow().delay.draw(&mut rng);
                if send.send((due, buffer.clone(), room)).await.is_err() || len == 0 {
                    return io::Result::Ok(());
                }
            }
        };
        let deliver = async {
            let mut alarm = Alarm::new()?;
            while let Some((due, chunk, _room)) = in_flight.recv().await {
                alarm.sleep_until(due).await?;
                self.until_connected().await?;
                if chunk.is_empty() {
                    break;
                }
                to.write_all(&chunk).await?;
            }
            to.shutdown().await
        };
        tokio::try_join!(take, deliver).map(drop)
    }
}

/// A timer as fine as the kernel's. To tokio it is a pipe, with something to read once it has rung.
struct Alarm(pipe::Receiver);

impl Alarm {
    fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        pipe::Receiver::from_owned_fd_unchecked(timer).map(Self)
    }

    async fn sleep_until(&mut self, due: Instant) -> io::Result<()> {
        if let Some(left) = due.checked_duration_since(Instant::now()).filter(|it| !it.is_zero()) {
            let it_value = left.try_into().map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
            self.0.read_u64().await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpListener, TcpStream};

    use super::*;

    /// Three machines, of which the second echoes.
    fn echo(delay: Delay) -> Network {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let nodes = (1..=3).map(|id| (NodeId(id), listener.local_addr().unwrap())).collect();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                std::thread::spawn(move || io::copy(&mut &stream, &mut &stream));
            }
        });
        Network::start(&nodes, delay, 1).unwrap()
    }

    fn dial(network: &Network, from: u32) -> TcpStream {
        TcpStream::connect(network.address(NodeId(from), NodeId(2)).unwrap()).unwrap()
    }

    fn hear(mut stream: &TcpStream, timeout_ms: u64) -> Option<u8> {
        stream.set_read_timeout(Some(Duration::from_millis(timeout_ms))).unwrap();
        let mut byte = [0];
        stream.read_exact(&mut byte).ok().map(|()| byte[0])
    }

    #[test]
    fn a_round_trip_takes_at_least_two_delays() {
        let base = Duration::from_millis(30);
        let network = echo(Delay { base, jitter: Duration::ZERO });
        let (mut stream, start) = (dial(&network, 1), Instant::now());
        stream.write_all(&[7]).unwrap();
        assert_eq!(hear(&stream, 60_000), Some(7));
        assert!(start.elapsed() >= 2 * base);
    }

    #[test]
    fn more_than_a_window_arrives_whole_and_in_order_through_jitter_and_a_cut() {
        let network = echo(Delay { base: Duration::ZERO, jitter: Duration::from_millis(2) });
        let (stream, mut sent, mut heard) = (dial(&network, 1), vec![0; 3 * WINDOW_BYTES], vec![]);
        rand::fill(&mut sent[..]);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (&stream).write_all(&sent).unwrap();
                stream.shutdown(Shutdown::Write).unwrap();
            });
            (&stream).take(1000).read_to_end(&mut heard).unwrap();
            network.cut([NodeId(1)]);
            std::thread::sleep(Duration::from_millis(100));
            network.heal();
            (&stream).read_to_end(&mut heard).unwrap();
        });
        assert!(heard == sent);
    }

    #[test]
    fn a_cut_silences_old_and_new_connections_across_it_and_no_others() {
        let network = echo(Delay::LAN);
        let mut old = dial(&network, 1);
        old.write_all(&[1]).unwrap();
        assert_eq!(hear(&old, 60_000), Some(1));
        network.cut([NodeId(1)]);
        let (new, beside) = (dial(&network, 1), dial(&network, 3));
        [&old, &new, &beside].iter_mut().for_each(|stream| stream.write_all(&[2]).unwrap());
        assert_eq!(hear(&beside, 60_000), Some(2));
        assert_eq!([hear(&old, 100), hear(&new, 100)], [None; 2]);
        network.heal();
        assert_eq!([hear(&old, 60_000), hear(&new, 60_000)], [Some(2); 2]);
    }
}
