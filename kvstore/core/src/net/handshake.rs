//! Both ends agree on a wire version, and prove that they hold the secret of the caller's credential
//! without sending it.
//!
//! ```text
//! caller   "WEFT" oldest:u16 service:u8 credential:u24 "WEFTUPTO" newest:u16 nonce:22
//! node     "WEFT" oldest:u16 node:u32                  "WEFTUPTO" newest:u16 nonce:22
//! caller   keyed BLAKE3 of "caller" and both greetings
//! node     keyed BLAKE3 of "node" and both greetings; zeros if the caller is refused
//! ```
//!
//! Each end names the oldest and the newest version that it speaks, and the highest common one is
//! used. Wire version 4 has random bytes from `WEFTUPTO` on, and takes ours for the same. The proofs
//! cover the versions, so nobody in between can lower them.
//!
//! Unless the node's address is a loopback one, this and all that follows is inside TLS.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{NetError, Stream, resolve};
use crate::identity::OWNER;
use crate::release::OLDEST_WIRE;
use crate::{Address, ClusterFile, NodeId, Release};

const MAGIC: &[u8; 4] = b"WEFT";
const RANGE_MAGIC: &[u8; 8] = b"WEFTUPTO";
const TIME_LIMIT: Duration = Duration::from_secs(3);
/// How long one address of a name may be silent before the next is tried as well.
const STAGGER: Duration = Duration::from_millis(250);

type Greeting = [u8; 42];

/// What a caller wants from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Blocks and records.
    Store,
    /// Raft and gossip, from another node.
    Peer,
    /// A service that the node's process offers beside the store, such as the proxy.
    Guest,
}

/// A connection to a node, after its handshake.
#[non_exhaustive]
pub struct Dialed {
    /// The connection, ready for frames.
    pub stream: Stream,
    /// The numeric address that answered.
    pub address: SocketAddr,
    /// The node that answered.
    pub node: NodeId,
    /// The wire version that both ends agreed on.
    pub wire: u16,
}

