//! The events that `weftfs watch` reports, and resuming from a cursor.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::Value;

use crate::rig::Rig;

/// Each event in a few words, with its cursor.
fn events(rig: &Rig, lines: &str) -> Vec<(String, String)> {
    let top = format!("{}/", rig.path("b").canonicalize().unwrap().display());
    let event = |line: &str| {
        let it: Value = serde_json::from_str(line).unwrap();
        let words: Vec<_> =
            ["event", "from", "path"].iter().filter_map(|field| it[field].as_str()).collect();
        (words.join(" ").replace(&top, ""), it["cursor"].as_str().unwrap().to_owned())
    };
    lines.lines().map(event).collect()
}

#[test]
fn a_watch_tells_each_change_by_its_path_then_and_resumes_or_says_that_it_cannot() {
    let expected = [
        "write w/old/\"f\n",
        "create w/d",
        "create w/d/f",
        "write w/d/f",
        "rename w/d w/old/e",
        "attributes w/old/e/f",
        "rename out/g w/g",
        "create w/h",
        "write w/h",
        "delete w/old/e/f",
        "delete w/old/e",
        "rename w/g out/g",
    ];
    let rig = Rig::with(3, "2+1");
    let [a, _] = rig.pair("");
    let at = |path: &str| a.join(path);
    ["w/old", "out"].into_iter().for_each(|dir| fs::create_dir_all(at(dir)).unwrap());
    ["w/old/\"f\n", "out/g", "out/h"].into_iter().for_each(|file| fs::write(at(file), "").unwrap());
    let mut command = rig.command(&format!("watch b/w --limit {}", expected.len()));
    let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let start = BufReader::new(watch.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    let start = start.strip_prefix("watching from ").unwrap();

    fs::write(at("w/old/\"f\n"), "1").unwrap();
    fs::create_dir(at("w/d")).and_then(|()| fs::write(at("w/d/f"), "1")).unwrap();
    fs::write(at("out/g"), "elsewhere").unwrap();
    fs::hard_link(at("w/old/\"f\n"), at("out/f"))
        .and_then(|()| fs::remove_file(at("out/f")))
        .unwrap();
    fs::rename(at("w/d"), at("w/old/e")).unwrap();
    fs::set_permissions(at("w/old/e/f"), fs::Permissions::from_mode(0o600)).unwrap();
    fs::rename(at("out/g"), at("w/g")).unwrap();
    fs::hard_link(at("out/h"), at("w/h")).and_then(|()| fs::write(at("out/h"), "1")).unwrap();
    fs::remove_dir_all(at("w/old/e")).unwrap();
    fs::rename(at("w/g"), at("out/g")).unwrap();
    let live = events(&rig, &String::from_utf8(watch.wait_with_output().unwrap().stdout).unwrap());
    assert_eq!(live.iter().map(|it| &it.0).collect::<Vec<_>>(), expected);

    rig.kill_nodes(&[1]);
    for (cursor, seen) in [(start, 0), (&live[2].1, 3), (&live[8].1, 9)] {
        let later =
            rig.run(&format!("watch b/w --cursor {cursor} --limit {}", expected.len() - seen));
        assert_eq!(
            events(&rig, &later).into_iter().map(|it| it.0).collect::<Vec<_>>(),
            expected[seen..]
        );
    }
    rig.stop_nodes();
    rig.start_nodes();
    rig.refuses(&format!("watch b/w --cursor {start}"), "too old");
    rig.refuses("watch b/w --cursor 9.1", "not one of this volume");
}
