//! Times linearizable put, get and compare-and-swap on a weftfs cluster and on an etcd cluster, in
//! turns and from the same code. `bench/kv etcd` starts both and runs this.
//!
//! ```sh
//! beside_etcd CLUSTER_FILE ETCD_LEADER_ADDRESS
//! ```
//!
//! etcd is spoken to in gRPC, as its own client does, and at its leader, which is its shortest path.

use std::error::Error;
use std::io;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use h2::client::SendRequest;
use prost::Message;
use tokio::net::TcpStream;
use weftfs_kvstore::{Client, ClusterFile, Code, Protocol};
use weftfs_lab::ycsb::{Target, Ycsb};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(2);
const RECORDS: u64 = 2000;
const VALUE_BYTES: usize = 256;
const FRAME_HEAD_BYTES: usize = 5;

/// These have only the fields of etcd's messages that are used, under its numbers.
#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = 1)]
    key: Bytes,
    #[prost(bytes = "bytes", tag = 2)]
    value: Bytes,
}

#[derive(Message)]
struct Found {
    #[prost(bytes = "bytes", tag = 5)]
    value: Bytes,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = 2)]
    found: Vec<Found>,
}

#[derive(Message)]
struct Compare {
    /// 2 compares the revision of the last write.
    #[prost(int32, tag = 2)]
    target: i32,
    #[prost(bytes = "bytes", tag = 3)]
    key: Bytes,
    #[prost(uint64, optional, tag = 6)]
    revision: Option<u64>,
}

#[derive(Message)]
struct Step {
    #[prost(message, tag = 2)]
    put: Option<KeyValue>,
}

#[derive(Message)]
struct Txn {
    #[prost(message, tag = 1)]
    compare: Option<Compare>,
    #[prost(message, tag = 2)]
    success: Option<Step>,
}

#[derive(Message)]
struct Header {
    #[prost(uint64, tag = 3)]
    revision: u64,
}

#[derive(Message)]
struct TxnResponse {
    #[prost(message, tag = 1)]
    header: Option<Header>,
    #[prost(bool, tag = 2)]
    succeeded: bool,
}

struct Etcd(SendRequest<Bytes>);

type Measured<T> = Result<T, weftfs_lab::Error>;

impl Etcd {
    async fn connect(address: &str) -> Result<Self, Box<dyn Error>> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let mut builder = h2::client::Builder::new();
        let (sender, connection) =
            builder.initial_connection_window_size(1 << 24).handshake(stream).await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    async fn exchange<A: Message + Default>(
        &self,
        method: &str,
        message: impl Message,
    ) -> Result<A, Box<dyn Error>> {
        let request = http::Request::post(format!("http://etcd/etcdserverpb.KV/{method}"));
        let request = request.header("content-type", "application/grpc").header("te", "trailers");
        let (response, mut sending) =
            self.0.clone().ready().await?.send_request(request.body(())?, false)?;
        let mut frame = vec![0];
        frame.put_u32(message.encoded_len() as u32);
        message.encode(&mut frame)?;
        sending.send_data(frame.into(), true)?;
        let (mut body, mut answer) = (response.await?.into_body(), Vec::new());
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            answer.extend_from_slice(&chunk);
        }
        // A call that fails has no message.
        Ok(A::decode(answer.get(FRAME_HEAD_BYTES..).ok_or("the call failed")?)?)
    }

    async fn call<A: Message + Default>(&self, method: &str, message: impl Message) -> Measured<A> {
        let failed = |reason: Box<dyn Error>| weftfs_lab::Error::Process {
            name: "etcd".to_owned(),
            reason: reason.to_string(),
        };
        self.exchange(method, message).await.map_err(failed)
    }
}

impl Target for Etcd {
    async fn get(&self, key: Bytes) -> Measured<Option<Bytes>> {
        let mut answer: RangeResponse =
            self.call("Range", KeyValue { key, value: Bytes::new() }).await?;
        Ok(answer.found.pop().map(|found| found.value))
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Measured<()> {
        self.call("Put", KeyValue { key, value }).await
    }

    async fn swap(&self, key: Bytes, old: Option<u64>, value: Bytes) -> Measured<Option<u64>> {
        let compare = Some(Compare { target: 2, key: key.clone(), revision: old.or(Some(0)) });
        let success = Some(Step { put: Some(KeyValue { key, value }) });
        let answer: TxnResponse = self.call("Txn", Txn { compare, success }).await?;
        Ok(answer.header.filter(|_| answer.succeeded).map(|header| header.revision))
    }

    async fn scan(&self, _: Bytes, _: usize) -> Measured<Option<Bytes>> {
        Err(weftfs_lab::Error::System(io::ErrorKind::Unsupported.into()))
    }
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [file, address] = &arguments[..] else {
        return Err("give a cluster file and etcd's address".into());
    };
    let client =
        Client::connect(&ClusterFile::load(file.as_ref())?, Duration::from_secs(15)).await?;
    let protocol = Protocol::Raft(Code::default_for(client.node_count()));
    let keyspace = client.create_keyspace("beside-etcd", protocol).await?;
    let etcd = Etcd::connect(address).await?;
    println!("| call | clients | weftfs /s | etcd /s | ratio |\n| --- | --- | --- | --- | --- |");
    for clients in [1, 32] {
        let ours = Ycsb::new(&keyspace, VALUE_BYTES, clients, false);
        let theirs = Ycsb::new(&etcd, VALUE_BYTES, clients, false);
        ours.load(RECORDS).await?;
        theirs.load(RECORDS).await?;
        for (call, mix) in [("put", "write-only"), ("get", "c"), ("cas", "cas")] {
            let (mix, mut rates) = (mix.parse()?, [Vec::new(), Vec::new()]);
            for _ in 0..ROUNDS {
                rates[0].push(ours.run(&mix, ROUND).await?.rate());
                rates[1].push(theirs.run(&mix, ROUND).await?.rate());
            }
            let [ours, theirs] = rates.map(median);
            println!("| {call} | {clients} | {ours:.0} | {theirs:.0} | {:.2} |", ours / theirs);
        }
    }
    Ok(client.delete_keyspace("beside-etcd").await?)
}
