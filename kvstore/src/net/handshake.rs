//! Both ends prove that they hold the secret of the caller's credential, without sending it.
//!
//! ```text
//! caller   "WEFT" version:u16 service:u8 credential:u24 nonce:32
//! node     "WEFT" version:u16 node:u32                  nonce:32
//! caller   keyed BLAKE3 of "caller" and both greetings
//! node     keyed BLAKE3 of "node" and both greetings; zeros if the caller is refused
//! ```
//!
//! Unless the node's address is a loopback one, this and all that follows is inside TLS.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{NetError, Stream};
use crate::identity::OWNER;
use crate::{ClusterFile, NodeId};

pub(super) const VERSION: u16 = 4;
const MAGIC: &[u8; 4] = b"WEFT";
const PATIENCE: Duration = Duration::from_secs(3);

type Greeting = [u8; 42];

/// What a caller wants from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Blocks and records.
    Store,
    /// Raft and gossip, from another node.
    Peer,
    /// Whatever the node's owner serves beside the store.
    Guest,
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

async fn send(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.io().write_all(bytes).await?;
    stream.io().flush().await
}

/// Connects to a node of `cluster`, and says which one answered.
pub async fn dial(
    address: SocketAddr,
    cluster: &ClusterFile,
    service: Service,
) -> Result<(Stream, NodeId), NetError> {
    let steps = async {
        let (mut stream, identity) = (Stream::connect(address).await?, &cluster.identity);
        tune(&stream)?;
        stream = match stream {
            Stream::Plain(socket) if !is_loopback(address) => {
                identity.tls()?.connect(socket).await?
            }
            stream => stream,
        };
        let ours = greeting(service as u32 | identity.credential() << 8);
        send(&mut stream, &ours).await?;
        let (theirs, node) = read_greeting(&mut stream).await?;
        send(&mut stream, proof(&identity.secret, "caller", &ours, &theirs).as_bytes()).await?;
        if read_proof(&mut stream).await? != proof(&identity.secret, "node", &ours, &theirs) {
            return Err(NetError::Credential);
        }
        Ok((stream, NodeId(node)))
    };
    timeout(PATIENCE, steps).await.unwrap_or(Err(NetError::Silent))
}

/// The node's side of [`dial`]. It returns the caller's credential, which `is_valid` has passed.
pub(crate) async fn admit(
    stream: Stream,
    cluster: &ClusterFile,
    node: NodeId,
    is_valid: impl Fn(u32) -> bool,
) -> Result<(Stream, Service, u32), NetError> {
    let steps = async {
        tune(&stream)?;
        let mut stream = match stream {
            Stream::Plain(socket) if !is_loopback(socket.local_addr()?) => {
                cluster.identity.tls()?.accept(socket).await?
            }
            stream => stream,
        };
        // Sent at once, so that a caller of another version learns ours.
        let ours = greeting(node.0);
        send(&mut stream, &ours).await?;
        let (theirs, word) = read_greeting(&mut stream).await?;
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
        Ok((stream, service.ok_or(NetError::Malformed("unknown service"))?, credential))
    };
    timeout(PATIENCE, steps).await.unwrap_or(Err(NetError::Silent))
}

/// No waiting to fill packets, and an end to a connection whose other machine has vanished.
fn tune(stream: &Stream) -> io::Result<()> {
    let Stream::Plain(stream) = stream else { return Ok(()) };
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(10))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(3))?;
    Ok(sockopt::set_tcp_keepcnt(stream, 4)?)
}

fn greeting(word: u32) -> Greeting {
    let mut bytes: Greeting = rand::random();
    bytes[..4].copy_from_slice(MAGIC);
    bytes[4..6].copy_from_slice(&VERSION.to_le_bytes());
    bytes[6..10].copy_from_slice(&word.to_le_bytes());
    bytes
}

async fn read_greeting(stream: &mut Stream) -> Result<(Greeting, u32), NetError> {
    let mut bytes: Greeting = [0; _];
    stream.io().read_exact(&mut bytes[..6]).await?;
    if !bytes.starts_with(MAGIC) {
        return Err(NetError::Malformed("not weftfs"));
    }
    match u16::from_le_bytes([bytes[4], bytes[5]]) {
        VERSION => stream.io().read_exact(&mut bytes[6..]).await?,
        other => return Err(NetError::Version(other)),
    };
    Ok((bytes, u32::from_le_bytes([bytes[6], bytes[7], bytes[8], bytes[9]])))
}

/// A `blake3::Hash`, because those compare in constant time.
async fn read_proof(stream: &mut Stream) -> Result<blake3::Hash, NetError> {
    let mut bytes = [0; 32];
    stream.io().read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

fn proof(secret: &[u8; 32], role: &str, caller: &Greeting, node: &Greeting) -> blake3::Hash {
    let key = blake3::derive_key("weftfs 1 handshake", secret);
    blake3::keyed_hash(&key, &[role.as_bytes(), caller, node].concat())
}
