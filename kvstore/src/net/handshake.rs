//! Both ends prove that they hold the cluster's secret, without sending it.
//!
//! ```text
//! caller   "WEFT" version:u16 service:u32 nonce:32
//! node     "WEFT" version:u16 node:u32    nonce:32
//! caller   keyed BLAKE3 of "caller" and both greetings
//! node     keyed BLAKE3 of "node" and both greetings; zeros if the caller's proof was wrong
//! ```
//!
//! What follows is neither encrypted nor signed, so the network must be one that is trusted.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::NetError;
use crate::{ClusterFile, NodeId};

pub(super) const VERSION: u16 = 2;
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

/// Connects to a node of `cluster`, and says which one answered.
pub async fn dial(
    address: SocketAddr,
    cluster: &ClusterFile,
    service: Service,
) -> Result<(TcpStream, NodeId), NetError> {
    let steps = async {
        let mut stream = TcpStream::connect(address).await?;
        tune(&stream)?;
        let ours = greeting(service as u32);
        stream.write_all(&ours).await?;
        let (theirs, node) = read_greeting(&mut stream).await?;
        stream.write_all(proof(cluster, "caller", &ours, &theirs).as_bytes()).await?;
        if read_proof(&mut stream).await? != proof(cluster, "node", &ours, &theirs) {
            return Err(NetError::Credential);
        }
        Ok((stream, NodeId(node)))
    };
    timeout(PATIENCE, steps).await.unwrap_or(Err(NetError::Silent))
}

/// The node's side of [`dial`].
pub(crate) async fn admit(
    stream: &mut TcpStream,
    cluster: &ClusterFile,
    node: NodeId,
) -> Result<Service, NetError> {
    let steps = async {
        tune(stream)?;
        // Sent at once, so that a caller of another version learns ours.
        let ours = greeting(node.0);
        stream.write_all(&ours).await?;
        let (theirs, wanted) = read_greeting(stream).await?;
        if read_proof(stream).await? != proof(cluster, "caller", &theirs, &ours) {
            stream.write_all(&[0; 32]).await?;
            return Err(NetError::Credential);
        }
        stream.write_all(proof(cluster, "node", &theirs, &ours).as_bytes()).await?;
        let services = [Service::Store, Service::Peer, Service::Guest];
        let service = services.into_iter().find(|service| *service as u32 == wanted);
        service.ok_or(NetError::Malformed("unknown service"))
    };
    timeout(PATIENCE, steps).await.unwrap_or(Err(NetError::Silent))
}

/// No waiting to fill packets, and an end to a connection whose other machine has vanished.
fn tune(stream: &TcpStream) -> io::Result<()> {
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

async fn read_greeting(stream: &mut TcpStream) -> Result<(Greeting, u32), NetError> {
    let mut bytes: Greeting = [0; _];
    stream.read_exact(&mut bytes[..6]).await?;
    if !bytes.starts_with(MAGIC) {
        return Err(NetError::Malformed("not weftfs"));
    }
    match u16::from_le_bytes([bytes[4], bytes[5]]) {
        VERSION => stream.read_exact(&mut bytes[6..]).await?,
        other => return Err(NetError::Version(other)),
    };
    Ok((bytes, u32::from_le_bytes([bytes[6], bytes[7], bytes[8], bytes[9]])))
}

/// A `blake3::Hash`, because those compare in constant time.
async fn read_proof(stream: &mut TcpStream) -> Result<blake3::Hash, NetError> {
    let mut bytes = [0; 32];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

fn proof(cluster: &ClusterFile, role: &str, caller: &Greeting, node: &Greeting) -> blake3::Hash {
    let key = blake3::derive_key("weftfs 1 handshake", &cluster.secret);
    blake3::keyed_hash(&key, &[role.as_bytes(), caller, node].concat())
}
