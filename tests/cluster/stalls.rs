//! Callers that hold connections open don't delay other callers, at the HTTP API or at `/health`.
//!
//! A stalled connection ends by itself after a while. So each test also checks that one is still
//! open once the others have been answered.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::rig::{Rig, noise};

fn send(address: SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

fn flood(address: SocketAddr, count: usize, bytes: &[u8]) -> Vec<TcpStream> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    (0..count).map(|_| send(address, bytes)).collect()
}

/// Reads a whole response, and returns its status and its body.
fn answer(mut stream: TcpStream) -> (String, Vec<u8>) {
    let mut bytes = Vec::new();
    stream.set_read_timeout(Some(Duration::from_mins(2))).unwrap();
    stream.read_to_end(&mut bytes).unwrap();
    let body = bytes.split_off(bytes.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4);
    (String::from_utf8_lossy(&bytes[9..12]).into_owned(), body)
}

/// Whether the server has neither closed the connection nor answered.
fn is_waiting(stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// `weftfs serve` without TLS, and a keyspace.
struct Api {
    rig: Rig,
    address: SocketAddr,
    token: String,
}

impl Api {
    fn start() -> Self {
        let rig = Rig::with(1, "1+0");
        rig.run("kv create k");
        let report = rig.run("serve 127.0.0.1:0 --daemon --pid-file http.pid");
        let address = report.trim().strip_prefix("serving http://").unwrap().parse().unwrap();
        Self { address, token: rig.run("credential token").trim().to_owned(), rig }
    }

    /// A request that announces a body of `len` bytes, and has only `body`.
    fn request(&self, method: &str, key: &str, len: usize, body: &[u8]) -> Vec<u8> {
        let head = format!(
            "{method} /v1/keyspaces/k/keys/{key} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\
             Authorization: Bearer {}\r\nContent-Length: {len}\r\n\r\n",
            self.token
        );
        [head.as_bytes(), body].concat()
    }

    #[track_caller]
    fn assert_stores(&self, value: &[u8]) {
        let call = |request: Vec<u8>| answer(send(self.address, &request));
        assert_eq!(call(self.request("PUT", "v", value.len(), value)).0, "204");
        assert!(call(self.request("GET", "v", 0, b"")) == ("200".to_owned(), value.to_vec()));
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        self.rig.signal("http.pid", Signal::TERM);
    }
}

#[test]
fn health_is_answered_among_idle_and_half_sent_requests() {
    let rig = Rig::with(1, "1+0");
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    rig.mount("a", &format!("--metrics {address}"));
    for stall in ["", "GET /health HT"] {
        let held = flood(address, 300, stall.as_bytes());
        for path in ["/health", "/ready", "/metrics"] {
            let request = format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n");
            assert_eq!(answer(send(address, request.as_bytes())).0, "200");
        }
        assert!(is_waiting(&held[200]) && !is_waiting(&held[0]), "{stall:?}");
    }
}

#[test]
#[ignore = "slow"]
fn the_api_answers_among_idle_requests_half_sent_ones_and_bodies_that_never_end() {
    let api = Api::start();
    for stall in [&b""[..], b"GET /v1/sta", &api.request("PUT", "never", 1 << 20, b"x")] {
        let held = flood(api.address, 1100, stall);
        api.assert_stores(&noise(100_000));
        assert!(is_waiting(&held[1000]));
        assert!(held[..200].iter().filter(|it| !is_waiting(it)).count() >= 1100 - 1024);
    }
    api.rig.refuses("kv get k never", "has no value");
}

#[test]
fn large_bodies_that_stall_make_way_for_one_that_moves() {
    let api = Api::start();
    let held = flood(api.address, 70, &api.request("PUT", "never", 1 << 20, &[0; 100_000]));
    api.assert_stores(b"small");
    api.assert_stores(&noise(1 << 20));
    assert!(held.iter().any(is_waiting) && !held.iter().all(is_waiting));
}

#[test]
#[ignore = "slow"]
fn callers_that_never_read_delay_nobody_and_those_that_read_get_every_byte() {
    let (api, value) = (Api::start(), noise(4 << 20));
    fs::write(api.rig.path("value"), &value).unwrap();
    api.rig.run("kv put k large --file value");
    let request = api.request("GET", "large", 0, b"");
    let held = flood(api.address, 70, &request);
    held.iter().for_each(|it| assert_eq!(it.peek(&mut [0]).unwrap(), 1));
    api.assert_stores(b"small");
    api.assert_stores(&noise(1 << 20));
    let is_whole = |stream| answer(stream) == ("200".to_owned(), value.clone());
    let readers = flood(api.address, 70, &request);
    std::thread::scope(|scope| {
        readers.into_iter().for_each(|it| drop(scope.spawn(move || assert!(is_whole(it)))));
    });
}
