//! What supervising needs of Linux: ports, file limits, and processes that are not our children.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit};

use crate::error::Error;

/// These are below the ephemeral ports, so no outgoing connection takes that of a node that is down.
const PORTS: Range<u16> = 20_000..32_000;

/// Finds `count` free loopback addresses, which stay reserved until the listeners are dropped.
pub fn reserve_ports(count: usize) -> Result<(Vec<SocketAddr>, Vec<TcpListener>), Error> {
    let tries = PORTS.map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(PORTS)));
    let held: Vec<_> = tries.filter_map(|it| TcpListener::bind(it).ok()).take(count).collect();
    let addresses: Vec<_> = held.iter().filter_map(|socket| socket.local_addr().ok()).collect();
    if addresses.len() == count { Ok((addresses, held)) } else { Err(Error::NoPorts) }
}

/// Lets this process open as many files as its hard limit allows.
pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Reads a pid file. If its process was killed, the id may belong to another program by now.
pub fn read_pid(path: &Path) -> Option<Pid> {
    let pid: u32 = fs::read_to_string(path).ok()?.trim().parse().ok()?;
    Pid::from_raw(pid.try_into().ok()?)
}

/// Waits up to `limit` for a process that is not a child to exit.
pub fn wait_for_exit(pid: u32, limit: Duration) {
    let start = Instant::now();
    while start.elapsed() < limit {
        // The main thread becomes a zombie before the other threads have closed the process's files.
        let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        if stat.rsplit_once(") ").is_none_or(|(_, state)| state.starts_with('Z') && threads <= 1) {
            return;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}
