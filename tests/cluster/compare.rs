//! `weftfs compare`, and the lab's testbed: a local cluster whose network can be delayed and cut.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use weftfs_kvstore::{Code, Consistency};
use weftfs_lab::{Delay, Side, Testbed};

use crate::browser;
use crate::rig::{Rig, assert_clean, assert_holds, errno, eventually};

#[test]
#[ignore = "slow"]
fn a_testbed_cuts_off_a_side_heals_and_leaves_nothing_behind() {
    let (rig, executable) = (Rig::empty(), Path::new(env!("CARGO_BIN_EXE_weftfs")));
    let testbed = Testbed::start(executable, &rig.path(""), 3, Delay::LAN, 1).unwrap();
    testbed.create_volume("vol", Code::default_for(3), Consistency::Linearizable).unwrap();
    let timeout = Duration::from_secs(2);
    let [a, b] = Side::BOTH.map(|side| testbed.mount("vol", side, true, timeout).unwrap());
    testbed.cut(1);
    assert_eq!(errno(fs::write(b.join("minority"), "b")), Errno::IO);
    eventually(|| fs::write(a.join("majority"), "a").is_ok());
    testbed.heal();
    eventually(|| b.join("majority").exists());
    assert_holds(b.join("majority"), b"a");
    testbed.unmount(&a).unwrap();
    drop(testbed);
    assert_clean(&rig.path(""));
}

fn report(rig: &Rig) -> Value {
    serde_json::from_slice(&fs::read(rig.path("out/report.json")).unwrap()).unwrap()
}

/// How often `anomaly` was found at `level` in the history that went through a partition.
fn found(report: &Value, level: &str, anomaly: &str) -> u64 {
    let all = |list: &Value| list.as_array().unwrap().clone().into_iter();
    let mut trials = all(&report["anomalies"]);
    let trial = trials.find(|it| it["level"] == level && it["condition"] == "partition").unwrap();
    all(&trial["counts"]).find(|it| it["anomaly"] == anomaly).unwrap()["found"].as_u64().unwrap()
}

#[test]
#[ignore = "needs Chromium"]
fn a_comparison_finds_only_what_each_level_allows_and_a_browser_shows_it() {
    let rig = Rig::empty();
    fs::create_dir(rig.path("data")).unwrap();
    let line = r#"echo '<b id="bold">a &amp; "b"</b><script>' > file && test -s file"#;
    let mut compare = rig.command("compare --quick --nodes 3 --data data --out out --runs 1 --run");
    let output = compare.arg(line).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_clean(&rig.path("data"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("sequential-off"));

    let report = report(&rig);
    assert_eq!(report["violations"], json!([]));
    assert_eq!(report["settings"]["command"], line);
    for side in ["on", "off"] {
        let found = |model, anomaly| found(&report, &format!("{model}-{side}"), anomaly);
        assert_eq!(found("linearizable", "not_linearizable"), 0);
        assert_eq!(found("sequential", "lost_append") + found("sequential", "two_winners"), 0);
        for anomaly in ["stale_read", "lost_append", "two_winners", "not_linearizable"] {
            assert!(found("eventual", anomaly) > 0, "no {anomaly} at eventual-{side}");
        }
    }

    let look = "{
        command: page.getElementById('command-line').innerText,
        injected: page.querySelectorAll('#bold, script').length,
        sections: [...page.querySelectorAll('h2')].map(it => it.innerText),
        charts: [...page.querySelectorAll('svg')].filter(it => it.getBBox().width > 0).length,
        fetched: page.defaultView.performance.getEntriesByType('resource').length,
        overflows: page.documentElement.scrollWidth > page.defaultView.innerWidth,
    }";
    for width in [400, 1280] {
        let mut shown = browser::evaluate(&rig.path("out/report.html"), width, look);
        assert!(shown["charts"].take().as_u64().unwrap() >= 12);
        let sections = ["Your command", "Cost", "Anomalies", "Staleness", "Availability"];
        let expected = json!({"command": line, "injected": 0, "sections": sections,
            "charts": null, "fetched": 0, "overflows": false});
        assert_eq!(shown, expected);
    }
}

#[test]
fn a_comparison_that_is_interrupted_leaves_nothing_behind() {
    let rig = Rig::empty();
    fs::create_dir(rig.path("data")).unwrap();
    let mut compare =
        rig.command("compare --nodes 3 --data data --levels eventual-on --only command");
    compare.args(["--run", r#"touch "$WEFTFS_STARTED_IN/started"; sleep 600"#]);
    let mut child = compare.stderr(Stdio::null()).spawn().unwrap();
    eventually(|| rig.path("started").exists());
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert!(!child.wait().unwrap().success());
    assert_clean(&rig.path("data"));
}

#[test]
fn a_comparison_that_could_not_finish_is_refused_at_once() {
    let rig = Rig::empty();
    fs::write(rig.path("file"), "").unwrap();
    rig.refuses("compare --nodes 4 --code 4+2", "needs 6 nodes");
    rig.refuses("compare --out file", "file");
    rig.refuses("compare --data nowhere", "nowhere");
    rig.refuses("compare --levels strong", "strong");
}