/// A connection from a caller, after its handshake.
pub struct Admitted {
    pub stream: Stream,
    pub service: Service,
    pub credential: u32,
    pub wire: u16,
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

async fn send(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.io().write_all(bytes).await?;
    stream.io().flush().await
}

/// As [`negotiate`], for a caller that sends only messages of the oldest wire version.
pub async fn dial(
    address: SocketAddr,
    cluster: &ClusterFile,
    service: Service,
) -> Result<(Stream, NodeId), NetError> {
    let dialed = reach(&cluster.address_for(address), None, cluster, service, OLDEST_WIRE).await?;
    Ok((dialed.stream, dialed.node))
}

/// Connects to a node of `cluster`, authenticates, and agrees on a wire version. If a node is `expected`,
/// no other will do. A host name is resolved anew.
pub async fn negotiate(
    address: &Address,
    expected: Option<NodeId>,
    cluster: &ClusterFile,
    service: Service,
) -> Result<Dialed, NetError> {
    reach(address, expected, cluster, service, Release::own().wire).await
}

async fn reach(
    address: &Address,
    expected: Option<NodeId>,
    cluster: &ClusterFile,
    service: Service,
    newest: u16,
) -> Result<Dialed, NetError> {
    let attempt = move |numeric| async move {
        match offer(numeric, cluster, service, newest).await? {
            Dialed { node, .. } if expected.is_some_and(|it| it != node) => {
                Err(NetError::OtherNode(node))
            }
            dialed => Ok(dialed),
        }
    };
    let found = resolve(address).await?;
    match found[..] {
        [only] => attempt(only).await,
        _ => first_to_succeed(found.into_iter().map(attempt).collect()).await,
    }
}

/// Starts each attempt when the one before has failed, or has taken [`STAGGER`]. If all fail, an error from
/// something that answered is preferred.
async fn first_to_succeed<T>(
    attempts: Vec<impl Future<Output = Result<T, NetError>>>,
) -> Result<T, NetError> {
    let (mut waiting, mut started) = (attempts.into_iter(), FuturesUnordered::new());
    let mut failure = NetError::Silent;
    loop {
        started.extend(waiting.next());
        match timeout(STAGGER, started.next()).await {
            Ok(Some(Ok(success))) => return Ok(success),
            Ok(Some(Err(error))) if matches!(failure, NetError::Silent | NetError::Io(_)) => {
                failure = error;
            }
            Ok(None) => return Err(failure),
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}

async fn offer(
    address: SocketAddr,
    cluster: &ClusterFile,
    service: Service,
    newest: u16,
) -> Result<Dialed, NetError> {
    let steps = async {
        let (mut stream, identity) = (Stream::connect(address).await?, &cluster.identity);
        tune(&stream)?;
        stream = match stream {
            Stream::Plain(socket) if !is_loopback(address) => {
                Stream::Tls(identity.tls()?.connect(socket).await?)
            }
            stream => stream,
        };
        let ours = greeting(service as u32 | identity.credential() << 8, newest);
        send(&mut stream, &ours).await?;
        let (theirs, node) = read_greeting(&mut stream).await?;
        let wire = agree(&ours, &theirs)?;
        send(&mut stream, proof(&identity.secret, "caller", &ours, &theirs).as_bytes()).await?;
        if read_proof(&mut stream).await? != proof(&identity.secret, "node", &ours, &theirs) {
            return Err(NetError::Credential);
        }
        Ok(Dialed { stream, address, node: NodeId(node), wire })
    };
    timeout(TIME_LIMIT, steps).await.unwrap_or(Err(NetError::Silent))
}

/// The node's side of [`negotiate`]. The caller's credential must pass `is_valid`.
pub async fn admit(
    stream: Stream,
    cluster: &ClusterFile,
    node: NodeId,
    is_valid: impl Fn(u32) -> bool,
) -> Result<Admitted, NetError> {
    let steps = async {
        tune(&stream)?;
        let mut stream = match stream {
            Stream::Plain(socket) if !is_loopback(socket.local_addr()?) => {
                Stream::Tls(cluster.identity.tls()?.accept(socket).await?)
            }
            stream => stream,
        };
        // Send the greeting at once, so that a caller of another version learns ours.
        let ours = greeting(node.0, Release::own().wire);
        send(&mut stream, &ours).await?;
        let (theirs, word) = read_greeting(&mut stream).await?;
        let wire = agree(&ours, &theirs)?;
        let services = [Service::Store, Service::Peer, Service::Guest];
        let service = services.into_iter().find(|service| *service as u32 == word & 0xff);
        let (credential, secret) = (word >> 8, cluster.identity.secret_of(word >> 8));
        let is_allowed =
            is_valid(credential) && (credential == OWNER || service != Some(Service::Peer));
        if read_proof(&mut stream).await? != proof(&secret, "caller", &theirs, &ours) || !is_allowed
        {
            send(&mut stream, &[0; 32]).await?;
            return Err(NetError::Credential);
        }
        send(&mut stream, proof(&secret, "node", &theirs, &ours).as_bytes()).await?;
        let service = service.ok_or(NetError::Malformed("unknown service"))?;
        Ok(Admitted { stream, service, credential, wire })
    };
    timeout(TIME_LIMIT, steps).await.unwrap_or(Err(NetError::Silent))
}

/// Disables Nagle's algorithm, and enables keepalive to end a connection whose peer has vanished.
fn tune(stream: &Stream) -> io::Result<()> {
    let Stream::Plain(stream) = stream else { return Ok(()) };
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(10))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(3))?;
    Ok(sockopt::set_tcp_keepcnt(stream, 4)?)
}

fn greeting(word: u32, newest: u16) -> Greeting {
    let mut bytes: Greeting = rand::random();
    bytes[..4].copy_from_slice(MAGIC);
    bytes[4..6].copy_from_slice(&OLDEST_WIRE.to_le_bytes());
    bytes[6..10].copy_from_slice(&word.to_le_bytes());
    bytes[10..18].copy_from_slice(RANGE_MAGIC);
    bytes[18..20].copy_from_slice(&newest.to_le_bytes());
    bytes
}

/// The oldest and the newest wire version of the end that sent `greeting`.
fn versions(greeting: &Greeting) -> (u16, u16) {
    let number = |at: usize| u16::from_le_bytes([greeting[at], greeting[at + 1]]);
    (number(4), number(if greeting[10..].starts_with(RANGE_MAGIC) { 18 } else { 4 }))
}

fn agree(ours: &Greeting, theirs: &Greeting) -> Result<u16, NetError> {
    let [(our_oldest, our_newest), (oldest, newest)] = [ours, theirs].map(versions);
    let common = our_newest.min(newest);
    if common >= our_oldest.max(oldest) { Ok(common) } else { Err(NetError::Version(oldest)) }
}

async fn read_greeting(stream: &mut Stream) -> Result<(Greeting, u32), NetError> {
    let mut bytes: Greeting = [0; _];
    stream.io().read_exact(&mut bytes[..6]).await?;
    if !bytes.starts_with(MAGIC) {
        return Err(NetError::Malformed("not weftfs"));
    }
    // The greeting of a version that this release doesn't know may have another length.
    let (oldest, _) = versions(&bytes);
    if !(OLDEST_WIRE..=Release::own().wire).contains(&oldest) {
        return Err(NetError::Version(oldest));
    }
    stream.io().read_exact(&mut bytes[6..]).await?;
    Ok((bytes, u32::from_le_bytes([bytes[6], bytes[7], bytes[8], bytes[9]])))
}

/// Returns a `blake3::Hash`, because those compare in constant time.
async fn read_proof(stream: &mut Stream) -> Result<blake3::Hash, NetError> {
    let mut bytes = [0; 32];
    stream.io().read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

fn proof(secret: &[u8; 32], role: &str, caller: &Greeting, node: &Greeting) -> blake3::Hash {
    let key = blake3::derive_key("weftfs 1 handshake", secret);
    blake3::keyed_hash(&key, &[role.as_bytes(), caller, node].concat())
}

#[cfg(test)]
mod tests {
    use hex::encode as hex;

    use super::*;

    fn speaking(oldest: u8, newest: u16) -> Greeting {
        let mut bytes = greeting(1, newest);
        bytes[4] = oldest;
        bytes
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_or_refusing_address_does_not_hide_the_others() {
        let attempt = |outcome: Option<Result<u8, NetError>>| async move {
            match outcome {
                Some(outcome) => outcome,
                None => std::future::pending().await,
            }
        };
        let refused = || Some(Err(NetError::Io(io::ErrorKind::ConnectionRefused)));
        let found = first_to_succeed([None, refused(), Some(Ok(7))].map(attempt).into()).await;
        assert!(matches!(found, Ok(7)));
        let failures = [refused(), Some(Err(NetError::Credential)), refused()];
        let failure = first_to_succeed(failures.map(attempt).into()).await;
        assert!(matches!(failure, Err(NetError::Credential)));
    }

    #[test]
    fn both_ends_agree_on_the_highest_common_version() {
        let ours = greeting(7, 5);
        assert_eq!(hex(&ours[..20]), "57454654040007000000574546545550544f0500");
        let mut released = ours;
        rand::fill(&mut released[10..]);
        for (theirs, common) in [(released, 4), (ours, 5), (speaking(4, 9), 5), (speaking(5, 6), 5)]
        {
            assert_eq!([agree(&ours, &theirs).ok(), agree(&theirs, &ours).ok()], [Some(common); 2]);
        }
        let refusal = agree(&ours, &speaking(6, 7)).unwrap_err().to_string();
        assert_eq!(refusal, "it speaks wire version 6, and this release speaks 4 to 5");
    }
}
