//! A network namespace for each host, all on one bridge, where nftables drops what is to be cut.
//!
//! The bridge is in a namespace too, and nothing leads out of it. No namespace has a name: each is
//! held by a descriptor and by the processes in it, and the kernel removes it with its links and
//! rules when they are gone. So there is nothing to clean up, however this process ends.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, setns, unshare};

use super::schedule::Host;
use crate::error::{Error, Result};

/// The tools that are needed, each with its Debian package.
const TOOLS: [(&str, &str); 2] = [("ip", "iproute2"), ("nft", "nftables")];
const BRIDGE: &str = "link add name hub type bridge
address add 10.0.0.1/16 dev hub
link set dev hub up";
const TABLE: &str = "add table bridge weftfs
add counter bridge weftfs dropped
add chain bridge weftfs cuts { type filter hook forward priority 0; }";

pub(super) fn address(host: Host) -> Ipv4Addr {
    match host {
        Host::Node(number) => Ipv4Addr::new(10, 0, 1, number),
        Host::Mount(number) => Ipv4Addr::new(10, 0, 2, number),
    }
}

/// Fails without root or one of the tools.
pub(super) fn check() -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Err(Error::NotRoot);
    }
    let is_missing = |(tool, _): &(&str, &str)| Command::new(tool).arg("-V").output().is_err();
    let missing = TOOLS.into_iter().find(is_missing);
    missing.map_or(Ok(()), |(tool, package)| Err(Error::NoTool { tool, package }))
}

/// Moves this thread into a new namespace.
fn enter_new() -> Result<File> {
    unshare(CloneFlags::CLONE_NEWNET).map_err(|errno| Error::NoNamespace(errno.into()))?;
    File::open("/proc/thread-self/ns/net").map_err(Error::NoNamespace)
}

fn enter(namespace: &File) -> Result<()> {
    setns(namespace, CloneFlags::CLONE_NEWNET).map_err(|errno| Error::NoNamespace(errno.into()))
}

/// Runs a tool in this thread's namespace, out of reach of a Ctrl-C.
fn run_tool([tool, flag]: [&str; 2], script: &str) -> Result<String> {
    let run = || -> io::Result<_> {
        let mut command = Command::new(tool);
        command.args([flag, "-"]).process_group(0).stdin(Stdio::piped());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        // A write error is ignored: a tool that stops reading gives its reason on standard error.
        let _ = child.stdin.take().map(|mut input| writeln!(input, "{script}"));
        child.wait_with_output()
    };
    let output = run().map_err(Error::System)?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let reason = String::from_utf8_lossy(&output.stderr).lines().next().unwrap_or_default().into();
    Err(Error::Network { tool: tool.to_owned(), reason })
}

fn ip(script: &str) -> Result<()> {
    run_tool(["ip", "-batch"], script).map(drop)
}

fn nft(script: &str) -> Result<String> {
    run_tool(["nft", "-f"], script)
}

/// The namespaces of one run, which must be used on the thread that made them.
pub(super) struct Namespaces {
    hub: File,
    hosts: BTreeMap<Host, File>,
}

impl Namespaces {
    /// Makes the namespaces, and moves this thread to the bridge's permanently. From there it
    /// reaches every host, whatever is cut.
    pub fn new(hosts: impl Iterator<Item = Host>) -> Result<Self> {
        let mut made = Self { hub: enter_new()?, hosts: BTreeMap::new() };
        ip(BRIDGE)?;
        nft(TABLE)?;
        for host in hosts {
            made.hosts.insert(host, enter_new()?);
            enter(&made.hub)?;
            let (thread, descriptor) = (nix::unistd::gettid(), made.descriptor(host));
            ip(&format!(
                "link add name {host} type veth peer name eth0 netns /proc/{thread}/fd/{descriptor}
                link set dev {host} master hub up"
            ))?;
            let own = address(host);
            let script =
                format!("address add {own}/16 dev eth0\nlink set dev eth0 up\nlink set dev lo up");
            made.within(host, || ip(&script))?;
        }
        Ok(made)
    }

    fn descriptor(&self, host: Host) -> i32 {
        std::os::fd::AsRawFd::as_raw_fd(&self.hosts[&host])
    }

    /// Runs `work` in the host's namespace, so that a process that it starts runs on that host.
    pub fn within(&self, host: Host, work: impl FnOnce() -> Result<()>) -> Result<()> {
        enter(&self.hosts[&host])?;
        let outcome = work();
        enter(&self.hub).and(outcome)
    }

    /// Drops what the first of each pair sends to the second, in place of any earlier cut.
    pub fn cut(&self, links: &[(Host, Host)]) -> Result<()> {
        let rule = |&(from, to): &(Host, Host)| {
            let packets = format!("ip saddr {} ip daddr {}", address(from), address(to));
            format!("add rule bridge weftfs cuts {packets} counter name dropped drop\n")
        };
        let rules: String = links.iter().map(rule).collect();
        nft(&format!("flush chain bridge weftfs cuts\n{rules}")).map(drop)
    }

    /// Returns the number of packets that all cuts have dropped so far.
    pub fn dropped_packets(&self) -> Result<u64> {
        let listing = nft("list counter bridge weftfs dropped")?;
        let count = listing.split_whitespace().skip_while(|word| *word != "packets").nth(1);
        let unread = || Error::Network { tool: "nft".into(), reason: "it gave no count".into() };
        count.and_then(|count| count.parse().ok()).ok_or_else(unread)
    }
}
