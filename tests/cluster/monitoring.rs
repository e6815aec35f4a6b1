//! Metrics, health endpoints and the log.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use crate::rig::{Rig, eventually, noise};

fn get(address: SocketAddr, path: &str) -> (String, String) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (answer[9..12].to_owned(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

#[test]
#[ignore = "needs promtool"]
fn nodes_and_mounts_have_metrics_that_promtool_accepts() {
    let rig = Rig::with(3, "2+1");
    let [node, mount] = [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|it| it.local_addr().unwrap());
    rig.kill_nodes(&[1]);
    eventually(|| !weftfs_kvstore::Node::is_running(&rig.path("cluster/node-1")));
    rig.run(&format!(
        "node run cluster/node-1 --daemon --metrics {node} --log-format json --log-file json.log"
    ));
    rig.run("status --wait-healthy 1m");
    fs::write(rig.mount("a", &format!("--metrics {mount} --timeout 1s")).join("f"), noise(1 << 20))
        .unwrap();
    rig.mountpoint("b");
    rig.refuses(&format!("mount vol b --metrics {mount}"), "cannot listen");

    for (address, lines) in [
        (
            node,
            &["weftfs_volume_spare_nodes{volume=\"vol\"} 1", "weftfs_node_stored_bytes 524288"][..],
        ),
        (mount, &["weftfs_mount_call_duration_seconds_count{call=\"create\"} 1", "weftfs_ready 1"]),
    ] {
        let (status, text) = get(address, "/metrics");
        assert!(
            status == "200" && lines.iter().all(|line| text.lines().any(|it| it == *line)),
            "{text}"
        );
        fs::write(rig.path("metrics"), text).unwrap();
        let metrics = fs::File::open(rig.path("metrics")).unwrap();
        let check = Command::new("promtool").args(["check", "metrics"]).stdin(metrics).status();
        assert!(check.expect("promtool is installed").success());
        assert_eq!(["/ready", "/other"].map(|path| get(address, path).0), ["200", "404"]);
    }
    rig.kill_nodes(&[2, 3]);
    for address in [node, mount] {
        eventually(|| get(address, "/ready").0 == "503");
        assert_eq!(get(address, "/health").0, "200");
    }
    let log = fs::read_to_string(rig.path("json.log")).unwrap();
    let lines: Vec<serde_json::Value> =
        log.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert!(
        lines.iter().any(
            |it| it["level"] == "INFO" && it["message"].as_str().unwrap().contains("serves at")
        )
    );
}
