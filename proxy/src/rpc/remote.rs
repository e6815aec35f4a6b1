//! A proxy that runs on a node, seen from the mount.
//!
//! Sessions and locks live with the connection. When it breaks, open files are lost, and the next
//! call starts afresh with the first node that answers. A silent node is left only if another
//! answers. In an outage of all, calls fail and the connection stays.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_ok;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{RwLock, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use weftfs_kv_client::net::{Caller, Dialed, NetError, Service, locate, negotiate};
use weftfs_kv_client::{Address, ClusterFile};

use super::{Call, Effect};
use crate::error::{NODE_HAS_NO_TIMER, NODE_LACKS_CALL, Result};
use crate::format::from_bytes;
use crate::{CommitAfter, Error, OpenMode, Opened, Options, Position};

const PING_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
pub(crate) const LONGEST_TIMEOUT: Duration = Duration::from_hours(24 * 365);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// The first wire version whose proxy has a commit timer, and the calls from `read_pages` on.
pub(super) const TIMER_WIRE: u16 = 5;
/// An older node can't be told to end a wait for a lock, so each of its waits is this short.
const UNQUEUED_WAIT: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// The first on a connection, and only that.
    Attach {
        volume: String,
        options: Options,
    },
    Ping,
    Call(Call),
    /// In the place of `Attach`, which stands for the default. Since wire version 5.
    AttachWithTimer {
        volume: String,
        options: Options,
        commit_after: CommitAfter,
    },
}

impl Request {
    /// The first request to a node that speaks `wire`.
    fn attach(volume: String, options: Options, wire: u16) -> Result<Self> {
        match (options.commit_after, wire >= TIMER_WIRE) {
            (CommitAfter::Default, _) | (CommitAfter::Close, false) => {
                Ok(Self::Attach { volume, options })
            }
            (commit_after, true) => Ok(Self::AttachWithTimer { volume, options, commit_after }),
            (_, false) => Err(Error::Cluster(NODE_HAS_NO_TIMER.to_owned())),
        }
    }

    /// `call` as a node that speaks `wire` knows it, if it does.
    fn call(call: Call, wire: u16) -> Option<Self> {
        Some(Self::Call(match call {
            call if wire >= TIMER_WIRE => call,
            Call::read_pages { handle, offset, len } => Call::read { handle, offset, len },
            Call::write_pages { handle, offset, data } => {
                Call::write { handle, position: Position::At(offset), data, unprivileged: false }
            }
            Call::open { ino, mode: OpenMode::Append } => Call::open { ino, mode: OpenMode::Write },
            Call::open { ino, mode: OpenMode::Execute } => Call::open { ino, mode: OpenMode::Read },
            Call::follow { .. }
            | Call::rename_with_whiteout { .. }
            | Call::flags { .. }
            | Call::set_flags { .. } => return None,
            Call::wait_lock { handle, lock, .. } => {
                Call::set_lock { handle, lock, wait: UNQUEUED_WAIT }
            }
            // There is no place to give up, and a ping has the same empty answer.
            Call::end_lock_wait { .. } => return Some(Self::Ping),
            call => call,
        }))
    }
}

pub(crate) type Answer = Result<Bytes>;
type NetResult<T> = std::result::Result<T, NetError>;

struct Connection {
    caller: Caller<Answer>,
    wire: u16,
    is_silent: watch::Sender<bool>,
    /// Each call holds it for reading, and a silence for writing. So no call that follows a silence
    /// overtakes one that was given up in it.
    order: RwLock<()>,
}

impl Connection {
    /// Fails if the node is silent at `deadline` or later. The call may then still be carried out.
    async fn call(self: Arc<Self>, call: Call, deadline: Instant) -> NetResult<Answer> {
        let opens = call.effect() == Effect::Opens;
        let closes = matches!(call, Call::flush { .. } | Call::release { .. });
        let Some(request) = Request::call(call, self.wire) else {
            return Ok(Err(Error::Cluster(NODE_LACKS_CALL.to_owned())));
        };
        let (this, is_sent) = (self.clone(), Arc::new(AtomicBool::new(false)));
        let sending = is_sent.clone();
        let mut exchange = Box::pin(async move {
            let _turn = this.order.read().await;
            sending.store(true, Ordering::Relaxed);
            this.send(&request).await
        });
        let silence = async {
            sleep_until(deadline).await;
            let _ = self.is_silent.subscribe().wait_for(|it| *it).await;
        };
        tokio::select! {
            biased;
            answer = &mut exchange => return answer,
            () = silence => {}
        }
        // The node must be left with no handle that the caller doesn't have.
        if closes || is_sent.load(Ordering::Relaxed) {
            tokio::spawn(async move {
                if let Ok(Ok(answer)) = exchange.await
                    && let Some(Opened { handle, .. }) = from_bytes(&answer).filter(|_| opens)
                {
                    let _ = self.send(&Request::Call(Call::release { handle })).await;
                }
            });
        }
        Err(NetError::Silent)
    }

    /// Keeps new calls back until the silence is over and all earlier ones are answered.
    async fn hold_calls(self: Arc<Self>) {
        let _alone = self.order.write().await;
        let _ = self.is_silent.subscribe().wait_for(|it| !it).await;
    }

    async fn send(&self, request: &Request) -> NetResult<Answer> {
        Ok(self.caller.call(request, Bytes::new()).await?.0)
    }
}

pub(crate) struct Remote {
    cluster: ClusterFile,
    preferred: Address,
    volume: String,
    options: Options,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Held to connect, and counts the tries since that last succeeded. A call may run out of time on
    /// one silent node, and the next must not begin with that one again.
    connecting: tokio::sync::Mutex<usize>,
}

impl Remote {
    pub async fn connect(
        address: Address,
        cluster: &ClusterFile,
        volume: &str,
        options: Options,
    ) -> Result<Self> {
        let remote = Self {
            cluster: cluster.clone(),
            preferred: address.clone(),
            volume: volume.to_owned(),
            options,
            connection: Mutex::default(),
            connecting: Default::default(),
        };
        remote.attach(&address).await?;
        Ok(remote)
    }

    async fn attach(&self, address: &Address) -> Result<Arc<Connection>> {
        let numeric = locate(address).await.map_err(weftfs_kv_client::Error::from)?;
        let unreachable = |error| match error {
            NetError::Credential => weftfs_kv_client::Error::Credential(numeric).into(),
            _ => Error::Cluster(format!(
                "no proxy answers at {address} ({error}); give the address of a running node"
            )),
        };
        let Dialed { stream, address: reached, wire, .. } =
            negotiate(address, None, &self.cluster, Service::Guest).await.map_err(unreachable)?;
        let request = Request::attach(self.volume.clone(), self.options, wire)?;
        if wire < TIMER_WIRE && self.options.commit_after == CommitAfter::Default {
            tracing::warn!("the node at {address} is too old to commit open files by itself");
        }
        let (is_silent, order) = Default::default();
        let connection =
            Arc::new(Connection { caller: Caller::new(stream), wire, is_silent, order });
        let silence = self.options.timeout.clamp(PING_PAUSE, LONGEST_SILENCE);
        tokio::spawn(ping(Arc::downgrade(&connection), (reached, self.cluster.clone()), silence));
        let mut is_silent = connection.is_silent.subscribe();
        let answer = tokio::select! {
            biased;
            answer = connection.send(&request) => answer,
            _ = is_silent.wait_for(|it| *it) => Err(NetError::Silent),
        };
        answer.inspect_err(|it| connection.caller.close(it.clone())).map_err(unreachable)??;
        *self.connection.lock() = Some(connection.clone());
        Ok(connection)
    }

    fn open_connection(&self) -> Option<Arc<Connection>> {
        self.connection.lock().clone().filter(|connection| connection.caller.is_open())
    }

    async fn reconnect(&self) -> Result<Arc<Connection>> {
        let mut tries = self.connecting.lock().await;
        if let Some(connection) = self.open_connection() {
            return Ok(connection);
        }
        let others =
            self.cluster.addresses().values().filter(|address| **address != self.preferred);
        let addresses: Vec<_> = [&self.preferred].into_iter().chain(others).collect();
        loop {
            let address = addresses[*tries % addresses.len()];
            *tries += 1;
            match self.attach(address).await {
                Ok(connection) => {
                    *tries = 0;
                    return Ok(connection);
                }
                Err(error) => tracing::debug!("{error}"),
            }
            if tries.is_multiple_of(addresses.len()) {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    pub async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T> {
        let deadline = Instant::now() + self.options.timeout.min(LONGEST_TIMEOUT);
        let failed = |why: &str| Error::Cluster(format!("{why}; check that the nodes are running"));
        loop {
            let connection = match self.open_connection() {
                Some(connection) => connection,
                None => timeout_at(deadline, self.reconnect())
                    .await
                    .map_err(|_| failed("no proxy answers"))??,
            };
            match connection.call(call.clone(), deadline).await {
                Ok(answer) => {
                    return from_bytes(&answer?)
                        .ok_or_else(|| failed("the proxy's answer is malformed"));
                }
                Err(_) if call.effect() == Effect::Repeatable && Instant::now() < deadline => {}
                Err(error) => return Err(failed(&format!("lost the proxy ({error})"))),
            }
        }
    }
}

/// Notes when the node is frozen or cut off, and ends the connection if there is another to go to.
async fn ping(connection: Weak<Connection>, node: (SocketAddr, ClusterFile), silence: Duration) {
    loop {
        sleep(PING_PAUSE).await;
        let Some(connection) = connection.upgrade() else { return };
        let due = Instant::now() + silence;
        let find_another = async {
            sleep(PING_PAUSE).await;
            while !another_answers(node.0, &node.1).await {
                sleep(PING_PAUSE).await;
            }
            // After an outage of all nodes, this one may come back a moment later.
            sleep_until(due.max(Instant::now() + PING_PAUSE)).await;
        };
        let note_silence = async {
            sleep_until(due).await;
            connection.is_silent.send_replace(true);
            tokio::spawn(connection.clone().hold_calls());
            std::future::pending().await
        };
        let pong = tokio::select! {
            biased;
            pong = connection.send(&Request::Ping) => pong.map(drop),
            () = find_another => Err(NetError::Silent),
            never = note_silence => never,
        };
        if let Err(error) = &pong {
            connection.caller.close(error.clone());
        }
        connection.is_silent.send_replace(false);
        if pong.is_err() {
            return;
        }
    }
}

/// Whether a node answers at any address but `silent`. It may be the silent node, if its name has moved.
async fn another_answers(silent: SocketAddr, cluster: &ClusterFile) -> bool {
    let mut dials = Vec::new();
    for address in cluster.addresses().values().filter(|address| address.numeric() != silent) {
        dials.push(Box::pin(async move {
            let dialed = negotiate(address, None, cluster, Service::Store).await?;
            if dialed.address == silent { Err(NetError::Silent) } else { Ok(()) }
        }));
    }
    !dials.is_empty() && select_ok(dials).await.is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::to_bytes;
    use crate::{Handle, Ino, Lock, LockKind, LockSpace};

    #[test]
    fn a_node_gets_only_requests_that_it_knows_and_no_flag_is_ignored() {
        let attach = |commit_after, wire| {
            let options = Options { commit_after, ..Options::default() };
            let bytes = to_bytes(&Request::attach("v".to_owned(), options, wire).ok()?);
            match from_bytes(&bytes)? {
                Request::AttachWithTimer { commit_after, .. } if wire > 4 => Some(commit_after),
                Request::Attach { options, .. } => Some(options.commit_after),
                _ => panic!("{bytes:?}"),
            }
        };
        let (default, close) = (CommitAfter::Default, CommitAfter::Close);
        let all = [default, close, CommitAfter::Age(PING_PAUSE)];
        assert_eq!(all.map(|it| attach(it, 5)), all.map(Some));
        assert_eq!(all.map(|it| attach(it, 4)), [Some(default), Some(default), None]);

        let (handle, offset, len) = (Handle(1), 2, 3);
        let read = |wire| Request::call(Call::read_pages { handle, offset, len }, wire).unwrap();
        assert!(matches!(read(4), Request::Call(Call::read { offset: 2, len: 3, .. })));
        assert!(matches!(read(5), Request::Call(Call::read_pages { .. })));
        let write =
            Request::call(Call::write_pages { handle, offset, data: "x".into() }, 4).unwrap();
        assert!(matches!(write, Request::Call(Call::write { position: Position::At(2), .. })));
        let open = Request::call(Call::open { ino: Ino::ROOT, mode: OpenMode::Append }, 4).unwrap();
        assert!(matches!(open, Request::Call(Call::open { mode: OpenMode::Write, .. })));
        assert!(Request::call(Call::flags { ino: Ino::ROOT }, 4).is_none());

        let (lock, waiter) = (Lock::new(LockSpace::Range, 1, LockKind::Shared), 4);
        let wait = Call::wait_lock { handle, lock, waiter, finds_deadlocks: true };
        assert!(matches!(
            Request::call(wait.clone(), 4),
            Some(Request::Call(Call::set_lock { .. }))
        ));
        assert!(matches!(Request::call(wait, 5), Some(Request::Call(Call::wait_lock { .. }))));
        assert!(matches!(
            Request::call(Call::end_lock_wait { handle, waiter }, 4),
            Some(Request::Ping)
        ));
    }
}
